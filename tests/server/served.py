"""A gateway process as an operator sees it: through its admin port and its children."""

import re
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.support.gateway import Gateway
from tests.support.processes import HOST, eventually
from tests.telemetry.scrape import scrape


def children(parent: int, named: str) -> list[int]:
    """The living children of `parent` whose program's name matches."""
    found = []
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            name, _, rest = file.read_text().rpartition(")")
            state, their_parent = rest.split()[:2]
            if int(their_parent) == parent and state != "Z" and re.search(named, name):
                found.append(int(file.parent.name))
    return found


class Served(Gateway):
    def __init__(self, folder, **settings):
        super().__init__(folder, **{"admin_listen": f"{HOST}:0", **settings})
        self.workers = settings.get("workers", 1)

    def start(self):
        super().start()
        self.admin = eventually(lambda: re.search(r"admin on (\S+)", self.stderr))[1]
        self.await_metric("workers", self.workers)

    def await_metric(self, name, value, **labels):
        eventually(lambda: scrape(self.admin).total(name, **labels) == value, f"{name} = {value}")

    def await_policy(self, revision):
        self.await_metric("policy_info", self.workers, revision=revision)

    @contextmanager
    def upload(self, path):
        """A PUT of four bytes, of which two have been sent."""
        with self.client("ana").begin("PUT", path, {"Content-Length": 4}) as exchange:
            exchange.send(b"ha")
            self.await_metric("requests_in_flight", 1)
            yield exchange
