"""The site that the console's tests share, and a client that holds the API to its description."""

import json
from importlib.resources import files
from urllib.parse import urlencode

import yaml
from jsonschema import Draft202012Validator

from tests.support.client import Client, Reply

ROOT = "/.davgate"
OPENAPI = yaml.safe_load((files("gateway.console") / "openapi.yaml").read_text())
JSON = {"Content-Type": "application/json"}
BROWSER = {"Accept": "text/html,*/*", "User-Agent": "Mozilla/5.0"}

USERS = ("root", "ana", "ben", "cy")
# Every name that is hidden from ben and cy has "canary" in it.
POLICY = """
version: 1
admins: [root]
groups:
  staff: [ben]
  staff/hr: [ana]
roles:
  reader: [group:staff]
rules:
  - {id: public, path: /public, who: everyone, allow: read}
  - {id: staff, path: /projects, who: group:staff, allow: [read, write]}
  - {id: canary-closed, path: /projects/canary-hr, who: everyone, deny: all}
  - {id: canary-team, path: /projects/canary-hr, who: group:staff/hr, allow: all}
  - {id: launch, path: /projects/launch, who: ben, allow: manage}
  - {path: /projects/launch/canary-deal, who: everyone, deny: all}
  - {path: /projects/launch/canary-deal, who: ana, allow: all}
  - {path: /projects/launch, who: ana, deny: delete, unless: {uri: canary}}
  - {path: /projects/launch/press, who: everyone, allow: read, when: {visibility: public}}
  - {id: office, path: /canary-archive, who: role:reader, allow: read, when: {ip: 10.0.0.0/8}}
  - {id: inbox, path: /inbox, who: authenticated, allow: create}
"""
FILES = {
    "public/hello.txt": "hello",
    "projects/roadmap.txt": "roadmap",
    "projects/canary-hr/canary-pay.txt": "pay",
    "projects/launch/plan.txt": "the plan",
    "projects/launch/press/release.txt": "news",
    "projects/launch/canary-deal/terms.txt": "terms",
    "canary-archive/old.txt": "old",
    "inbox/": None,
}


def conform(value, schema):
    Draft202012Validator({**schema, "components": OPENAPI["components"]}).validate(value)


class Api:
    """Each answer must have a status and a body that the OpenAPI document allows."""

    def __init__(self, client: Client):
        self.client = client

    @classmethod
    def with_key(cls, gateway, key):
        return cls(gateway.client(headers={"Authorization": f"Bearer {key['secret']}"}))

    def call(self, method, route, body=None, headers=None, **query) -> Reply:
        target = f"{ROOT}/api/{route}" + (f"?{urlencode(query)}" if query else "")
        text = None if body is None else json.dumps(body)
        reply = self.client.request(method, target, (JSON if text else {}) | (headers or {}), text)
        name, slash, _ = route.partition("/")
        described = OPENAPI["paths"][f"/{name}" + "/{id}" * len(slash)][method.lower()]
        if reply.status >= 400:
            answer = OPENAPI["components"]["responses"]["Error"]
        else:
            answer = described["responses"][str(reply.status)]
        if "content" in answer:
            conform(reply.json(), answer["content"][reply.headers["Content-Type"]]["schema"])
        else:
            assert reply.body == b""
        return reply

    def get(self, route, **query):
        reply = self.call("GET", route, **query)
        assert reply.status == 200, reply
        return reply.json()

    def make(self, route, body):
        reply = self.call("POST", route, body)
        assert reply.status == 201, reply
        return reply.json()


def submit(client: Client, page: str, headers=None, **fields) -> Reply:
    """Post a form as a browser on our own page would."""
    own = {"Content-Type": "application/x-www-form-urlencoded", "Origin": client.url}
    return client.request("POST", f"{ROOT}/{page}", own | (headers or {}), urlencode(fields))


def clear(gateway):
    """Remove every runtime rule and key."""
    root = Api(gateway.client("root"))
    for rule in root.get("rules")["rules"]:
        root.call("DELETE", f"rules/{rule['id']}")
    for key in root.get("keys", user="*")["keys"]:
        root.call("DELETE", f"keys/{key['id']}")
