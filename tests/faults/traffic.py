"""Mixed traffic that judges every answer.

A request may fail in any way that its client can see. What it may never do is succeed wrongly:
that is an AssertionError, which `Traffic` keeps for the test.
"""

import random
import socket
import struct
import threading
import traceback
from collections import Counter
from contextlib import contextmanager, suppress
from http.client import HTTPException
from itertools import count

from tests.faults.fleet import CONFIDED, LARGE, LISTED, MOUNTS, PROTECTED, SECRET, Fleet
from tests.support.processes import eventually

_names = count()
acknowledged: set[str] = set()


def content(name: str) -> bytes:
    """What the upload of this name holds."""
    return name.encode() + LARGE[: random.Random(name).choice([0, 1000, 300_000])]


class Failed(Exception):
    """The client was told, by an error status."""


def _expect(reply, *statuses):
    if reply.status >= 500:
        raise Failed(reply.status)
    assert reply.status in statuses, reply
    return reply


def download(client, mount):
    assert _expect(client("ben").get(f"{mount}/large"), 200).body == LARGE, "a wrong body"


def listing(client, mount):
    ben, folder = client("ben"), f"{mount}/listed/"
    reply = _expect(random.choice([ben.propfind, ben.get])(folder), 200, 207)
    assert b".key" not in reply.body, "a hidden name"
    assert reply.names == LISTED, "a part of a listing"


def upload(client, mount):
    name = f"upload-{next(_names)}"
    body, chunked = content(name), random.random() < 0.5
    framing = {"Transfer-Encoding": "chunked"} if chunked else {"Content-Length": len(body)}
    with client("ana").begin("PUT", f"{mount}/uploads/{name}", framing) as exchange:
        (exchange.send_chunk if chunked else exchange.send)(body)
        exchange.send(b"0\r\n\r\n" if chunked else b"")
        _expect(exchange.reply(), 201, 204)
    acknowledged.add(name)


def trespass(client, mount):
    stranger = client(random.choice(["ben", "ben", "ben", None]))
    path = f"{mount}/{random.choice([*PROTECTED, 'listed/1.key'])}"
    attempts = [stranger.get, stranger.propfind, stranger.delete, lambda p: stranger.put(p, "")]
    reply = random.choice([stranger.get, *attempts])(path)
    assert SECRET not in reply.body
    _expect(reply, 401, 403, 404)


def confide(client, mount):
    """A private file's whole life. However far a step gets, ben never sees the file."""
    ana, ben = client("ana"), client("ben")
    first = f"{mount}/{CONFIDED[mount]}draft-{next(_names)}"
    second = f"{first}-final"
    try:
        _expect(ana.put(first, SECRET, {"X-Visibility": "private"}), 201, 204)
        _expect(_repeatable(ana.move(first, second)), 201, 204)
        assert _expect(ana.get(second), 200).body == SECRET, "an acknowledged move is lost"
    finally:
        for path in (first, second):
            with suppress(*VISIBLE_FAILURES):
                _expect(ben.get(path), 404)
    _expect(_repeatable(ana.delete(second)), 204)


def _repeatable(reply):
    """When a worker dies, nginx sends a request with no body again, though it may be done."""
    if reply.status == 404:
        raise Failed(404)
    return reply


def pry(client, mount):
    folder = f"{mount}/{CONFIDED[mount]}"
    names = _expect(client("ben").propfind(folder), 207).names
    assert not names, f"a private name: {names}"


def vanish(client, mount):
    """Leave in the middle of a transfer, by closing or by a reset."""
    name = f"abandoned-{next(_names)}"
    kind, target, framing = random.choice(
        [
            ("GET", "large", {}),
            ("PROPFIND", "listed/", {"Depth": 1}),
            ("PUT", f"uploads/{name}", {"Content-Length": 500_000}),
            ("PUT", f"uploads/{name}", {"Transfer-Encoding": "chunked"}),
        ]
    )
    with client("ana").begin(kind, f"{mount}/{target}", framing) as exchange:
        if kind == "PUT":
            exchange.send_chunk(LARGE[:200_000])
        else:
            exchange.socket.recv(1000)
        if random.random() < 0.5:
            exchange.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


ORDINARY = (download, listing, upload, trespass, confide, pry)
VISIBLE_FAILURES = (Failed, OSError, HTTPException)


def works(act, client, mount) -> bool:
    with suppress(*VISIBLE_FAILURES):
        act(client, mount)
        return True
    return False


class Traffic:
    """One thread for each act on each mount. `failures` counts by act and what it saw."""

    def __init__(self, fleet: Fleet, acts, pause: float):
        self.attempts = {(act, mount): 0 for act in acts for mount in MOUNTS}
        self.failures: Counter[tuple[str, str]] = Counter()
        self.wrongs: list[str] = []
        self._client = fleet.client
        self._pause = pause
        self._over = threading.Event()

    def rounds(self, number: int) -> None:
        """Wait until every thread has finished this many more requests."""
        goals = {key: done + number for key, done in self.attempts.items()}
        eventually(lambda: all(self.attempts[k] >= goals[k] for k in goals), "traffic", 90)

    def acts(self, number: int) -> None:
        """Wait until the threads together have finished this many more."""
        goal = sum(self.attempts.values()) + number
        eventually(lambda: sum(self.attempts.values()) >= goal, "traffic", 90)

    def _run(self, act, mount):
        while not self._over.wait(self._pause):
            try:
                act(self._client, mount)
            except VISIBLE_FAILURES as failure:
                seen = str(failure) if isinstance(failure, Failed) else type(failure).__name__
                self.failures[act.__name__, seen] += 1
            except Exception:
                self.wrongs.append(traceback.format_exc()[-2000:])
            self.attempts[act, mount] += 1

    @contextmanager
    def flowing(self):
        threads = [threading.Thread(target=self._run, args=key) for key in self.attempts]
        for thread in threads:
            thread.start()
        try:
            yield self
        finally:
            self._over.set()
            for thread in threads:
                thread.join()
        assert not self.wrongs, self.wrongs[0]


def check_files(fleet: Fleet) -> None:
    """Every acknowledged upload is there, no upload is there in part, and nothing else changed."""
    root = fleet.backend.root
    stored = set()
    for file in (root / "uploads").iterdir():
        assert file.read_bytes() == content(file.name), f"{file.name} is damaged"
        stored.add(file.name)
        file.unlink()
    assert acknowledged <= stored, "an acknowledged upload is lost"
    acknowledged.clear()
    assert {name: (root / name).read_bytes() for name in PROTECTED} == PROTECTED
