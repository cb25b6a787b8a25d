"""Login, decision, filter and audit record, in front of the three commonest WebDAV servers."""

import os
import time

import jwt
import pytest

from tests.support.client import basic
from tests.support.site import run_site

POLICY = """
version: 1
groups:
  staff: [ana, ben]
rules:
  - {id: staff-edit, path: /team, who: group:staff, allow: [read, write]}
  - {id: hr-closed, path: /team/hr, who: everyone, deny: all}
  - {path: /team/hr, who: ana, allow: read}
  - {path: /team/ben.txt, who: ana, deny: all}
  - {path: /library, who: group:staff, allow: read}
  - {path: /public, who: everyone, allow: read}
"""
DATA = bytes(range(256)) * 40
FILES = {
    "team/plan.txt": b"plan",
    "team/ben.txt": b"ben's",
    "team/data.bin": DATA,
    "team/hr/pay.txt": b"pay",
    "library/book.txt": b"book",
    "public/notice.txt": b"notice",
    "unruled/note.txt": b"note",
}
SECRET = "a secret that signs this module's tokens"
JWT = {
    "secret_env": "TOKEN_SECRET",
    "algorithms": ["HS256"],
    "issuer": "tests",
    "audience": "files",
    "groups_claim": "groups",
}


@pytest.fixture(scope="module", params=["apache-dav", "nginx-dav", "wsgidav"])
def shared_site(request, module_scratch):
    settings = {"auth": {"jwt": JWT}, "env": {"TOKEN_SECRET": SECRET}}
    with run_site(module_scratch, request.param, FILES, POLICY, **settings) as site:
        yield site


@pytest.mark.parametrize("listing", ["propfind", "get"])
def test_two_users_see_one_folder_differently(site, listing):
    ana, ben = (getattr(site.client(user), listing)("/team/") for user in ("ana", "ben"))
    assert ana.names == {"plan.txt", "data.bin", "hr"}
    assert ben.names == {"plan.txt", "data.bin", "ben.txt"}
    assert site.gateway.record(ana)["hidden"] == site.gateway.record(ben)["hidden"] == 1


@pytest.mark.parametrize(
    ("user", "method", "target", "destination", "status"),
    [
        (None, "GET", "/team/plan.txt", None, 401),
        (None, "PUT", "/public/new.txt", None, 401),
        ("ben", "GET", "/team/hr/pay.txt", None, 404),
        ("ben", "HEAD", "/team/hr/pay.txt", None, 404),
        ("ben", "PROPFIND", "/team/hr/", None, 404),
        ("ben", "GET", "/unruled/note.txt", None, 404),
        ("ben", "PUT", "/team/hr/pay.txt", None, 403),
        ("ben", "PUT", "/library/new.txt", None, 403),
        ("ben", "DELETE", "/library/book.txt", None, 403),
        ("ben", "MKCOL", "/team/hr/new/", None, 403),
        ("ben", "LOCK", "/library/book.txt", None, 403),
        ("ben", "PROPPATCH", "/library/book.txt", None, 403),
        ("ben", "COPY", "/team/plan.txt", "/library/plan.txt", 403),
        ("ben", "MOVE", "/library/book.txt", "/team/book.txt", 403),
        ("ben", "POST", "/team/plan.txt", None, 405),
        ("ben", "TRACE", "/team/plan.txt", None, 405),
    ],
)
def test_a_refused_request_never_reaches_the_backend(
    site, user, method, target, destination, status
):
    reply = site.client(user).request(method, target, {"Destination": destination})
    assert reply.status == status
    assert site.relay.requests == []
    assert site.gateway.record(reply)["decision"] == "deny"


def test_a_refusal_comes_before_100_continue(site):
    headers = {"Content-Length": 10**9, "Expect": "100-continue"}
    with site.client("ben").begin("PUT", "/library/new.bin", headers) as upload:
        assert upload.next_status() == 403


