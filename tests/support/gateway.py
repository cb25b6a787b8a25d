"""A real `davgate serve` process on a free loopback port.

    with Gateway(scratch / "gateway", POLICY, backend=url) as gateway:
        reply = gateway.client("ana").propfind("/")
        assert gateway.record(reply)["hidden"] == 1

Starting takes about a second, so share one in a module-scoped fixture where you can.
"""

import json
import os
import subprocess
import sys
from base64 import b64encode
from hashlib import sha1
from pathlib import Path

import yaml

from tests.support import forking
from tests.support.client import Client, Reply, basic
from tests.support.processes import HOST, eventually, free_port, listens, stop

DAVGATE = (sys.executable, "-m", "gateway")
OPEN_POLICY = "version: 1\nrules:\n  - {path: /, who: authenticated, allow: [read, write]}\n"
_READINESS = "readiness probe"

serving: list["Gateway"] = []  # what they have logged is shown beside a test that fails


def password(user: str) -> str:
    return f"{user}-password"


def htpasswd(passwords: dict[str, str]) -> str:
    """A password file with {SHA} hashes, which cost nothing to check."""
    return "".join(
        f"{user}:{{SHA}}{b64encode(sha1(secret.encode()).digest()).decode()}\n"
        for user, secret in passwords.items()
    )


def davgate(*arguments, stdin="", **options) -> subprocess.CompletedProcess[str]:
    """Run a command to its end, with no terminal."""
    command = [*DAVGATE, *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, **options)


class Gateway:
    """Writes davgate.yaml, policy.yaml and users.htpasswd into `folder`; `with` runs them.

    `policy` is YAML text or a dictionary. `backend` is short for one mount at /. Any other
    keyword is a key of davgate.yaml, and None removes one of ours. `auth` is merged with ours.
    `client_tls` is the context for clients, when the settings turn TLS on.
    """

    def __init__(
        self,
        folder: Path,
        policy=OPEN_POLICY,
        *,
        backend=None,
        users=("ana", "ben", "root"),
        env=None,
        client_tls=None,
        **settings,
    ):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.config = folder / "davgate.yaml"
        self.port = free_port()
        self.url = f"{'https' if client_tls else 'http'}://{HOST}:{self.port}"
        self.process: subprocess.Popen | forking.Forked | None = None
        self._env = os.environ | (env or {})
        self._may_fork = not env  # libraries read the environment as they load
        self._client_tls = client_tls
        ours = {
            "version": 1,
            "listen": f"{HOST}:{self.port}",
            "policy": "policy.yaml",
            "state_dir": "state",
            "audit_log": "audit.jsonl",
            "mounts": backend and [{"path": "/", "backend": backend}],
        }
        auth = {"htpasswd": "users.htpasswd", **settings.pop("auth", {})}
        self.write("davgate.yaml", _present(ours | settings | {"auth": _present(auth)}))
        self.write("policy.yaml", policy)
        self.write("users.htpasswd", htpasswd({user: password(user) for user in users}))

    def write(self, name: str, content) -> None:
        """Replace one of the gateway's files in one step, as it may be watching."""
        if not isinstance(content, str):
            plain = json.loads(json.dumps(content, default=str))  # paths and tuples
            content = yaml.safe_dump(plain, allow_unicode=True, sort_keys=False)
        draft = self.folder / f".{name}.draft"
        draft.touch(0o600)
        draft.write_text(content, encoding="utf-8")
        draft.replace(self.folder / name)

    def start(self) -> None:
        """Returns once a request (`OPTIONS /`, which `records` leaves out) has been answered."""
        process = self.process = self._spawn("serve", "--config", str(self.config))
        try:
            eventually(lambda: process.poll() is not None or listens(self.port), "the port", 90)
            assert process.poll() is None, f"the gateway did not start:\n{self.stderr}"
            self.client().request("OPTIONS", "/", {"User-Agent": _READINESS})
        except BaseException:
            stop(process)
            raise

    def _spawn(self, *arguments):
        with (self.folder / "stdout").open("ab") as out, (self.folder / "stderr").open("ab") as err:
            if self._may_fork and forking.allowed:
                return forking.Forked(arguments, self._env, (os.devnull, out.name, err.name))
            return subprocess.Popen(
                [*DAVGATE, *arguments],
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                process_group=0,
            )

    def stop(self) -> int:
        """Send SIGTERM and return the exit status."""
        return stop(self.process)

    def __enter__(self):
        self.start()
        serving.append(self)
        return self

    def __exit__(self, *_):
        serving.remove(self)
        self.stop()
        print(self.stderr, end="", file=sys.stderr)  # pytest shows it beside a failure

    def client(self, user: str | None = None, headers=None) -> Client:
        login = user and basic(user, password(user))
        return Client(self.url, {"Authorization": login, **(headers or {})}, self._client_tls)

    def cli(self, *arguments, stdin="") -> subprocess.CompletedProcess[str]:
        """Run `davgate ARGUMENTS` on this configuration, whether or not it is being served."""
        env = self._env | {"DAVGATE_CONFIG": str(self.config)}
        if self._may_fork and forking.allowed:
            return forking.run(arguments, env, stdin)
        return davgate(*arguments, stdin=stdin, env=env)

    @property
    def stdout(self) -> str:
        return (self.folder / "stdout").read_text(errors="replace")

    @property
    def stderr(self) -> str:
        return (self.folder / "stderr").read_text(errors="replace")

    def records(self) -> list[dict]:
        """The audit records so far. They are written a moment after their answers."""
        log = self.folder / "audit.jsonl"
        lines = log.read_bytes().split(b"\n")[:-1] if log.exists() else []
        return [record for record in map(json.loads, lines) if record["user_agent"] != _READINESS]

    def record(self, reply: Reply | None = None, **fields) -> dict:
        """Wait for the audit record of `reply`, or for the latest that has these fields."""
        if reply is not None:
            fields["request_id"] = reply.headers["X-Request-Id"]

        def latest():
            matches = (r for r in reversed(self.records()) if fields.items() <= r.items())
            return next(matches, None)

        return eventually(latest, f"an audit record with {fields}")


def _present(settings: dict) -> dict:
    return {key: value for key, value in settings.items() if value is not None}
