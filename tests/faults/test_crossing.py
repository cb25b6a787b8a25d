"""A MOVE between two servers, cut at each of its requests in turn. Nothing may be lost."""

import os
import signal
import socket
from itertools import count

import pytest

from tests.drive.fleet import TRASH, run_fleet
from tests.support.peers import Connection, Relay
from tests.support.processes import eventually
from tests.support.trees import read_tree

NEW = {"d/a": b"a" * 200_000, "d/sub/b": b"b"}
OLD = {"d/old": b"old"}


class CuttingRelay(Relay):
    """Hangs up on each request for which `cuts` says so: before it is passed on, or after."""

    def __init__(self, backend):
        super().__init__(backend)
        self.cuts = lambda request: None

    def _serve(self, client):
        heads = []
        connection = Connection(client, heads.append)
        data = b""
        while not (heads and heads[0].complete):
            if not (more := connection.receive()):
                return
            data += more
        cut = self.cuts(heads[0])
        answer = b"" if cut == "before" else self._exchange(data)
        client.sendall(answer[: len(answer) // 2 * (len(answer) > 100_000)] if cut else answer)
        connection.drop()

    def _exchange(self, request):
        with socket.create_connection((self._backend.hostname, self._backend.port)) as backend:
            backend.sendall(request.replace(b"\r\n", b"\r\nConnection: close\r\n", 1))
            return b"".join(iter(lambda: backend.recv(65536), b""))


def prepared(fleet):
    here, there = fleet.folder("from", NEW), fleet.folder("to", OLD)
    for path in here.disk.rglob("*"):
        os.utime(path, (1e9, 1e9))
    return here, there


def shown(folder):
    return {name: content for name, content in folder.files().items() if ".davgate-" not in name}


def check(fleet, here, there, text):
    """What the answer says is true, and the old destination is in its place or in the trash."""
    may_be_in_trash = "the trash" in text or text.startswith("killed")
    assert NEW in (shown(here), shown(there)), text
    assert shown(there) in (NEW, OLD) or (not shown(there) and may_be_in_trash), text
    if "is as it was" in text or "still there" in text:
        assert shown(here) == NEW, text
    if "and so is" in text:
        assert shown(there) == OLD, text
    if "that is listed is at" in text:
        assert shown(there) == NEW, text
    assert b"old" in (*shown(there).values(), *read_tree(fleet.roots["to"] / TRASH).values()), text


def cut_in_turn(fleet, how, concerns, lasting):
    """With `lasting`, both servers stay away once the cut has come."""
    for step in count():
        fleet.empty_trash()
        here, there = prepared(fleet)
        seen, cut = [], []

        def cuts(request, seen=seen, cut=cut, step=step):
            seen += [request] * concerns(request)
            if cut:
                return "before" if lasting else None
            cut += [request] * (len(seen) > step)
            return how if cut else None

        for relay in fleet.relays.values():
            relay.cuts = cuts
        reply = fleet.client("ana").move(here / "d/", there / "d/")
        for relay in fleet.relays.values():
            relay.cuts = lambda request: None
        check(fleet, here, there, f"{step} {cut[:1]}: {reply.text}")
        if not cut:
            assert (reply.status, shown(here), there.files()) == (204, {}, NEW)
            break
        if reply.status == 403:  # as for any folder that cannot be listed for the check
            assert "may contain something" in reply.text, reply
            assert (here.files(), there.files()) == (NEW, OLD)
            continue
        assert reply.status in (204, 502), reply
        if reply.status == 502 and any(each.method == "MKCOL" for each in seen):
            assert here / "d" in reply.text, reply
    return step


def mounts(source="apache-dav", target="nginx-dav"):
    return {"from": (source, {}), "to": (target, {"trash": "30d"})}


def await_no_leftovers(fleet):
    def swept():
        walk = os.walk(fleet.roots["to"])  # unlike rglob, it passes over what has just gone
        return not any(".davgate-part-" in name for _, dirs, files in walk for name in dirs + files)

    eventually(swept, "the sweep", 60)


def test_each_write_is_cut(scratch):
    with run_fleet(scratch, mounts(), replicas=1, relay=CuttingRelay) as fleet:
        writes = ("MKCOL", "PUT", "MOVE", "DELETE")
        assert cut_in_turn(fleet, "after", lambda request: request.method in writes, False) >= 9


@pytest.mark.slow
@pytest.mark.parametrize("lasting", [False, True], ids=["once", "lasting"])
@pytest.mark.parametrize("how", ["before", "after"])
@pytest.mark.parametrize(
    "kinds", [("apache-dav", "nginx-dav"), ("nginx-dav", "rclone-dav")], ids="-".join
)
def test_each_request_is_cut(scratch, kinds, how, lasting):
    with run_fleet(scratch, mounts(*kinds), replicas=1, relay=CuttingRelay) as fleet:
        assert cut_in_turn(fleet, how, lambda request: True, lasting) >= 20
        await_no_leftovers(fleet)


@pytest.mark.slow
def test_the_gateway_is_killed_at_each_write(scratch):
    with run_fleet(scratch, mounts(), relay=CuttingRelay) as fleet:
        for step in count():
            fleet.empty_trash()
            (here, there), writes = prepared(fleet), count()

            def kills(request, writes=writes, step=step):
                if (
                    request.method not in ("OPTIONS", "GET", "HEAD", "PROPFIND")
                    and next(writes) == step
                ):
                    os.killpg(fleet.gateway.process.pid, signal.SIGKILL)

            for relay in fleet.relays.values():
                relay.cuts = kills
            try:
                assert fleet.client("ana").move(here / "d/", there / "d/").status == 204
                break
            except ConnectionError:
                fleet.gateway.process.wait()
                fleet.gateway.start()
            check(fleet, here, there, f"killed at write {step}")
        assert step >= 9
        await_no_leftovers(fleet)
