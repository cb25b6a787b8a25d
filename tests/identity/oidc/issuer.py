"""A token issuer whose keys and answers a test can change, or spoil."""

import json
import time

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support.peers import Scripted, response

SECRET = "a shared secret, long enough for HS256"
SHARED = {"secret_env": "JWT_SECRET", "algorithms": "HS256", "issuer": "tests", "audience": "files"}
DISCOVERY = "/.well-known/openid-configuration"


def bearer(key=SECRET, algorithm="HS256", header=None, **claims):
    return f"Bearer {token(key, algorithm, header, **claims)}"


def token(key, algorithm, header=None, **claims):
    """A claim that is None is left out."""
    usual = {"sub": "tom", "iss": "tests", "aud": "files", "exp": int(time.time()) + 3600}
    claims = {name: value for name, value in (usual | claims).items() if value is not None}
    return jwt.PyJWS().encode(json.dumps(claims).encode(), key, algorithm, header)


class Issuer(Scripted):
    def __init__(self, tls=None):
        super().__init__(tls)
        self._keys = {}
        self.describe()
        self.publish("one")

    def answer(self, method, path, document, status=200):
        self.on(method, path, response(status, json.dumps(document)))

    def describe(self, **changes):
        metadata = {
            "issuer": self.url,
            "jwks_uri": f"{self.url}/keys",
            "authorization_endpoint": f"{self.url}/authorize",
            "token_endpoint": f"{self.url}/token",
        }
        self.answer("GET", DISCOVERY, metadata | changes)

    def key(self, name):
        return self._keys.setdefault(name, ec.generate_private_key(ec.SECP256R1()))

    def publish(self, *names, beside=()):
        write = jwt.get_algorithm_by_name("ES256").to_jwk
        keys = [write(self.key(name).public_key(), True) | {"kid": name} for name in names]
        self.answer("GET", "/keys", {"keys": [*beside, *keys]})

    def token(self, name="one", **claims):
        return token(self.key(name), "ES256", {"kid": name}, **{"iss": self.url} | claims)

    def bearer(self, name="one", **claims):
        return f"Bearer {self.token(name, **claims)}"

    def settings(self, **changes):
        """The `jwt` section."""
        return {"issuer": self.url, "audience": "files", "algorithms": "ES256"} | changes

    @property
    def fetches(self):
        return sum(request.target == "/keys" for request in self.requests)
