import socket
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest

from tests.deploy.nginx import Backend, Front
from tests.support.client import Client, basic
from tests.support.gateway import Gateway, password
from tests.support.peers import Scripted, response
from tests.support.processes import HOST, eventually, free_port

ANA = {"Authorization": basic("ana", password("ana"))}


@pytest.fixture(scope="module")
def site(module_scratch):
    """The first replica is down, as in a rolling restart."""
    with Backend(module_scratch / "backend") as backend, Scripted() as scripted:
        settings = {
            "mounts": [
                backend.mount,
                {"path": "/scripted", "backend": scripted.url, "spool": False},
            ],
            "trusted_proxies": [HOST],
            "auth": {"proxy": {"user_header": "Remote-User", "name_prefix": "sso-"}},
        }
        with (
            Gateway(module_scratch / "gateway", **settings) as gateway,
            Front(module_scratch / "front", free_port(), gateway.port) as front,
        ):
            yield SimpleNamespace(backend=backend, scripted=scripted, gateway=gateway, front=front)


def test_webdav_works_through_the_front_with_odd_names_and_large_bodies(site):
    ana, body = site.front.client(ANA), bytes(range(256)) * 20_000
    assert ana.mkcol("/work/").status == 201
    assert ana.put("/work/a%20%25%23%C3%A9", body).status == 201
    assert ana.move("/work/a%20%25%23%C3%A9", "/work/b%20%25").status in (201, 204)
    assert ana.propfind("/work/").names == {"b %"}
    assert ana.get("/work/b%20%25").body == (site.backend.root / "work/b %").read_bytes() == body
    assert ana.unlock("/work/b%20%25", ana.lock("/work/b%20%25")).status == 204
    assert ana.delete("/work/").status == 204


def test_the_gateway_sees_the_target_as_it_was_sent(site):
    reply = site.front.client(ANA).get("/a/%2e%2e/b")
    assert (reply.status, site.gateway.record(reply)["reason"]) == (400, "bad_target")


def test_the_gateway_learns_the_real_client_and_believes_nothing_that_it_claims(site):
    def connect_from_elsewhere():
        plain = socket.create_connection((HOST, site.front.port), source_address=("127.0.0.2", 0))
        return site.front.tls.wrap_socket(plain, server_hostname=HOST)

    claims = {"X-Forwarded-For": "192.0.2.1", "Remote-User": "root", "X-Request-Id": "my-own-id"}
    client = site.front.client(claims)
    client.connect = connect_from_elsewhere
    record = site.gateway.record(client.get("/"))
    assert (record["client_ip"], record["protocol"]) == ("127.0.0.2", "https")
    assert (record["user"], record["status"]) == (None, 401)
    assert record["request_id"] != "my-own-id"


@pytest.mark.parametrize("chunked", [False, True])
def test_uploads_stream(site, chunked):
    def receive(request, connection):
        connection.read_body(request)
        connection.send(response(201))

    site.scripted.clear()
    site.scripted.on("PUT", "/stream", receive)
    framing = {"Transfer-Encoding": "chunked"} if chunked else {"Content-Length": 600_000}
    with site.front.client(ANA).begin("PUT", "/scripted/stream", framing) as upload:
        send = upload.send_chunk if chunked else upload.send
        send(b"x" * 300_000)
        eventually(lambda: any(r.body for r in site.scripted.writes), "the first half")
        send(b"x" * 300_000)
        send(b"")
        assert upload.reply().status == 201


def test_a_backend_cannot_redirect_the_front(site):
    site.scripted.on("GET", "/file", response(200, "own", {"X-Accel-Redirect": "/other"}))
    assert site.front.client(ANA).get("/scripted/file").body == b"own"


def test_the_backend_wants_both_the_gateways_login_and_its_address(site):
    login = {"Authorization": basic("davgate", "backend-password")}
    assert Client(site.backend.url, login).get("/").status == 200
    assert Client(site.backend.url, ANA).get("/").status == 401
    elsewhere = HTTPConnection(HOST, site.backend.port, source_address=("127.0.0.2", 0))
    elsewhere.request("GET", "/", headers=login)
    assert elsewhere.getresponse().status == 403
    elsewhere.close()
