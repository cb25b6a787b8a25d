"""Habits of clients that other gateways have tripped over, beyond tests/e2e's whole sequences."""

import signal
import time

import jwt
import pytest

from tests.support.client import basic, lock_token
from tests.support.gateway import Gateway, htpasswd, password
from tests.support.processes import eventually
from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /docs, who: [ana, cy], allow: [read, write]}
  - {path: /docs/secret.txt, who: everyone, deny: all}
  - {path: /box, who: ben, allow: create}
  - {path: /public, who: everyone, allow: read}
  - {path: /public/staff.txt, who: anonymous, deny: all}
  - {path: "/home/{user}", who: authenticated, allow: [read, write]}
"""
FILES = {
    "docs/secret.txt": b"secret",
    "box/": None,
    "public/notice.txt": b"notice",
    "public/staff.txt": b"secret",
    "home/ana/diary.txt": b"secret",
}
SECRET = "a secret that signs this module's tokens"
PASSWORDS = {"ana": password("ana"), "ben": password("ben"), "zoë": "déjà vu"}
JWT = {"secret_env": "SECRET", "algorithms": "HS256", "issuer": "tests", "audience": "files"}


@pytest.fixture(scope="module")
def site(module_scratch):
    settings = {"auth": {"jwt": JWT, "domains": "CORP"}, "env": {"SECRET": SECRET}}
    settings["create_homes"] = False  # so that a refused stranger causes no request at all
    with run_site(module_scratch, "wsgidav", FILES, POLICY, **settings) as site:
        set_users(site, PASSWORDS)
        yield site


@pytest.fixture(scope="module")
def replica(site, module_scratch):
    """It shares the first gateway's store, and has both anonymous switches the other way."""
    settings = {"anonymous_options": False, "anonymous_propfind": True}
    settings |= {"backend": site.relay.url, "state_dir": site.gateway.folder / "state"}
    with Gateway(module_scratch / "replica", POLICY, **settings) as replica:
        yield replica


def status(site, name, secret, encoding="utf-8"):
    login = {"Authorization": basic(name, secret, encoding)}
    return site.client(None, login).get("/public/notice.txt").status


def set_users(site, passwords):
    site.gateway.write("users.htpasswd", htpasswd(passwords))
    last = [*passwords.items()][-1]
    site.gateway.process.send_signal(signal.SIGHUP)
    eventually(lambda: status(site, *last) == 200, "the new password file")


def bearer(site, name):
    claims = {"sub": name, "iss": "tests", "aud": "files", "exp": time.time() + 600}
    return site.client(None, {"Authorization": f"Bearer {jwt.encode(claims, SECRET)}"})


def test_a_client_that_sends_its_whole_body_first_can_read_the_challenge(site):
    body = bytes(range(256)) * 2**14  # more than socket buffers hold
    refused = site.client().put("/docs/eager.bin", body)
    assert (refused.status, refused.headers["WWW-Authenticate"][:6]) == (401, "Basic ")
    assert "docs/eager.bin" not in site.files()
    assert site.client("ana").put("/docs/eager.bin", body).status == 201
    assert site.files()["docs/eager.bin"] == body


def test_an_empty_bearer_is_no_failed_login(site):
    """Office sends one with every probe, which must not get its user throttled."""
    office = site.client(None, {"Authorization": "Bearer"})
    assert {office.request("HEAD", "/docs/a.docx").status for _ in range(150)} == {401}
    assert office.get("/public/notice.txt").status == 200
    assert status(site, "ben", password("ben")) == 200


def test_a_domain_may_be_followed_by_two_backslashes(site):
    reply = site.client(None, {"Authorization": basic("corp\\\\ana", password("ana"))}).get(
        "/docs/"
    )
    assert (reply.status, site.gateway.record(reply)["user"]) == (200, "ana")


def test_a_login_may_be_in_utf8_which_is_asked_for_or_in_latin1_as_windows_sends_it(site):
    assert 'charset="UTF-8"' in site.client().get("/docs/").headers["WWW-Authenticate"]
    assert [status(site, "zoë", "déjà vu", each) for each in ("utf-8", "latin-1")] == [200, 200]


def test_options_and_propfind_without_a_login_can_be_switched(site, replica):
    def statuses(anyone):
        return anyone.request("OPTIONS", "/").status, anyone.propfind("/public/").status

    assert statuses(site.client()) == (200, 401)
    assert statuses(replica.client()) == (401, 207)
    assert replica.client().propfind("/public/").names == {"notice.txt"}


def test_an_upload_to_a_drop_box_may_change_replica_and_start_again(site, replica):
    """Explorer sometimes deletes its empty file before it sends the real one."""
    one, other, path = site.client("ben"), replica.client("ben"), "/box/report.txt"
    assert one.put(path, "").status == 201
    assert other.delete(path).status == 204
    assert other.put(path, "").status == 201
    lock = one.lock(path)
    assert one.put(path, "the report", {"If": f"({lock_token(lock)})"}).status == 204
    assert other.unlock(path, lock).status == 204
    assert (one.get(path).status, other.get(path).status) == (403, 403)
    assert site.files()["box/report.txt"] == b"the report"


def test_finder_may_write_its_own_files_where_they_are_not_shown(site):
    """A refusal would end the whole copy with error -36."""
    ana = site.client("ana")
    for name in (".DS_Store", "._copied.txt"):
        assert ana.propfind(f"/docs/{name}", depth=0).status == 404
        assert ana.put(f"/docs/{name}", "first").status == 201
        assert ana.put(f"/docs/{name}", "second").status == 204
    assert ".DS_Store" not in ana.propfind("/docs/").names
    assert "DS_Store" not in site.gateway.stderr


def test_a_query_takes_no_part_in_the_decision(site):
    assert site.client().get("/docs/secret.txt?/../../public/notice.txt").status == 401
    assert site.client().get("/public/notice.txt?/../../docs/secret.txt").body == b"notice"


def test_another_letter_case_does_not_widen_a_grant(site):
    site.relay.clear()
    assert site.client("ana").put("/DOCS/new.txt", "x").status == 403
    assert bearer(site, "DEE").get("/home/dee/diary.txt").status == 404
    assert site.relay.requests == []


@pytest.mark.parametrize(
    "name", ["..", ".", "*", "**", "a?a", "{user}", "x/../ana", "ana/", "%61na"]
)
def test_no_user_name_reaches_another_home(site, name):
    site.relay.clear()
    stranger = bearer(site, name)
    assert stranger.get("/home/ana/diary.txt").status in (401, 404)
    assert stranger.put("/home/new.txt", "x").status in (401, 403)
    assert site.relay.requests == []


def test_a_login_that_ends_does_not_cut_the_upload_that_it_began(site):
    set_users(site, PASSWORDS | {"cy": password("cy")})
    headers = {"Content-Length": 10, "Expect": "100-continue"}
    with site.client("cy").begin("PUT", "/docs/long.txt", headers) as upload:
        assert upload.next_status() == 100
        upload.send(b"begun")
        set_users(site, PASSWORDS)
        eventually(lambda: status(site, "cy", password("cy")) != 200, "the login to end")
        upload.send(b"ended")
        assert upload.reply().status == 201
    assert site.files()["docs/long.txt"] == b"begunended"
