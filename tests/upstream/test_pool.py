"""The pool, held against aiohttp's client and against backends that misbehave."""

import asyncio
import random
from contextlib import asynccontextmanager, suppress

import aiohttp
import pytest

from gateway.config.mounts import Timeouts, parse_backend
from gateway.refusals import Refusal
from gateway.upstream.pool import Pool, Stream

HOST = "Host: backend\r\n"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


@asynccontextmanager
async def backend(script, idle=30):
    """`script(reader, writer)` serves one connection."""

    async def serve(reader, writer):
        with suppress(ConnectionError, asyncio.IncompleteReadError):
            await script(reader, writer)
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    pool = Pool(parse_backend(url), Timeouts(idle=idle, operation=idle), None)
    try:
        yield pool, url
    finally:
        pool.close()
        server.close()


async def fetch(pool, method="GET", body=None):
    with await pool.send(method, "/", HOST, body) as reply:
        blocks = [block async for block in until_empty(reply.read)]
        return reply.status, list(reply.headers.items()), b"".join(blocks)


async def until_empty(read):
    while block := await read():
        yield block


async def blocks(*parts):
    for part in parts:
        await asyncio.sleep(0.01)
        yield part


def random_response(rng, method):
    """One in three is cut short."""
    status = rng.choice([200, 200, 206, 207, 404, 500, 204, 304])
    body = rng.randbytes(rng.choice([0, 1, 100, 70_000]))
    head = [f"HTTP/1.{rng.choice('0111')} {status} Whatever", "DAV: 1,2", "dav: <x>", "X-Name: é"]
    framing = rng.choice(["length", "chunks", "close"] if "1.1" in head[0] else ["length", "close"])
    if framing == "length" and status != 204:
        head.append(f"Content-Length: {len(body)}")
    elif framing == "chunks" and status != 204:
        head.append("Transfer-Encoding: chunked")
        parts = filter(None, (body[:7], body[7:]))
        body = b"".join(b"%x;ext=1\r\n%s\r\n" % (len(part), part) for part in parts)
        body += rng.choice([b"0\r\n\r\n", b"0\r\nX-Trailer: 1\r\n\r\n"])
    if method == "HEAD" or status in (204, 304):
        body = b""
    early = rng.choice([b"", b"", b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"])
    message = early + "\r\n".join([*head, "Connection: close", "", ""]).encode() + body
    return message[: rng.randrange(len(message))] if rng.random() < 1 / 3 else message


async def test_it_reads_what_aiohttp_reads_and_fails_where_aiohttp_fails():
    rng, message, outcomes = random.Random(7), b"", set()

    async def script(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        cuts = sorted(rng.randrange(len(message) + 1) for _ in range(3))
        for start, end in zip([0, *cuts], [*cuts, None], strict=True):
            writer.write(message[start:end])
            await asyncio.sleep(0)

    async with backend(script) as (pool, url), aiohttp.ClientSession() as session:
        for case in range(300):
            method = "HEAD" if case % 5 == 0 else "GET"
            message = random_response(random.Random(case), method)
            ours = theirs = None
            with suppress(Refusal):
                status, headers, body = await fetch(pool, method)
                ours = status, [(name.lower(), value) for name, value in headers], body
            with suppress(aiohttp.ClientError):
                async with session.request(method, url) as response:
                    headers = [(name.lower(), value) for name, value in response.headers.items()]
                    theirs = response.status, headers, await response.read()
            assert ours == theirs, message[:300]
            outcomes.add(ours is None)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    "message",
    [
        b"SSH-2.0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nok",
        b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip\r\n\r\nok",
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
        b"HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n",
        b"HTTP/1.1 200 OK\r\n" + b"X-Long: " + b"a" * 600_000,
    ],
    ids=range(7),
)
async def test_an_ambiguous_answer_is_an_error(message):
    async def script(reader, writer):
        writer.write(message)
        await reader.read()

    async with backend(script) as (pool, _):
        with pytest.raises(Refusal) as refused:
            await fetch(pool)
    assert refused.value.reason == "backend_broken"


@pytest.mark.parametrize(("surplus", "connections"), [(b"", 1), (OK, 3), (b"x", 3)])
async def test_a_connection_is_reused_only_if_nothing_followed_its_answer(surplus, connections):
    opened = []

    async def script(reader, writer):
        opened.append(writer)
        while await reader.readuntil(b"\r\n\r\n"):
            writer.write(OK + surplus)

    async with backend(script) as (pool, _):
        assert [(await fetch(pool))[2] for _ in range(3)] == [b"ok"] * 3
    assert len(opened) == connections


async def test_a_late_body_after_a_refused_head_is_not_the_next_answer():
    async def script(reader, writer):
        owed = b""
        while head := await reader.readuntil(b"\r\n\r\n"):
            if head.startswith(b"HEAD"):
                writer.write(b"HTTP/1.1 401 No\r\nContent-Length: 6\r\n\r\n")
                owed = b"<html>"
            else:
                writer.write(owed + OK)

    async with backend(script) as (pool, _):
        assert ((await fetch(pool, "HEAD"))[0], (await fetch(pool))[2]) == (401, b"ok")


@pytest.mark.parametrize(("method", "times"), [("PROPFIND", 2), ("DELETE", 1), ("PUT", 1)])
async def test_only_a_safe_request_is_sent_again_when_a_kept_connection_dies(method, times):
    received = []

    async def script(reader, writer):
        while True:
            received.append((await reader.readuntil(b"\r\n\r\n")).split()[0].decode())
            if len(received) == 2:
                return
            writer.write(OK)

    async with backend(script) as (pool, _):
        await fetch(pool)
        with suppress(Refusal):
            await fetch(pool, method)
    assert received == ["GET", *[method] * times]


async def test_a_write_of_which_nothing_has_left_takes_another_connection():
    received = []

    async def script(reader, writer):
        while True:
            received.append((await reader.readuntil(b"\r\n\r\n")).split()[0].decode())
            writer.write(OK)

    async with backend(script) as (pool, _):
        await fetch(pool)
        [kept] = pool._idle
        pool.loop.call_soon(kept.drop)  # in the turn in which the next request picks it
        assert (await fetch(pool, "DELETE"))[0] == 200
    assert received == ["GET", "DELETE"]


@pytest.mark.parametrize("length", [4, None])
async def test_success_before_the_whole_body_was_sent_is_an_error(length):
    answered = asyncio.Event()

    async def script(reader, writer):
        await reader.readuntil(b"ab")
        writer.write(b"HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n")
        answered.set()
        await reader.read()

    async def body():
        yield b"ab"
        await answered.wait()
        await asyncio.sleep(0.05)
        yield b"cd"

    async with backend(script) as (pool, _):
        with pytest.raises(Refusal, match="not stored whole"):
            await fetch(pool, "PUT", Stream(body(), length))


@pytest.mark.parametrize("length", [3, 5])
async def test_a_body_of_the_wrong_length_never_completes_the_request(length):
    received = asyncio.Future()

    async def script(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        try:
            received.set_result(await reader.readexactly(length))
        except (ConnectionError, asyncio.IncompleteReadError):
            received.set_result(None)

    async with backend(script) as (pool, _):
        with pytest.raises(Refusal):
            await fetch(pool, "PUT", Stream(blocks(b"ab", b"cd"), length))
        assert await received is None


async def test_a_silent_backend_is_a_timeout():
    async with backend(lambda reader, _: reader.read(), idle=0.1) as (pool, _):
        with pytest.raises(Refusal) as refused:
            await fetch(pool)
    assert (refused.value.status, refused.value.reason) == (504, "backend_timeout")
    assert "the backend stalled" in refused.value.detail
