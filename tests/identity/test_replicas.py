"""Two gateway processes on one Redis, behind a trusted proxy, in front of nginx."""

import json
import time
from http.client import HTTPConnection, IncompleteRead
from types import SimpleNamespace

import pytest

from tests.identity.commands import run
from tests.identity.door import ELSEWHERE, HOME
from tests.support.backends import serve
from tests.support.client import basic
from tests.support.gateway import Gateway, password
from tests.support.peers import Relay
from tests.support.processes import HOST, eventually
from tests.support.trees import write_tree

FILES = {"team/a.txt": "a", "team/plans/b.txt": "b", "team/pay.txt": "pay", "office/c.txt": "c"}
POLICY = f"""
version: 1
admins: [root]
rules:
  - {{path: /team, who: authenticated, allow: [read, write]}}
  - {{path: /team/pay.txt, who: ana, deny: all}}
  - {{path: /office, who: ana, allow: read, when: {{ip: {HOME}}}}}
  - {{path: /office, who: group:office, allow: read}}
  - {{path: /team/plans, who: group:temps, deny: all}}
tests:
  - {{user: olga, path: /office, allowed: read}}
"""
GROUPS = "office: olga\ntemps: tina\n"


@pytest.fixture(scope="module")
def fleet(module_scratch, redis):
    root = write_tree(module_scratch / "files", FILES)
    with serve("nginx-dav", root) as url, Relay(url) as relay:
        auth = {
            "htpasswd": str(module_scratch / "one/users.htpasswd"),
            "htgroup": str(module_scratch / "groups"),
            "proxy": {"user_header": "Remote-User"},
            "throttle": {"per_account": 4},
        }
        shared = {"backend": relay.url, "redis": redis.url, "trusted_proxies": [HOST], "auth": auth}
        shared["users"] = ("ana", "ben", "cy", "dan", "eve", "root")
        (module_scratch / "groups").write_text(GROUPS)
        with (
            Gateway(module_scratch / "one", POLICY, **shared) as one,
            Gateway(module_scratch / "two", POLICY, **shared) as two,
        ):
            yield SimpleNamespace(one=one, two=two, both=(one, two), relay=relay, root=root)


def new_key(fleet, user, *options):
    made = run(fleet.one, "key", "create", "--user", user, *options, "--json")
    return SimpleNamespace(**json.loads(made))


def status(gateway, authorization, path="/team/a.txt", ip=HOME):
    headers = {"Authorization": authorization, "X-Forwarded-For": ip}
    return gateway.client().get(path, headers).status


def within_two_seconds(fleet, wanted, *credentials):
    """A request that is sent after the two seconds must get it, however slow the machine is."""
    deadline = time.monotonic() + 2

    def settled():
        is_late = time.monotonic() > deadline
        found = {status(gateway, each) for gateway in fleet.both for each in credentials}
        assert found == {wanted} or not is_late
        return found == {wanted}

    eventually(settled)


def test_a_key_is_narrowed_on_both_and_stops_when_revoked(fleet):
    key = new_key(fleet, "ana", "--path", "/team/plans", "--allow", "read", "--expires", "30d")
    for gateway, login in zip(
        fleet.both, [f"Bearer {key.secret}", basic("ana", key.secret)], strict=True
    ):
        client = gateway.client(headers={"Authorization": login})
        fleet.relay.clear()
        assert client.get("/team/plans/b.txt").text == "b"
        assert client.propfind("/").names == {"team"}
        assert client.propfind("/team/").names == client.get("/team/").names == {"plans"}
        assert client.get("/team/a.txt").status == 404
        assert client.copy("/team/plans/b.txt", "/team/b.txt").status == 403
        record = gateway.record(client.put("/team/plans/new.txt", "x"))
        assert (record["status"], record["reason"]) == (403, "key_scope")
        assert (record["user"], record["key"]) == ("ana", key.id)
        assert fleet.relay.writes == []
        assert key.secret not in str(fleet.relay.requests)
    run(fleet.two, "key", "revoke", key.id)
    within_two_seconds(fleet, 401, f"Bearer {key.secret}")
    for gateway in fleet.both:
        assert key.secret[-48:] not in gateway.stdout + gateway.stderr + str(gateway.records())


def test_a_key_has_its_users_denies_and_conditions(fleet):
    login = f"Bearer {new_key(fleet, 'ana', '--allow', 'all').secret}"
    assert status(fleet.two, login, "/team/pay.txt") == 404
    assert status(fleet.two, login, "/office/c.txt", HOME) == 200
    assert status(fleet.two, login, "/office/c.txt", ELSEWHERE) == 404
    assert fleet.two.client().put("/team/k.txt", "k", {"Authorization": login}).status == 201


def test_an_admins_key_is_narrowed_too(fleet):
    login = f"Bearer {new_key(fleet, 'root', '--path', '/office').secret}"
    assert (status(fleet.two, login, "/office/c.txt"), status(fleet.two, login)) == (200, 404)


def test_disabling_and_a_new_password_reach_both(fleet):
    old, key = basic("ben", password("ben")), f"Bearer {new_key(fleet, 'ben').secret}"
    within_two_seconds(fleet, 200, old, key)
    run(fleet.one, "user", "disable", "ben")
    within_two_seconds(fleet, 401, old, key)
    assert fleet.two.record(status=401, reason="account_disabled")["user"] == "ben"
    run(fleet.two, "user", "enable", "ben")
    within_two_seconds(fleet, 200, old, key)
    run(fleet.one, "user", "passwd", "ben", stdin="a new one\n")
    eventually(lambda: {status(gateway, old) for gateway in fleet.both} == {401})
    assert {status(gateway, basic("ben", "a new one")) for gateway in fleet.both} == {200}


