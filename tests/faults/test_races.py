"""Orders of events that the mixed traffic found by chance, each made to happen every time."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from tests.support.gateway import OPEN_POLICY, Gateway
from tests.support.peers import Scripted, multistatus, response

POLICY = OPEN_POLICY + "  - {path: /, who: ben, forbid: all, when: {visibility: private}}\n"


@pytest.fixture(scope="module")
def site(module_scratch):
    with Scripted() as backend, Gateway(module_scratch, POLICY, backend=backend.url) as gateway:
        yield backend, gateway


@pytest.mark.parametrize("method", ["DELETE", "MOVE"])
def test_a_listing_does_not_name_a_private_file_that_goes_while_it_is_under_way(site, method):
    backend, gateway = site
    ana, path, asked, gone = gateway.client("ana"), f"/secret-{method}", Event(), Event()

    def list_late(request, connection):
        connection.read_body(request)
        if request.headers.get("Depth") == "1":
            asked.set()
            gone.wait(30)
        connection.send(multistatus("/", "/public", path))

    backend.on("PUT", path, response(201))
    assert ana.put(path, "x", {"X-Visibility": "private"}).status == 201
    backend.on("PROPFIND", path, multistatus(path))
    backend.on(method, path, response(204))
    backend.on("PROPFIND", "/", list_late)
    with ThreadPoolExecutor() as threads:
        listing = threads.submit(gateway.client("ben").propfind, "/")
        assert asked.wait(30)
        change = ana.delete(path) if method == "DELETE" else ana.move(path, "/elsewhere")
        gone.set()
        assert change.status == (204 if method == "DELETE" else 201)
        assert listing.result().names == {"public"}


def test_a_download_does_not_get_a_private_file_that_arrives_while_it_is_under_way(site):
    backend, gateway = site
    asked, arrived = Event(), Event()

    def serve_late(request, connection):
        asked.set()
        arrived.wait(30)
        connection.send(response(200, "private content", {"ETag": '"1"'}))

    backend.on("GET", "/late", serve_late)
    backend.on("PUT", "/late", response(201))
    with ThreadPoolExecutor() as threads:
        download = threads.submit(gateway.client("ben").get, "/late")
        assert asked.wait(30)
        upload = gateway.client("ana").put("/late", "private content", {"X-Visibility": "private"})
        arrived.set()
        assert (upload.status, download.result().status) == (201, 404)
