"""The short way through the request loop gives the very bytes that aiohttp's own way does."""

import asyncio
import random
import re
import socket

import pytest
from aiohttp import web
from aiohttp.web_protocol import RequestHandler

from gateway.config.settings import Limits
from gateway.server import express
from gateway.server.listener import Listener
from tests.support.processes import HOST

DATE = "Sun, 06 Nov 1994 08:49:37 GMT"


async def answer(request):
    """The path says how to answer."""
    status, *traits = request.raw_path[1:].split("/")
    body = b"" if "empty" in traits else request.raw_path.encode() + await request.read()
    status = "200" if status == "204" and "stream" in traits else status
    headers = {"Date": DATE, "Content-Type": "text/plain", "Content-Length": str(len(body))}
    headers = {name: value for name, value in headers.items() if f"no-{name}" not in traits}
    if "slow" in traits:
        await asyncio.sleep(0.001)
    if "stream" in traits:
        stream = web.StreamResponse(status=int(status), headers=headers)
        await stream.prepare(request)
        if request.method != "HEAD" and status != "304":
            await stream.write(body)
        return stream
    response = web.Response(status=int(status), headers=headers, body=body)
    if "cookie" in traits:
        response.set_cookie("a", "b")
    if "close" in traits:
        response.force_close()
    return response


def conversation(chance: random.Random) -> list[bytes]:
    traits = ["empty", "slow", "stream", "cookie", "close"]
    traits += ["no-Date", "no-Content-Type", "no-Content-Length"]
    requests = []
    for _ in range(chance.choice([1, 3, 8, 50])):  # the last overfills aiohttp's queue
        path = f"{chance.choice([200, 200, 201, 204, 206, 207, 304, 404, 418])}/{len(requests)}"
        path += "".join(
            f"/{t}" for t in traits if chance.random() < (0.02 if t == "close" else 0.2)
        )
        method = chance.choice(["GET", "GET", "HEAD", "PUT"])
        version = chance.choices(["1.1", "1.0\r\nConnection: keep-alive"], [20, 1])[0]
        rest = "Content-Length: 4\r\n\r\nbody" if method == "PUT" else "\r\n"
        requests.append(f"{method} /{path} HTTP/{version}\r\nHost: a\r\n{rest}".encode())
    last = chance.choice([b"1.1\r\nConnection: close", b"1.0"])
    return [*requests, b"GET /200 HTTP/%b\r\nHost: a\r\n\r\n" % last]


async def transcripts(conversations) -> list[bytes]:
    listener, listening = Listener(answer, Limits(), print), socket.create_server((HOST, 0))
    await listener.start(listening)

    async def talk(requests):
        reader, writer = await asyncio.open_connection(*listening.getsockname())
        writer.write(b"".join(requests))
        received = await reader.read()
        writer.close()
        return re.sub(rb"Date: [^\r]*", b"Date: any", received)

    try:
        return [await talk(requests) for requests in conversations]
    finally:
        await listener.close()


@pytest.fixture
def short_answers(monkeypatch):
    """The answers that took the short way."""
    taken, serialize = [], express._serialize_headers
    monkeypatch.setattr(
        express, "_serialize_headers", lambda *head: taken.append(head) or serialize(*head)
    )
    return taken


async def test_both_ways_give_the_same_bytes(monkeypatch, short_answers):
    conversations = [conversation(random.Random(seed)) for seed in range(200)]
    ours = await transcripts(conversations)
    assert len(short_answers) > 500
    short_answers.clear()
    for name in ("start", "finish_response"):
        monkeypatch.setattr(express.ExpressHandler, name, getattr(RequestHandler, name))
    assert await transcripts(conversations) == ours
    assert short_answers == []


async def test_a_client_that_does_not_read_holds_the_answers_back():
    served, body = [], bytes(60_000)

    async def large(request):
        served.append(request.raw_path)
        headers = {"Date": DATE, "Content-Type": "a/b", "Content-Length": str(len(body))}
        return web.Response(headers=headers, body=body)

    listener, listening = Listener(large, Limits(), print), socket.create_server((HOST, 0))
    await listener.start(listening)
    with socket.create_connection(listening.getsockname()) as client:
        while not (listener.connections and listener.connections[0].writing_paused):
            count = len(served)
            client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
            while len(served) == count:
                await asyncio.sleep(0)
            for _ in range(10):
                await asyncio.sleep(0)
        client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n" * 20)
        await asyncio.sleep(0.1)
        assert listener.connections[0].transport.get_write_buffer_size() < 4 * len(body)
    await listener.close()


async def test_an_idle_connection_is_closed_after_the_keepalive_time(short_answers):
    listener = Listener(answer, Limits(keepalive=1), print)
    await listener.start(listening := socket.create_server((HOST, 0)))
    reader, writer = await asyncio.open_connection(*listening.getsockname())
    writer.write(b"GET /200 HTTP/1.1\r\nHost: a\r\n\r\n")
    assert (await reader.read()).endswith(b"/200")
    assert short_answers
    writer.close()
    await listener.close()
