"""What crosses the gateway in each direction, and what must not."""

import gzip
import queue
import ssl
import threading
from contextlib import suppress

import pytest
import trustme

from tests.support.client import XML, basic
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, multistatus, response

POLICY = """
version: 1
rules:
  - {path: /, who: authenticated, allow: [read, write]}
  - {path: /open.txt, who: everyone, allow: read}
"""
FILE = {"Content-Type": "application/octet-stream", "ETag": '"1"'}
MEGABYTE = bytes(1024 * 1024)


@pytest.fixture(autouse=True)
def _forget_earlier_requests(backend, gateway):
    backend.clear()


@pytest.fixture(scope="module")
def tls_backend(module_scratch):
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(module_scratch / "ca.pem")
    trustme.CA().cert_pem.write_to_path(module_scratch / "other-ca.pem")
    with Scripted(context) as backend:
        yield backend


@pytest.fixture(scope="module")
def gateway(module_scratch, backend, tls_backend):
    # By name, because HTTP clients keep cookies for names but not for addresses.
    plain = f"http://localhost:{backend.port}"
    login = {"user": "gateway", "password_env": "BACKEND_PASSWORD"}
    mounts = [
        {"path": "/", "backend": plain, "user_header": "X-Forwarded-User", "spool": False}
        | {"facts": {"partial_locks": False}},
        {"path": "/login", "backend": f"{plain}/login", "login": login},
        {"path": "/tls", "backend": f"{tls_backend.url}/tls", "ca_file": "ca.pem"},
        {"path": "/other", "backend": f"{tls_backend.url}/other", "ca_file": "other-ca.pem"},
        {"path": "/system", "backend": f"{tls_backend.url}/system"},
    ]
    env = {"BACKEND_PASSWORD": "backend secret"}
    with Gateway(module_scratch, POLICY, mounts=mounts, env=env) as gateway:
        yield gateway


def forwarded(gateway, backend, headers, user="ana", target="/open.txt"):
    """The headers that the backend gets for a GET that carries these."""
    backend.on("GET", target, response(200, "text", FILE))
    assert gateway.client(user).get(target, headers).body == b"text"
    return backend.received("GET")[-1].headers


@pytest.mark.parametrize(
    "name",
    [
        "Cookie",
        "Proxy-Authorization",
        "Keep-Alive",
        "TE",
        "Trailer",
        "Upgrade",
        "Forwarded",
        "X-Forwarded-For",
        "X_Forwarded_For",
        "X-Forwarded-Host",
        "X-Forwarded-Uri",
        "X-Real-IP",
        "X-Original-URL",
        "X-Rewrite-URL",
        "X-HTTP-Method-Override",
        "X-MSDAVEXTLockTimeout",
        "X-Remote-User",
        "Remote-User",
    ],
)
def test_a_header_that_only_a_proxy_may_set_is_dropped(gateway, backend, name):
    assert "spoofed" not in str(forwarded(gateway, backend, {name: "spoofed"}))


def test_headers_named_by_connection_are_dropped(gateway, backend):
    headers = forwarded(gateway, backend, {"Connection": "Accept-Language", "Accept-Language": "x"})
    assert "Accept-Language" not in headers


def test_the_clients_login_stays_and_nothing_is_invented(gateway, backend):
    headers = forwarded(gateway, backend, {})
    assert not {"Authorization", "Content-Type", "Transfer-Encoding"} & {*map(str.title, headers)}
    assert "gzip" not in headers.get("Accept-Encoding", "")


@pytest.mark.parametrize(("user", "expected"), [("ana", ["ana"]), (None, [])])
def test_the_backend_sees_one_identity(gateway, backend, user, expected):
    spoofed = {"X-Forwarded-User": "root", "X_Forwarded_User": "root", "x-forwarded_user": "root"}
    headers = forwarded(gateway, backend, spoofed, user)
    names = [v for k, v in headers.items() if k.lower().replace("_", "-") == "x-forwarded-user"]
    assert names == expected


def test_headers_of_windows_clients_pass_as_sent(gateway, backend):
    assert forwarded(gateway, backend, {"Translate": "f"})["Translate"] == "f"
    backend.on("UNLOCK", "/a", response(204))
    bare = "opaquelocktoken:1"
    assert gateway.client("ana").request("UNLOCK", "/a", {"Lock-Token": bare}).status == 204
    assert backend.received("UNLOCK")[0].headers["Lock-Token"] == bare


def test_repeated_headers_survive_and_hop_by_hop_ones_do_not(gateway, backend):
    sent = {"X-Tag": ["<a>", "<b>"], "Connection": "X-Hop", "X-Hop": "1", "Keep-Alive": "timeout=5"}
    backend.on("GET", "/twice", response(200, "text", FILE | sent))
    headers = gateway.client("ana").get("/twice").headers
    assert headers.get_all("X-Tag") == ["<a>", "<b>"]
    assert (headers["X-Hop"], headers["Keep-Alive"]) == (None, None)


