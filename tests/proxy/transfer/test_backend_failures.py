"""A backend that is dead, stalled or broken, and a client that stalls."""

import time
from http.client import IncompleteRead

import pytest

from tests.support.backends import serve
from tests.support.gateway import Gateway
from tests.support.peers import multistatus, response
from tests.support.processes import HOST, free_port
from tests.support.trees import write_tree

IDLE = 2
FILE = {"Content-Type": "application/octet-stream", "ETag": '"1"'}


@pytest.fixture(scope="module")
def dead_port():
    return free_port()


@pytest.fixture(scope="module")
def gateway(module_scratch, backend, dead_port):
    mounts = [
        {"path": "/", "backend": backend.url, "spool": False},
        {"path": "/hasty", "backend": f"{backend.url}/hasty", "timeouts": {"idle": IDLE}},
        {"path": "/late", "backend": f"http://{HOST}:{dead_port}"},
    ]
    with Gateway(module_scratch, mounts=mounts, limits={"client_idle": IDLE}) as gateway:
        yield gateway


def outcome(gateway, reply):
    return reply.status, gateway.record(reply)["reason"]


def test_a_dead_backend_gives_502_until_it_is_back(gateway, dead_port, scratch):
    ana = gateway.client("ana")
    reply = ana.get("/late/a.txt")
    assert outcome(gateway, reply) == (502, "backend_unreachable")
    assert str(dead_port) not in reply.text
    with serve("nginx-dav", write_tree(scratch, {"a.txt": "here"}), dead_port):
        assert ana.get("/late/a.txt").body == b"here"
        # Only nginx needs this slash added, so the gateway has found out what it is.
        assert ana.mkcol("/late/new").status == 201


def test_a_stalled_backend_gives_504(gateway, backend):
    backend.on("GET", "/hasty/stall", lambda request, connection: connection.stall())
    assert outcome(gateway, gateway.client("ana").get("/hasty/stall")) == (504, "backend_timeout")


@pytest.mark.parametrize("answer", [b"", b"not HTTP\r\n\r\n", b"HTTP/1.1 200 OK\r\nContent-"])
def test_an_answer_that_is_not_http_gives_502(gateway, backend, answer):
    def break_off(request, connection):
        connection.send(answer)
        connection.drop()

    backend.on("GET", "/broken", break_off)
    assert outcome(gateway, gateway.client("ana").get("/broken")) == (502, "backend_broken")


@pytest.mark.parametrize(
    ("framing", "body"),
    [
        ({"Content-Length": 10**6}, bytes(200_000)),
        ({"Content-Length": None, "Transfer-Encoding": "chunked"}, b"30d40\r\n" + bytes(200_000)),
    ],
    ids=["length", "chunked"],
)
def test_a_cut_download_is_cut_for_the_client_too(gateway, backend, framing, body):
    def cut(request, connection):
        connection.send(response(200, body, FILE | framing))
        connection.drop()

    path = f"/cut-{len(body)}"
    backend.on("GET", path, cut)
    with pytest.raises((IncompleteRead, ConnectionError)):
        gateway.client("ana").get(path)
    assert gateway.record(path=path)["reason"] == "backend_broken"


def test_an_upload_that_the_backend_drops_is_not_sent_again_in_part(gateway, backend):
    def drop_once(request, connection):
        backend.on("PUT", "/dropped", response(201))
        connection.drop()

    ana, body = gateway.client("ana"), bytes(range(256)) * 200
    backend.on("PUT", "/warm", response(201))
    backend.on("PUT", "/dropped", drop_once)
    assert ana.put("/warm", "x").status == 201
    backend.clear()
    reply = ana.put("/dropped", body)
    repeats = [request.body for request in backend.received("PUT")[1:]]
    assert (reply.status, repeats) in [(502, []), (201, [body])]


def test_a_delete_that_may_have_happened_is_not_repeated(gateway, backend):
    backend.on("PROPFIND", "/once", multistatus("/once"))
    backend.on("DELETE", "/once", lambda request, connection: connection.drop())
    ana = gateway.client("ana")
    assert ana.get("/warm-up").status == 404
    backend.clear()
    assert ana.delete("/once").status == 502
    assert len(backend.received("DELETE")) == 1


def test_an_upload_may_take_longer_than_the_idle_limit(gateway, backend):
    blocks = 15
    backend.on("PUT", "/hasty/slow", response(201))
    with gateway.client("ana").begin("PUT", "/hasty/slow", {"Content-Length": blocks}) as upload:
        for _ in range(blocks):
            time.sleep(IDLE / 10)
            upload.send(b"x")
        assert upload.reply().status == 201
    assert backend.received("PUT")[-1].body == b"x" * blocks


def test_a_stalled_upload_is_cut_and_blamed_on_the_client(gateway, backend):
    backend.on("PUT", "/stalled", response(201))
    backend.clear()
    with gateway.client("ana").begin("PUT", "/stalled", {"Content-Length": 10}) as upload:
        upload.send(b"half.")
        assert outcome(gateway, upload.reply()) == (408, "client_timeout")
    assert not any(request.complete for request in backend.received("PUT"))


@pytest.mark.parametrize(
    ("method", "failures", "status", "asked"),
    [("PROPFIND", 2, 207, 3), ("PROPFIND", 3, 500, 3), ("MKCOL", 1, 500, 1)],
)
def test_only_a_listing_is_asked_for_again_after_500(
    gateway, backend, method, failures, status, asked
):
    path = f"/changing-{failures}/"
    answers = [*[response(500)] * failures, multistatus(path)]

    def next_answer(request, connection):
        connection.read_body(request)
        connection.send(answers.pop(0))

    backend.on(method, path, next_answer)
    assert gateway.client("ana").request(method, path).status == status
    assert len([each for each in backend.received(method) if path[:-1] in each.target]) == asked