def test_an_account_ends_on_both_with_its_open_connections(fleet):
    login, key = basic("dan", password("dan")), f"Bearer {new_key(fleet, 'dan').secret}"
    with (fleet.root / "team/large").open("wb") as large:
        large.truncate(2**27)
    assert "expires at 2099-01-31T00:00:00Z" in run(
        fleet.one, "user", "expire", "dan", "2099-01-31"
    )
    assert "dan   active  until 2099-01-31T00:00:00Z\n" in run(fleet.two, "user", "list")
    explain = "policy", "explain", "dan", "/team", "--time"
    assert "allowed" in run(fleet.two, *explain, "2099-01-30T23:59")
    assert "the account has expired" in run(fleet.two, *explain, "2099-01-31")
    assert "dan" not in run(fleet.two, "policy", "who-can", "/team", "--time", "2099-01-31")
    kept_alive, client = HTTPConnection(HOST, fleet.two.port), fleet.two.client("dan")

    def again():
        kept_alive.request("GET", "/team/a.txt", headers={"Authorization": login})
        with kept_alive.getresponse() as reply:
            return reply.read() and reply.status

    with (
        client.begin("GET", "/team/large") as download,
        client.begin("PUT", "/team/late", {"Content-Length": "8"}) as upload,
    ):
        upload.send(b"half")
        assert (again(), download.next_status()) == (200, 200)
        run(fleet.one, "user", "expire", "dan", "1s")
        for method in ("GET", "PUT"):
            cut = fleet.two.record(user="dan", method=method, reason="account_expired")
            assert "'dan' expired at" in cut["detail"]
        with pytest.raises((IncompleteRead, ConnectionError)):
            download.reply()
    assert not (fleet.root / "team/late").exists()
    (fleet.root / "team/large").unlink()
    assert again() == 401
    kept_alive.close()
    within_two_seconds(fleet, 401, login, key)
    assert "expired at" in run(fleet.one, "key", "create", "--user", "dan", status=2)
    run(fleet.two, "user", "expire", "dan", "never")
    within_two_seconds(fleet, 200, login, key)
    assert fleet.two.record(action="user_expire")["change"] == {"account": "dan", "expires": None}


def test_the_group_file_reaches_logins_and_keys_and_a_bad_one_lifts_no_deny(fleet):
    file, whole = fleet.one.folder.parent / "groups", "office: olga eve\ntemps: tina eve\n"
    logins = basic("eve", password("eve")), f"Bearer {new_key(fleet, 'eve').secret}"

    def reach():
        paths = "/office/c.txt", "/team/plans/b.txt"
        return {tuple(status(g, each, p) for p in paths) for g in fleet.both for each in logins}

    assert reach() == {(404, 200)}
    file.write_text(whole, encoding="utf-16")
    eventually(lambda: reach() == {(200, 404)})
    assert "the group file lists" in run(fleet.one, "policy", "explain", "eve", "/office")
    assert "olga" in run(fleet.one, "policy", "who-can", "/office")
    assert "all pass" in run(fleet.one, "policy", "test")
    for spoil, complaint in [
        (file.unlink, "cannot be read"),
        (file.touch, "is empty"),
        (lambda: file.write_text("office: eve\ntemps: eve\n"), "a test fails"),
    ]:
        spoil()
        eventually(lambda: all(complaint in g.stderr for g in fleet.both))  # noqa: B023
        assert reach() == {(200, 404)}
        assert complaint in run(fleet.one, "check", status=2)
    file.write_text("office: olga\n")
    eventually(lambda: reach() == {(404, 404)})
    assert "may be cut short" in fleet.one.stderr
    file.write_text(GROUPS)
    eventually(lambda: reach() == {(404, 200)})


def test_guesses_add_up_across_replicas_and_lock_nobody_out(fleet, redis):
    right = basic("cy", password("cy"))
    for n, gateway in enumerate(fleet.both * 2):
        assert status(gateway, basic("cy", f"guess-{n}"), ip=ELSEWHERE) == 401
    assert status(fleet.one, basic("guess-in-the-name", "cy"), ip=ELSEWHERE) == 401
    for gateway in fleet.both:
        assert status(gateway, right, ip=HOME) == 200
        reply = gateway.client("cy").get("/team/a.txt", {"X-Forwarded-For": ELSEWHERE})
        assert (reply.status, gateway.record(reply)["reason"]) == (429, "throttled")
        assert 0 < int(reply.headers["Retry-After"]) <= 300
        logs = gateway.stdout + gateway.stderr + str(gateway.records())
        assert not any(secret in logs for secret in ("guess-", password("cy"), right[6:]))
    written = b"".join(file.read_bytes() for file in redis.data.rglob("*") if file.is_file())
    assert b"guess-" not in written


def test_behind_a_login_proxy_a_dav_client_writes_and_another_site_does_not(fleet):
    client = fleet.one.client(headers={"Remote-User": "pat", "Remote_User": "root"})
    fleet.relay.clear()
    assert client.put("/team/p.txt", "no", {"Origin": "https://other.example"}).status == 403
    assert client.put("/team/p.txt", "yes").status == 201
    [write] = fleet.relay.writes
    assert write.body == b"yes"
    assert not any(name.lower().startswith("remote") for name in write.headers)
    assert client.get("/team/a.txt", {"Remote-User": "root"}).status == 401
