"""A malformed request gets a 4xx that says why, and the backend never hears of it."""

import pytest

from tests.support.client import XML, Exchange
from tests.support.gateway import Gateway

JWT = {"secret_env": "SECRET", "algorithms": "HS256", "issuer": "tests", "audience": "files"}
PROPFIND = '<propfind xmlns="DAV:"><prop>{}</prop></propfind>'


@pytest.fixture(scope="module")
def gateway(module_scratch, backend):
    settings = {"auth": {"jwt": JWT}, "env": {"SECRET": "s" * 40}}
    with Gateway(module_scratch, backend=backend.url, **settings) as gateway:
        yield gateway


@pytest.fixture
def refusal(gateway, backend):
    """Sends a request that must be refused, and returns its status and logged reason."""

    def send(method, target, headers=None, body=None):
        backend.clear()
        reply = gateway.client("ana").request(method, target, headers, body)
        assert backend.requests == []
        assert reply.text.strip()
        assert "Traceback" not in gateway.stderr
        return reply.status, gateway.record(reply)["reason"]

    return send


BAD_PATHS = [
    "/a/../b",
    "/a/./b",
    "/a/%2e%2e/b",
    "/a/.%2E/b",
    "/../b",
    "/a%2Fb",
    "/a/..%2fb",
    "/a%00",
    "/a%",
    "/p%c",
    "/%zz",
    "/a/#b",
    pytest.param("/a" * 300, id="too deep"),
]


@pytest.mark.parametrize("target", BAD_PATHS)
def test_target(refusal, target):
    assert refusal("GET", target) == (400, "bad_target")


@pytest.mark.parametrize("name", ["..%5Cb", "..;", "..%20", "%252e%252e", "..%C0%AFb", "%C0%AE."])
def test_a_name_that_may_lead_out_of_its_folder(gateway, backend, name):
    backend.clear()
    reply = gateway.client("ana").get(f"/a/{name}/c")
    assert (reply.status, gateway.record(reply)["reason"]) == (400, "unsafe_name")
    assert not [request for request in backend.requests if request.target.endswith("/c")]


@pytest.mark.parametrize("name", ["a%0Ab", "a%7F", "a%09/b"])
def test_a_new_name_with_a_control_character(gateway, backend, name):
    backend.clear()
    ana = gateway.client("ana")
    for reply in (ana.put(f"/{name}", "x"), ana.mkcol(f"/{name}"), ana.move("/a", f"/{name}")):
        assert (reply.status, gateway.record(reply)["reason"]) == (400, "unsafe_name")
    assert backend.writes == []


@pytest.mark.parametrize("destination", [*BAD_PATHS, "relative.txt", "", None])
def test_destination(refusal, destination):
    assert refusal("MOVE", "/a.txt", {"Destination": destination})[0] == 400


@pytest.mark.parametrize(
    ("method", "headers"),
    [
        ("PROPFIND", {"Depth": "2"}),
        ("PROPFIND", {"Depth": ["0", "infinity"]}),
        ("COPY", {"Destination": "/b", "Overwrite": "maybe"}),
        ("COPY", {"Destination": ["/b", "/c"]}),
        ("DELETE", {"If": "(<unclosed"}),
        ("DELETE", {"If": "</a/../b> (<opaquelocktoken:1>)"}),
        ("PUT", {"X-Expected-Entity-Length": "many", "Transfer-Encoding": "chunked"}),
        ("PUT", {"Range": "bytes=1-1/2", "Content-Length": 0}),
        ("PUT", {"Content-Range": "bytes 0-0/2", "Content-Length": 0}),
    ],
    ids=str,
)
def test_header(refusal, method, headers):
    assert refusal(method, "/a", headers)[0] == 400


@pytest.mark.parametrize(
    "authorization",
    ["Basic !!!", "Basic YW5h", "Basic //79", "Bearer a.b.c", "Bearer e30.e30.", "Bearer \udcff"],
    ids=ascii,
)
def test_credentials(refusal, authorization):
    assert refusal("GET", "/a", {"Authorization": authorization})[0] == 401


BAD_XML = {
    "text": "not XML",
    "cut short": PROPFIND.format("")[:-5],
    "undeclared prefix": PROPFIND.format("<x:y/>"),
    "doctype": '<!DOCTYPE propfind [<!ENTITY a "b">]>' + PROPFIND.format("&a;"),
    "doctype in UTF-16": ("<!DOCTYPE propfind>" + PROPFIND.format("")).encode("utf-16"),
    "too deep": PROPFIND.format("<a>" * 200 + "</a>" * 200),
    "not UTF-8": PROPFIND.format("<caf\xe9/>").encode("latin-1"),
}


@pytest.mark.parametrize("method", ["PROPFIND", "PROPPATCH", "LOCK"])
@pytest.mark.parametrize("case", BAD_XML)
def test_xml(gateway, backend, method, case):
    backend.clear()
    reply = gateway.client("ana").request(method, "/a", {"Depth": 0, **XML}, BAD_XML[case])
    assert (reply.status, gateway.record(reply)["reason"]) == (400, "bad_body")
    assert backend.requests == []


def test_oversized_xml(refusal):
    headers = {"Depth": 0, "Content-Length": 10**8, "Expect": "100-continue", **XML}
    assert refusal("PROPFIND", "/a", headers) == (413, "too_large")


@pytest.mark.parametrize(
    "head",
    [
        b"NOT HTTP AT ALL",
        b"GET /a b HTTP/1.1\r\nHost: x",
        b"GET /a HTTP/1.1\r\nHost: x\r\nNo colon",
        b"PUT /a HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\nContent-Length: 2",
        b"PUT /a HTTP/1.1\r\nHost: x\r\nContent-Length: -1",
        b"PUT /a HTTP/1.1\r\nHost: x\r\nContent-Length: 3\r\nTransfer-Encoding: chunked",
        pytest.param(b"GET /a HTTP/1.1\r\nHost: x\r\nLong: " + b"x" * 40_000, id="long header"),
    ],
)
def test_framing(gateway, backend, head):
    backend.clear()
    with Exchange(gateway.client().connect(), "GET", "/a") as exchange:
        exchange.send(head + b"\r\n\r\n")
        assert exchange.reply().status in (400, 431)
    assert backend.requests == []
    assert "Traceback" not in gateway.stderr


@pytest.mark.parametrize("command", ["check", "serve"])
def test_a_mistake_in_the_configuration_is_placed_and_explained(scratch, backend, command):
    gateway = Gateway(scratch, backend=backend.url, wokers=2)
    line = gateway.config.read_text().splitlines().index("wokers: 2") + 1
    result = gateway.cli(command)
    output = result.stdout + result.stderr
    assert result.returncode == 2
    assert f"davgate.yaml:{line}: " in output
    assert "did you mean 'workers'?" in output
    assert "Traceback" not in output


def test_a_mistake_in_the_policy_stops_the_gateway_from_starting(scratch, backend):
    policy = "version: 1\nrules:\n  - {path: /, who: ana, allow: raed}\n"
    result = Gateway(scratch, policy, backend=backend.url).cli("serve")
    assert result.returncode == 2
    assert "policy.yaml:3: " in result.stderr
    assert "did you mean 'read'?" in result.stderr
    assert "Traceback" not in result.stderr