def test_an_allowed_upload_is_invited_with_100_continue(site):
    headers = {"Content-Length": 4, "Expect": "100-continue"}
    with site.client("ben").begin("PUT", "/team/invited.txt", headers) as upload:
        assert upload.next_status() == 100
        upload.send(b"body")
        assert upload.reply().status == 201
    assert site.files()["team/invited.txt"] == b"body"


def test_a_wrong_password_is_never_anonymous(site):
    assert site.client().get("/public/notice.txt").body == b"notice"
    reply = site.client().get("/public/notice.txt", {"Authorization": basic("ana", "wrong")})
    assert reply.status == 401
    assert reply.headers["WWW-Authenticate"].startswith("Basic ")


def test_a_token_brings_its_groups(site):
    def listing(groups):
        claims = {"sub": "cy", "iss": "tests", "aud": "files", "exp": time.time() + 600}
        token = jwt.encode(claims | {"groups": groups}, SECRET)
        return site.client(headers={"Authorization": f"Bearer {token}"}).propfind("/")

    assert listing(["staff"]).names == {"team", "library", "public"}
    assert listing([]).names == {"public"}


def test_anonymous_propfind_is_challenged_where_a_login_shows_more(site):
    """davfs2 never sends its password if the first request works without it."""
    reply = site.client().propfind("/")
    assert reply.status == 401
    assert reply.headers["WWW-Authenticate"].startswith("Basic ")


def test_files_keep_their_bytes_validators_and_ranges(site):
    ana = site.client("ana")
    direct, reply = site.direct.get("/team/data.bin"), ana.get("/team/data.bin")
    assert reply.body == DATA
    for name in ("Content-Length", "Content-Type", "Last-Modified"):
        assert reply.headers[name] == direct.headers[name]
    etag = reply.headers["ETag"]
    # Apache's ETag is weak for the first second of a file's life.
    assert etag.removeprefix("W/") == direct.headers["ETag"].removeprefix("W/")

    part = ana.get("/team/data.bin", {"Range": "bytes=100-199"})
    assert (part.status, part.body) == (206, DATA[100:200])
    assert part.headers["Content-Range"] == f"bytes 100-199/{len(DATA)}"
    assert ana.get("/team/data.bin", {"If-None-Match": etag}).status == 304
    assert ana.request("HEAD", "/team/data.bin").headers["Content-Length"] == str(len(DATA))


def test_a_conditional_save_works_after_a_download_that_accepts_gzip(site):
    os.utime(site.root / "team/plan.txt", (1e9, 1e9))  # Apache's ETag is weak for a second
    ana = site.client("ana")
    download = ana.get("/team/plan.txt", {"Accept-Encoding": "gzip"})
    assert (download.body, download.headers["Content-Encoding"]) == (b"plan", None)
    etag = download.headers["ETag"]
    assert ana.put("/team/plan.txt", "saved", {"If-Match": etag}).status == 204
    assert site.relay.received("PUT")[0].headers["If-Match"] == etag


def test_the_audit_record_says_who_did_what_and_why(site):
    ben = site.client("ben", {"User-Agent": "a client"})
    upload = site.gateway.record(ben.put("/team/audited.txt", "12345"))
    expected = {
        "user": "ben",
        "client_ip": "127.0.0.1",
        "user_agent": "a client",
        "method": "PUT",
        "path": "/team/audited.txt",
        "decision": "allow",
        "rule": "staff-edit",
        "mount": "/",
        "status": 201,
        "bytes_in": 5,
    }
    assert {field: upload[field] for field in expected} == expected
    refusal = site.gateway.record(ben.get("/team/hr/pay.txt"))
    assert (refusal["reason"], refusal["rule"]) == ("deny_rule", "hr-closed")
    assert site.gateway.record(ben.get("/team/data.bin"))["bytes_out"] == len(DATA)

    logs = (site.gateway.folder / "audit.jsonl").read_text() + site.gateway.stderr
    assert "ben-password" not in logs
    assert basic("ben", "ben-password").split()[1] not in logs
