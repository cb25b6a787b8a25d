"""Two gateway processes on one Redis, behind a trusted proxy, in front of nginx."""

import json
import time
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
"""


@pytest.fixture(scope="module")
def fleet(module_scratch, redis):
    root = write_tree(module_scratch / "files", FILES)
    with serve("nginx-dav", root) as url, Relay(url) as relay:
        auth = {
            "htpasswd": str(module_scratch / "one/users.htpasswd"),
            "proxy": {"user_header": "Remote-User"},
            "throttle": {"per_account": 4},
        }
        shared = {"backend": relay.url, "redis": redis.url, "trusted_proxies": [HOST], "auth": auth}
        shared["users"] = ("ana", "ben", "cy", "root")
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
    assert fleet.two.record(status=401, reason="account_disabled")
    run(fleet.two, "user", "enable", "ben")
    within_two_seconds(fleet, 200, old, key)
    run(fleet.one, "user", "passwd", "ben", stdin="a new one\n")
    eventually(lambda: {status(gateway, old) for gateway in fleet.both} == {401})
    assert {status(gateway, basic("ben", "a new one")) for gateway in fleet.both} == {200}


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
