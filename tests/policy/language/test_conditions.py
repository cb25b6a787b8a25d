"""Conditions over HTTP: where their facts come from, and that no cache blurs them."""

import time
from datetime import UTC, datetime

import pytest

from tests.support.client import basic
from tests.support.gateway import Gateway, htpasswd
from tests.support.processes import eventually
from tests.support.site import run_site

LOCK = htpasswd({"x": "sésame"}).strip().removeprefix("x:")
POLICY = f"""
version: 1
rules:
  - {{path: /office, who: ana, allow: read, when: {{ip: 10.1.0.0/16}}}}
  - {{path: /tls, who: ana, allow: read, when: {{protocol: https}}}}
  - {{path: /desk, who: ana, allow: [read, write]}}
  - {{path: /desk, who: ana, forbid: all, when: {{user_agent: "(?i)mobile"}}}}
  - {{path: /desk, who: ana, forbid: write, when: {{method: DELETE, uri: 'q \\d$'}}}}
  - {{path: /locked, who: everyone, allow: read, when: {{password: "{LOCK}"}}}}
  - {{path: /members, who: authenticated, allow: read}}
"""
FILES = {f"{name}/a": b"a" for name in ("office", "tls", "desk", "locked", "members", "timed")}
SETTINGS = {
    "trusted_proxies": ["127.0.0.1", "172.16.0.0/12"],
    "auth": {"guest": "visitor", "throttle": {"per_account": 3}},
}


@pytest.fixture(scope="module")
def site(module_scratch):
    with run_site(module_scratch, "nginx-dav", FILES, POLICY, **SETTINGS) as site:
        yield site


@pytest.mark.parametrize(
    ("forwarded", "status"),
    [
        ("10.1.2.3", 200),
        ("10.2.0.0", 404),
        ("10.1.2.3, 172.16.0.9", 200),
        ("192.0.2.1, 10.1.2.3", 200),
        ("10.1.2.3, 192.0.2.1", 404),  # the client's own claim is on the left
        (["10.1.2.3", "192.0.2.1, 172.16.0.9"], 404),
        (None, 404),
        ("unknown", 400),
    ],
)
def test_the_address_is_read_from_the_right(site, forwarded, status):
    assert site.client("ana").get("/office/a", {"X-Forwarded-For": forwarded}).status == status


def test_forwarding_headers_count_only_from_a_trusted_proxy(site, scratch):
    claims = {"X-Forwarded-For": "10.1.2.3", "X-Forwarded-Proto": "https"}
    assert site.client("ana", claims).propfind("/").names >= {"office", "tls"}
    with Gateway(scratch, POLICY, backend=site.relay.url) as untrusting:
        reply = untrusting.client("ana", claims).propfind("/")
        assert reply.names == {"desk", "members"}
        assert untrusting.record(reply)["client_ip"] == "127.0.0.1"


def test_a_cached_decision_does_not_cross_to_another_address(site):
    site.relay.clear()
    addresses = ["10.1.255.255", "10.2.0.0"] * 2
    replies = [site.client("ana").get("/office/a", {"X-Forwarded-For": ip}) for ip in addresses]
    assert [reply.status for reply in replies] == [200, 404, 200, 404]
    assert [site.gateway.record(reply)["cache"] for reply in replies[2:]] == ["memory"] * 2
    assert len(site.relay.received("GET")) == 2


def test_user_agent_method_and_decoded_path(site):
    ana = site.client("ana")
    assert ana.get("/desk/a", {"User-Agent": "Files MOBILE/3"}).status == 404
    assert ana.get("/desk/a", {"User-Agent": "Files/3"}).status == 200
    assert [ana.put(path, "x").status for path in ("/desk/q%201", "/desk/q%20x")] == [201, 201]
    assert [ana.delete(path).status for path in ("/desk/%71%201", "/desk/q%20x")] == [403, 204]
    assert {"desk/q 1", "desk/q x"} & site.files().keys() == {"desk/q 1"}


def test_a_guest_gives_the_folder_password_and_stays_anonymous(site):
    guest = site.client(headers={"Authorization": basic("visitor", "sésame")})
    site.relay.clear()
    reply = guest.get("/locked/a")
    assert (reply.body, site.gateway.record(reply)["user"]) == (b"a", None)
    assert guest.get("/members/a").status == 401
    assert site.client().get("/locked/a").status == 401
    [forwarded] = site.relay.received("GET")
    assert "authorization" not in str(forwarded.headers).lower()


def test_a_user_gives_the_folder_password_in_a_header(site):
    ben = site.client("ben")
    site.relay.clear()
    reply = ben.get("/locked/a", {"X-Folder-Password": "sésame"})
    assert (reply.body, site.gateway.record(reply)["user"]) == (b"a", "ben")
    assert ben.get("/locked/a").status == 404
    assert ben.get("/locked/a", {"X-Folder-Password": "wrong"}).status == 404
    [forwarded] = site.relay.received("GET")
    assert "folder-password" not in str(forwarded.headers).lower()
    logged = str(site.gateway.records()) + site.gateway.stderr
    assert "sésame" not in logged
    assert LOCK not in logged


@pytest.mark.parametrize("by_header", [False, True])
def test_wrong_folder_passwords_are_throttled(site, by_header):
    def attempt(password, address=f"192.0.2.{20 + by_header}"):
        login = {"Authorization": basic("visitor", password)}
        headers = {"X-Folder-Password": password} if by_header else login
        return site.client().get("/locked/a", headers | {"X-Forwarded-For": address}).status

    assert [attempt(f"wrong {n}") for n in range(3)] == [401] * 3
    assert [attempt("wrong again"), attempt("sésame")] == [429, 429]
    assert attempt("sésame", address="192.0.2.99") == 200


def test_a_cached_decision_does_not_outlive_a_time_boundary(site):
    """The rule allows for one second in every two, so a slow machine cannot miss the boundary."""
    start, ana = int(time.time()), site.client("ana")
    edges = [datetime.fromtimestamp(start + n, UTC).isoformat() for n in range(200)]
    periods = ", ".join(f"'{edges[n]}/{edges[n + 1]}'" for n in range(0, 200, 2))
    rule = f"  - {{path: /timed, who: ana, allow: read, when: {{period: [{periods}]}}}}\n"
    site.gateway.write("policy.yaml", POLICY + rule)
    eventually(lambda: ana.get("/timed/a").status == 200, "the new policy")
    cached = set()

    def both_answers_were_cached():
        for reply in [ana.get("/timed/a") for _ in range(3)]:
            record = site.gateway.record(reply)
            second, fraction = divmod(datetime.fromisoformat(record["time"]).timestamp() - start, 1)
            assert not fraction or reply.status == (404 if second % 2 else 200), record
            if record["cache"] == "memory":
                cached.add(reply.status)
        return cached == {200, 404}

    eventually(both_answers_were_cached, "a cached answer on each side of a boundary")
