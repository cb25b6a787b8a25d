"""Two replicas in front of several real servers, and the WebDAV that the tests speak to them."""

import json
import shutil
from contextlib import ExitStack, contextmanager
from itertools import count
from xml.etree import ElementTree

from tests.support.backends import serve
from tests.support.client import LOCK_BODY, XML, lock_token
from tests.support.gateway import Gateway
from tests.support.other_backends import PREFIX
from tests.support.peers import Relay
from tests.support.processes import eventually
from tests.support.redis import redis_server
from tests.support.trees import read_tree, write_tree

POLICY = """
version: 1
admins: [root]
rules:
  - {path: /, who: [ana, ben], allow: [read, write]}
  - {path: /, who: ana, allow: manage}
  - {path: /, who: cy, allow: read}
  - {path: "/**/*.key", who: everyone, deny: all}
  - {path: "/*/*/box", who: cy, deny: read}
  - {path: "/*/*/box", who: cy, allow: create}
"""
USERS = ("ana", "ben", "cy", "root")
TRASH = ".davgate-trash"
COLOUR = "{urn:x}colour"
WIN32_TIME = "{urn:schemas-microsoft-com:}Win32LastModifiedTime"
_numbers = count()


class Fleet:
    def __init__(self, roots, relays, redis, gateways):
        self.roots, self.relays, self.redis, self.gateways = roots, relays, redis, gateways
        self.gateway = gateways[0]

    def folder(self, mount, files=None) -> "Folder":
        return Folder(self, mount, files or {})

    def client(self, user, replica=0):
        return self.gateways[replica].client(user)

    def cli(self, *arguments):
        done = self.gateway.cli(*arguments)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if "--json" in arguments else done.stdout

    def empty_trash(self):
        for root in self.roots.values():
            shutil.rmtree(root / TRASH, ignore_errors=True)

    @contextmanager
    def outage(self):
        self.redis.kill()
        self._await_store(up=False)
        try:
            yield
        finally:
            self.redis.start()
            self._await_store(up=True)

    def _await_store(self, up):
        def state(gateway):
            return gateway.client("ana").request("GET", "/.davgate/api/keys").status

        for gateway in self.gateways:
            eventually(lambda gateway=gateway: (state(gateway) == 200) == up, "the store's state")


class Folder:
    """A folder of one test's own. `folder / "a"` is the public path of an entry."""

    def __init__(self, fleet, mount, files):
        name = f"t{next(_numbers)}"
        self.path, self.disk = f"/{mount}/{name}", fleet.roots[mount] / name
        self.relay = fleet.relays[mount]
        write_tree(fleet.roots[mount], {f"{name}/": None})
        write_tree(self.disk, files)
        self.relay.before = lambda request: None
        self.relay.clear()

    def __truediv__(self, name):
        return f"{self.path}/{name}"

    def files(self):
        return read_tree(self.disk)


@contextmanager
def run_fleet(folder, mounts, policy=POLICY, replicas=2, relay=Relay, **settings):
    """`mounts` gives, for the name of each, the kind of its server and its further settings."""
    with ExitStack() as stack:
        roots, relays, configured = {}, {}, []
        for name, (kind, more) in mounts.items():
            roots[name] = write_tree(folder / name, {"d/sample.txt": "to measure by"})
            relays[name] = stack.enter_context(relay(stack.enter_context(serve(kind, roots[name]))))
            backend = f"{relays[name].url}{PREFIX.get(kind, '')}/"
            configured.append({"path": f"/{name}", "backend": backend, **more})
        redis = stack.enter_context(redis_server(folder))
        settings = {"users": USERS, "mounts": configured, "redis": redis.url, **settings}
        gateways = [
            stack.enter_context(Gateway(folder / f"replica{n}", policy, **settings))
            for n in range(replicas)
        ]
        yield Fleet(roots, relays, redis, gateways)


def lock(client, path, depth=0, shared=False, seconds=600):
    body = LOCK_BODY.replace(b"exclusive", b"shared") if shared else LOCK_BODY
    return client.request(
        "LOCK", path, {"Depth": depth, "Timeout": f"Second-{seconds}", **XML}, body
    )


def holding(reply):
    return {"If": f"({lock_token(reply)})"}


def _element(name, text=""):
    namespace, _, local = name[1:].partition("}")
    return f'<x:{local} xmlns:x="{namespace}">{text}</x:{local}>'


def patch(client, path, values, headers=None):
    """A value of None removes the property."""
    actions = (
        f"<remove><prop>{_element(name)}</prop></remove>"
        if value is None
        else f"<set><prop>{_element(name, value)}</prop></set>"
        for name, value in values.items()
    )
    body = f'<propertyupdate xmlns="DAV:">{"".join(actions)}</propertyupdate>'
    return client.request("PROPPATCH", path, XML | (headers or {}), body)


def ask(client, path, *names, depth=0):
    body = f'<propfind xmlns="DAV:"><prop>{"".join(map(_element, names))}</prop></propfind>'
    return client.request("PROPFIND", path, {"Depth": depth, **XML}, body)


def properties(reply) -> dict[str, dict[str, tuple[int, ElementTree.Element]]]:
    """For each href, the status and the element of each property."""
    assert reply.status == 207, reply
    return {
        response.findtext("{DAV:}href"): {
            each.tag: (int(group.findtext("{DAV:}status").split()[1]), each)
            for group in response.iterfind("{DAV:}propstat")
            for each in group.find("{DAV:}prop")
        }
        for response in reply.xml()
    }


def statuses(reply) -> dict[str, int]:
    [found] = properties(reply).values()
    return {name: status for name, (status, _) in found.items()}


def value(client, path, name):
    """None if it has none."""
    [found] = properties(ask(client, path, name)).values()
    status, element = found[name]
    return element.text if status == 200 else None
