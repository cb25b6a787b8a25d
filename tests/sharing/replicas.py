"""Two gateways on one Redis and one Apache."""

import asyncio
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from gateway.store.connect import open_store
from tests.support.backends import serve
from tests.support.client import XML
from tests.support.gateway import Gateway
from tests.support.peers import Relay
from tests.support.processes import eventually
from tests.support.redis import RedisServer, redis_server
from tests.support.trees import write_tree

USERS = ("alice", "bob", "carol", "dave", "erin", "fay")
POLICY = """
version: 1
admins: [erin]
rules:
  - {path: "/{user}", who: authenticated, allow: all}
  - {path: /alice, who: bob, allow: [read, write]}
  - {path: /alice, who: carol, allow: read}
  - {path: /, who: owner, allow: [read, write]}
  - {path: /, who: everyone, allow: download, when: {visibility: [public, unset]}}
  - {path: /, who: authenticated, allow: download, when: {visibility: protected}}
  - {path: /alice/*/inbox, who: authenticated, allow: create}
  - {path: /alice/*/vault, who: bob, deny: all}
"""
_numbers = count()


@dataclass(frozen=True)
class Replicas:
    folder: Path
    root: Path
    redis: RedisServer
    relay: Relay
    one: Gateway
    two: Gateway

    def another(self, name, policy=POLICY, **settings) -> Gateway:
        return _gateway(self.folder / name, self.relay, self.redis, policy, **settings)

    def new_folder(self, files=None) -> str:
        """A folder of alice's that no other test has used."""
        path = f"/alice/t{next(_numbers)}"
        write_tree(self.root, {f"{path[1:]}/": None})
        write_tree(self.root / path[1:], files or {})
        self.relay.clear()
        return path

    def statuses(self, user, path) -> set[int]:
        return {gateway.client(user).get(path).status for gateway in (self.one, self.two)}

    def visibility(self, path) -> str:
        """As callers with no rights of their own meet it, at once and on both gateways."""
        seen = *self.statuses(None, path), *self.statuses("dave", path)
        return {(200, 200): "open", (401, 200): "protected", (401, 404): "private"}[seen]

    def owners(self, path) -> set[str]:
        """Those of the users with no other right to list `path` who can."""
        return {
            user
            for user in ("dave", "fay")
            for gateway in (self.one, self.two)
            if gateway.client(user).propfind(path, 0).status == 207
        }

    def await_status(self, status, user, method, path):
        """Rules reach the other gateway a moment later."""
        for gateway in (self.one, self.two):
            client = gateway.client(user, {"Depth": 0} if method == "PROPFIND" else {})
            eventually(lambda c=client: c.request(method, path).status == status, f"{status}")

    def in_store(self, job):
        async def run():
            async with open_store(self.redis.settings, self.folder / "tester") as store:
                return await job(store)

        return asyncio.run(run())


def mark(client, path, visibility):
    action = "remove" if visibility is None else "set"
    body = (
        f'<propertyupdate xmlns="DAV:"><{action}><prop><visibility xmlns="urn:davgate">'
        f"{visibility or ''}</visibility></prop></{action}></propertyupdate>"
    )
    return client.request("PROPPATCH", path, XML, body)


def _gateway(folder, relay, redis, policy, /, **settings):
    settings = {"redis": redis.url, "upload_window": 0} | settings
    return Gateway(folder, policy, backend=relay.url, users=USERS, **settings)


@contextmanager
def run_replicas(folder):
    root = write_tree(folder / "files", {f"{user}/": None for user in USERS})
    with ExitStack() as stack:
        redis = stack.enter_context(redis_server(folder))
        relay = stack.enter_context(Relay(stack.enter_context(serve("apache-dav", root))))
        gateways = [_gateway(folder / name, relay, redis, POLICY) for name in ("one", "two")]
        yield Replicas(folder, root, redis, relay, *map(stack.enter_context, gateways))