def test_one_callers_backend_cookie_is_not_sent_for_the_next(gateway, backend):
    backend.on("GET", "/cookie", response(200, "text", FILE | {"Set-Cookie": "session=ana"}))
    assert gateway.client("ana").get("/cookie").status == 200
    assert "Cookie" not in forwarded(gateway, backend, {}, "ben")


def test_a_redirect_is_passed_on_and_not_followed(gateway, backend):
    location = {"Location": f"http://localhost:{backend.port}/there"}
    backend.on("GET", "/here", response(302, "", location))
    reply = gateway.client("ana").get("/here")
    assert (reply.status, reply.headers["Location"].removeprefix(gateway.url)) == (302, "/there")
    assert "/there" not in [request.target for request in backend.requests]


def test_encoded_bodies_are_not_decoded(gateway, backend):
    packed, encoding = gzip.compress(bytes(10_000)), {"Content-Encoding": "gzip"}
    backend.on("PUT", "/packed", response(201))
    backend.on("GET", "/packed", response(200, packed, FILE | encoding))
    ana = gateway.client("ana")
    assert ana.put("/packed", packed, encoding).status == 201
    assert backend.received("PUT")[0].body == packed
    download = ana.get("/packed", {"Accept-Encoding": "gzip"})
    assert (download.body, download.headers["Content-Encoding"]) == (packed, "gzip")


def test_a_chunked_xml_body_arrives_with_a_length(gateway, backend):
    body = b'<propfind xmlns="DAV:"><propname/></propfind>'
    backend.on("PROPFIND", "/chunked", multistatus("/chunked"))
    headers = {"Depth": 0, "Transfer-Encoding": "chunked", **XML}
    with gateway.client("ana").begin("PROPFIND", "/chunked", headers) as exchange:
        for chunk in (body[:9], body[9:], b""):
            exchange.send_chunk(chunk)
        assert exchange.reply().status == 207
    request = backend.received("PROPFIND")[-1]
    assert (request.body, request.headers["Content-Length"]) == (body, str(len(body)))


def test_a_mount_has_its_own_login(gateway, backend):
    headers = forwarded(gateway, backend, {}, target="/login/a.txt")
    assert headers.getall("Authorization") == [basic("gateway", "backend secret")]


def test_a_refused_backend_login_is_not_blamed_on_the_user(gateway, backend):
    backend.on("GET", "/login/no", response(401, "", {"WWW-Authenticate": 'Basic realm="inner"'}))
    reply = gateway.client("ana").get("/login/no")
    assert (reply.status, reply.headers["WWW-Authenticate"]) == (502, None)
    assert gateway.record(reply)["reason"] == "backend_login"


def test_tls_with_a_private_authority(gateway, tls_backend):
    assert forwarded(gateway, tls_backend, {}, target="/tls/a.txt")["Host"] in tls_backend.url


@pytest.mark.parametrize("mount", ["/other", "/system"])
def test_a_certificate_from_another_authority_is_refused(gateway, tls_backend, mount):
    assert gateway.client("ana").get(f"{mount}/a.txt").status == 502
    assert not [request for request in tls_backend.requests if request.target.startswith(mount)]


def test_an_upload_streams(gateway, backend):
    started = threading.Event()

    def store(request, connection):
        while not request.body and connection.receive():
            pass
        started.set()
        connection.read_body(request)
        connection.send(response(201))

    backend.on("PUT", "/stream", store)
    with gateway.client("ana").begin("PUT", "/stream", {"Content-Length": 2**21}) as upload:
        upload.send(MEGABYTE)
        assert started.wait(30)
        upload.send(MEGABYTE)
        assert upload.reply().status == 201
    assert backend.received("PUT")[0].body == MEGABYTE * 2


def megabytes_accepted(connection, limit=256) -> int:
    """Send until the other side stops reading."""
    connection.settimeout(0.5)
    sent = 0
    with suppress(TimeoutError):
        while sent < limit:
            connection.sendall(MEGABYTE)
            sent += 1
    return sent


def test_a_slow_reader_holds_back_the_backend(gateway, backend):
    accepted = queue.Queue()

    def flood(request, connection):
        connection.send(response(200, "", FILE | {"Content-Length": 2**40}))
        accepted.put(megabytes_accepted(connection.socket))
        connection.drop()

    backend.on("GET", "/flood", flood)
    with gateway.client("ana").begin("GET", "/flood") as download:
        assert download.next_status() == 200
        assert accepted.get(timeout=60) < 64  # socket buffers hold a few


def test_a_slow_backend_holds_back_the_uploader(gateway, backend):
    measured = threading.Event()

    def read_nothing(request, connection):
        measured.wait(60)
        connection.drop()

    backend.on("PUT", "/flood", read_nothing)
    with gateway.client("ana").begin("PUT", "/flood", {"Content-Length": 2**40}) as upload:
        accepted = megabytes_accepted(upload.socket)
    measured.set()
    assert accepted < 64
