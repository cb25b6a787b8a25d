"""Many connections at once, with default limits and the usual 1,024 open files to start from."""

import resource
from contextlib import ExitStack, contextmanager

import pytest

from gateway.store.redis.client import CONNECTIONS
from tests.deploy.nginx import Backend
from tests.server.served import Served
from tests.support.processes import eventually
from tests.telemetry.scrape import scrape

IDLE, TRANSFERRING = 2000, 200
LARGE = bytes(range(256)) * 2**16  # more than the kernel buffers, so that a download stays open


@contextmanager
def open_files(soft):
    before, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (before, hard))


@pytest.mark.skipif(resource.getrlimit(resource.RLIMIT_NOFILE)[1] < 4096, reason="too few files")
@pytest.mark.parametrize("read_whole", [3, pytest.param(100, marks=pytest.mark.slow)])
def test_a_crowd_is_served_and_leaves_nothing_open(scratch, read_whole):
    with ExitStack() as stack:
        stack.enter_context(open_files(4096))
        backend = stack.enter_context(Backend(scratch / "backend"))
        (backend.root / "large").write_bytes(LARGE)
        with open_files(1024):
            gateway = stack.enter_context(Served(scratch / "gateway", mounts=[backend.mount]))
        ana, halves = gateway.client("ana"), range(TRANSFERRING // 2)

        def descriptors():
            return scrape(gateway.admin).total("open_fds")

        at_rest = descriptors()
        with ExitStack() as crowd:
            idle = [crowd.enter_context(ana.begin("OPTIONS", "/")) for _ in range(IDLE)]
            assert {each.reply().status for each in idle} == {200}
            downloads = [crowd.enter_context(ana.begin("GET", "/large")) for _ in halves]
            uploads = [
                crowd.enter_context(ana.begin("PUT", f"/up{n}", {"Content-Length": 4}))
                for n in halves
            ]
            for upload in uploads:
                upload.send(b"ha")
            assert {download.next_status() for download in downloads} == {200}
            gateway.await_metric("requests_in_flight", TRANSFERRING)
            assert scrape(gateway.admin).total("connections") == IDLE + TRANSFERRING
            assert ana.put("/newcomer", "served").status == 201

            for upload in uploads:
                upload.send(b"lf")
            assert {upload.reply().status for upload in uploads} == {201}
            assert all(download.reply().body == LARGE for download in downloads[:read_whole])
            idle[0].send(b"OPTIONS / HTTP/1.1\r\nHost: x\r\n\r\n")
            assert idle[0].reply().status == 200

        gateway.await_metric("connections", 0)
        assert {(backend.root / f"up{n}").read_text() for n in halves} == {"half"}
        eventually(lambda: descriptors() <= at_rest + CONNECTIONS, "all but Redis's pool to close")
