"""The HTTP server alone, on the loop that it runs on in production."""

import asyncio
import gzip
import socket
import ssl
import threading
from types import SimpleNamespace

import pytest
import trustme
import uvloop
from aiohttp import web

from gateway.config.settings import Limits
from gateway.server.listener import Listener
from tests.support.client import Client, Exchange
from tests.support.processes import HOST, eventually, listens

SECRET = "c2VjcmV0"


async def echo(request):
    if request.raw_path == "/bug":
        raise RuntimeError(SECRET)
    if request.raw_path == "/refused":
        return web.Response(status=403)
    try:
        return web.Response(body=await request.read() or request.raw_path.encode())
    except web.RequestPayloadError:
        return web.Response(status=400)


@pytest.fixture
def serve():
    loop = uvloop.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    listeners = []

    def run(work):
        return asyncio.run_coroutine_threadsafe(work, loop)

    async def start(tls=None, client_tls=None, **limits):
        records = []
        listeners.append(Listener(echo, Limits(**limits), records.append))
        listening = socket.create_server((HOST, 0))
        port = listening.getsockname()[1]
        await listeners[-1].start(listening, tls)
        client = Client(f"http://{HOST}:{port}", tls=client_tls)
        return SimpleNamespace(
            client=client, records=records, port=port, drain=lambda: run(listeners[-1].drain())
        )

    yield lambda **options: run(start(**options)).result()
    for listener in listeners:
        run(listener.close()).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def raw(client, data):
    exchange = Exchange(client.connect(), "GET", "/")
    exchange.send(data.encode("latin-1"))
    return exchange


@pytest.mark.parametrize(
    ("head", "reason"),
    [
        (f"GET / HTTP/1.1\r\nHost: x\r\nAuthorization : Basic {SECRET}", "bad_request"),
        (f"GET / HTTP/1.1\r\nHost: x\r\nAuthorization: {SECRET * 200}", "bad_header"),
        (f"GET /{SECRET * 200} HTTP/1.1\r\nHost: x", "bad_header"),
        (f"GET /caf\xe9?token={SECRET} HTTP/1.1\r\nHost: x", "bad_target"),
        (f"GET http://[{SECRET}/ HTTP/1.1\r\nHost: x", "bad_target"),
        (f"{SECRET} / HTTP/1.1\r\nHost: x", "bad_request"),
        ("\x16\x03\x01\x02\x00\x01", "bad_request"),
        ("GET / HTTP/1.1\r\nHost: x" + "\r\nA: b" * 200, "bad_request"),
        ("PUT / HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\nContent-Length: 2", "bad_request"),
    ],
    ids=range(9),
)
def test_what_the_parser_rejects_is_answered_and_logged_but_never_quoted(
    serve, caplog, head, reason
):
    server = serve(header_size=1024)
    with raw(server.client, head + "\r\n\r\n") as exchange:
        reply = exchange.reply()
        assert exchange.socket.recv(1) == b""
    [record] = server.records
    assert (reply.status, record.status, record.reason) == (400, 400, reason)
    assert record.request_id == reply.headers["X-Request-Id"]
    assert record.request_id in reply.text
    assert record.client_ip == HOST
    assert SECRET not in f"{reply.whole}{record}"
    assert not caplog.records


def test_a_head_that_never_ends_is_cut_by_size(serve):
    server = serve(header_size=1024)
    with raw(server.client, "GET / HTTP/1.1\r\n" + f"A: {'b' * 1000}\r\n" * 5) as exchange:
        assert "exceed 4096 bytes" in exchange.reply().text


def test_a_url_that_yarl_cannot_read_is_still_answered(serve, caplog):
    assert serve().client.get("http://x:99999/a").status in (200, 400)
    assert not caplog.records


def test_a_failed_handler_tells_the_client_nothing(serve, caplog):
    server = serve()
    reply = server.client.get("/bug")
    assert (reply.status, server.records[0].reason) == (500, "internal_error")
    assert SECRET.encode() not in reply.whole
    assert "RuntimeError" in caplog.text


def test_no_version_is_named_and_bodies_are_not_decompressed(serve):
    body = gzip.compress(b"x" * 1000)
    reply = serve().client.put("/", body, {"Content-Encoding": "gzip"})
    assert (reply.headers["Server"], reply.body) == ("davgate", body)


def test_a_broken_chunk_ends_the_body_at_once(serve, caplog):
    server = serve()
    with server.client.begin("PUT", "/", {"Transfer-Encoding": "chunked"}) as exchange:
        exchange.send_chunk(b"good")
        server.client.get("/")  # by now the handler is reading
        exchange.send(b"zz\r\n")
        assert exchange.reply().status == 400
        assert exchange.socket.recv(1) == b""
    assert not server.records  # it is the handler's request, and gets one record only
    assert not caplog.records


@pytest.mark.parametrize("earlier_requests", [0, 1])
def test_a_slow_head_is_cut_although_it_trickles(serve, earlier_requests):
    server = serve(client_idle=0.5)
    with raw(server.client, "GET / HTTP/1.1\r\nHost: x\r\n\r\n" * earlier_requests) as exchange:
        if earlier_requests:
            assert exchange.reply().status == 200
        exchange.send(b"GET / HTTP/1.1\r\nA: ")

        def trickled_until_cut():
            return server.records or exchange.send(b"a")

        eventually(trickled_until_cut)
        assert exchange.reply().status == 408
    assert server.records[0].reason == "client_timeout"


