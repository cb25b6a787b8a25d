"""Gateways in front of one real server, and traffic that checks every answer."""

import asyncio
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPException
from itertools import count

from gateway.config.settings import load_settings
from gateway.identity.access_keys import KeyRequest, create_key
from gateway.identity.model import Identity
from gateway.store.connect import open_store
from tests.support.backends import serve
from tests.support.client import Client
from tests.support.gateway import Gateway
from tests.support.processes import HOST, eventually, free_port
from tests.support.trees import write_tree

POLICY = """\
version: 1
rules:
  - {path: /, who: authenticated, allow: read}
  - {path: /hr, who: ben, deny: all}
  - {path: /up, who: ana, allow: write}
  - {path: /up, who: ben, forbid: all, when: {visibility: private}}
"""
FILES = {"open/a": "for all", "hr/pay": "secret", "closed/plan": "secret", "up/": None}
NEWCOMERS = [f"user{n}" for n in range(8)]
PRIVATE = {"X-Visibility": "private"}


class Replica(Gateway):
    def __init__(self, folder, **settings):
        admin = f"{HOST}:{free_port()}"
        users = ("ana", "ben", "eve", *NEWCOMERS)
        super().__init__(folder, POLICY, users=users, admin_listen=admin, **settings)
        self._admin = Client(f"http://{admin}")

    def await_store(self, state):
        eventually(lambda: self._admin.get("/readyz").json()["store"] == state, f"store {state}")

    def status(self, user, path):
        return self.client(user).get(path).status

    def bearing(self, secret):
        return self.client(None, {"Authorization": f"Bearer {secret}"})

    def run(self, *words):
        done = self.cli(*words)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if "--json" in words else done.stdout

    def change(self, work):
        """Await `work(store)` as a command on this replica's machine would, only sooner."""

        async def run():
            settings = load_settings(self.config)
            async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
                return await work(store)

        return asyncio.run(run())


@contextmanager
def replicas(folder, redis, number=2):
    with ExitStack() as stack:
        backend = stack.enter_context(serve("nginx-dav", write_tree(folder / "files", FILES)))
        gateways = [Replica(folder / f"g{n}", backend=backend, redis=redis) for n in range(number)]
        yield [stack.enter_context(gateway) for gateway in gateways]


async def new_key(store):
    return await create_key(store, Identity("ana", frozenset(), "htpasswd"), KeyRequest.parse())


class Traffic:
    """ana uploads private files through one gateway, and ben at once asks another for them.

    Only what needs the store may be refused, and with `crashes` a connection may fail.
    """

    def __init__(self, gateways, crashes=False):
        self.acknowledged = []
        self._gateways = gateways
        self._tolerated = (OSError, HTTPException) if crashes else ()
        self._over = threading.Event()
        self._pool = ThreadPoolExecutor()

    def __enter__(self):
        self._runs = [self._pool.submit(self._run, lane) for lane in range(2)]
        return self

    def __exit__(self, *_):
        self._over.set()
        self._pool.shutdown()
        for run in self._runs:
            run.result()

    def await_uploads(self):
        """Until each lane has had five more acknowledged."""
        before = len(self.acknowledged)

        def enough():
            lanes = [path.split("-")[0] for path in self.acknowledged[before:]]
            failed = any(run.done() for run in self._runs)
            return failed or min(lanes.count("/up/0"), lanes.count("/up/1")) >= 5

        eventually(enough, "uploads", 60)

    def verify(self):
        """Every acknowledged upload is there, and no upload is open to ben."""
        for gateway in self._gateways:
            gateway.await_store("up")
            assert gateway.client("ben").propfind("/up/").names == set()
            listed = {f"/up/{name}" for name in gateway.client("ana").propfind("/up/").names}
            assert listed >= set(self.acknowledged)

    def _run(self, lane):
        writer, reader = self._gateways[-lane], self._gateways[lane - 1]
        deadline = time.monotonic() + 120
        for number in count():
            if self._over.wait(0.02) or time.monotonic() > deadline:
                return
            path = f"/up/{lane}-{number}"
            try:
                reply = writer.client("ana").put(path, "secret", PRIVATE)
                assert reply.status in (201, 503), reply
                if reply.status == 201:
                    self.acknowledged.append(path)
                assert reader.status("ben", path) in (404, 503)
                assert reader.status("ben", "/open/a") == 200
                assert reader.status("ben", "/hr/pay") == 404
            except self._tolerated:
                pass