def test_idle_connections_live_for_keepalive_and_silent_ones_do_not(serve):
    server = serve(client_idle=0.5)
    with server.client.begin("GET", "/") as used:
        assert used.reply().status == 200
        with server.client.connect() as silent:
            assert silent.recv(1) == b""
        used.send(b"GET /again HTTP/1.1\r\nHost: x\r\n\r\n")
        assert used.reply().body == b"/again"
    assert not server.records
    with serve(keepalive=0.5).client.begin("GET", "/") as used:
        assert used.reply().status == 200
        assert used.socket.recv(1) == b""


@pytest.mark.parametrize("secure", [False, True])
def test_draining_finishes_requests_and_closes_idle_connections(serve, secure):
    contexts = {}
    if secure:
        authority = trustme.CA()
        contexts["tls"] = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        contexts["client_tls"] = ssl.create_default_context()
        authority.issue_cert(HOST).configure_cert(contexts["tls"])
        authority.configure_trust(contexts["client_tls"])
    server = serve(**contexts)
    with server.client.begin("PUT", "/", {"Content-Length": 4}) as upload:
        upload.send(b"ha")
        with server.client.begin("GET", "/") as idle:
            assert idle.reply().status == 200
            drained = server.drain()
            assert idle.socket.recv(1) == b""
            assert not listens(server.port)
            assert not drained.done()
            upload.send(b"lf")
            reply = upload.reply()
            assert (reply.body, reply.headers["Connection"]) == (b"half", "close")
            upload.socket.close()
            drained.result(30)


def test_a_client_that_leaves_a_refused_body_unfinished_is_not_waited_for(caplog):
    async def scenario():
        listener = Listener(echo, Limits(), lambda _: None)
        listening = socket.create_server((HOST, 0))
        client = Client(f"http://{HOST}:{listening.getsockname()[1]}")
        await listener.start(listening)
        with client.begin("PUT", "/refused", {"Content-Length": 1000}) as upload:
            upload.send(b"part")
            assert (await asyncio.to_thread(upload.reply)).status == 403
            [connection] = listener.connections
        await asyncio.to_thread(eventually, lambda: connection.transport is None)
        for _ in range(10):  # turns of the loop, in which no timer has the time to run out
            await asyncio.sleep(0)
        assert not listener.connections
        await listener.close()

    uvloop.run(scenario())
    assert not caplog.records


class SkippingLoop(asyncio.SelectorEventLoop):
    skipped = 0

    def time(self):
        return super().time() + self.skipped


@pytest.mark.parametrize(
    ("pauses", "heard"),
    [([20] * 20, True), ([61], False), ([20] * 31, False)],
    ids=["slow", "stalled", "endless"],
)
def test_a_refused_body_is_read_while_it_keeps_coming_but_not_for_ever(caplog, pauses, heard):
    piece = b"x" * 1000

    async def scenario():
        listener = Listener(echo, Limits(client_idle=60), lambda _: None)
        listening = socket.create_server((HOST, 0))
        client = Client(f"http://{HOST}:{listening.getsockname()[1]}")
        await listener.start(listening)
        length = len(piece) * (len(pauses) + 1)
        with client.begin("PUT", "/refused", {"Content-Length": length}) as upload:
            assert await asyncio.to_thread(upload.next_status) == 403
            [connection] = listener.connections
            for pause in pauses:
                upload.send(piece)
                await asyncio.sleep(0.01)
                asyncio.get_running_loop().skipped += pause
                await asyncio.sleep(0.01)
            if heard:
                assert connection.transport is not None
                upload.send(piece)
                assert upload.reply().status == 403
            else:
                await asyncio.to_thread(eventually, lambda: connection.transport is None)
                assert not connection.connected
        await listener.close()

    with asyncio.Runner(loop_factory=SkippingLoop) as runner:
        runner.run(scenario())
    assert not caplog.records


def test_a_refused_client_that_sends_no_body_can_read_to_the_end(serve):
    headers = {"Content-Length": 1000, "Expect": "100-continue", "Connection": "close"}
    with serve(client_idle=3600).client.begin("PUT", "/refused", headers) as upload:
        assert upload.reply().status == 403
        assert upload.socket.recv(1) == b""


def test_a_refused_client_meets_no_end_while_it_may_be_sending(serve, monkeypatch):
    monkeypatch.setattr("gateway.server.listener._QUIET", 3600)
    headers = {"Content-Length": 1000, "Connection": "close"}
    with serve().client.begin("PUT", "/refused", headers) as upload:
        assert upload.reply().status == 403
        upload.send(b"part")
        upload.socket.settimeout(0.2)
        with pytest.raises(TimeoutError):
            upload.socket.recv(1)


def test_draining_does_not_wait_for_a_refused_body(serve):
    server = serve(client_idle=3600)
    with server.client.begin("PUT", "/refused", {"Content-Length": 1000}) as upload:
        upload.send(b"part")
        assert upload.next_status() == 403
        server.drain().result(30)
        assert upload.reply().status == 403


def test_a_connection_that_the_kernel_has_queued_is_served_by_the_drain():
    async def scenario():
        listener = Listener(echo, Limits(), lambda _: None)
        listening = socket.create_server((HOST, 0))
        client = Client(f"http://{HOST}:{listening.getsockname()[1]}")
        await listener.start(listening)
        with client.begin("GET", "/queued") as exchange:  # the loop has had no turn to accept it
            await listener.drain()
            return exchange.reply()

    assert uvloop.run(scenario()).body == b"/queued"
