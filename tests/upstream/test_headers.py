import pytest
from multidict import CIMultiDict, CIMultiDictProxy

from gateway.upstream.headers import RequestHeaders, response_headers
from tests.support.gateway import Gateway
from tests.support.peers import response


def sent(*pairs, listing=False):
    return RequestHeaders(["X_Who"]).lines(CIMultiDictProxy(CIMultiDict(pairs)), listing)


@pytest.mark.parametrize(
    "name",
    [
        *("Authorization", "Cookie", "Proxy-Authorization", "X-Folder-Password", "TE", "Upgrade"),
        *("Forwarded", "X-Forwarded-User", "X_Forwarded_User", "X.Forwarded.For", "X-Real-IP"),
        *("Remote-User", "X-Remote-Groups", "X-Auth-Request-Email", "True-Client-IP", "x-who"),
        *("X-HTTP-Method-Override", "X-Original-URL", "X-Rewrite-URL", "Destination", "Host"),
    ],
)
def test_credentials_claims_and_overrides_are_held_back(name):
    assert sent((name, "x"), ("Translate", "f")) == "Translate: f\r\n"


@pytest.mark.parametrize("name", ["x-amz-copy-source", "X-Copy-From", "Invented-Tomorrow"])
def test_a_header_that_is_on_no_list_is_held_back(name):
    assert sent((name, "/secret")) == ""


@pytest.mark.parametrize(
    "name",
    [
        *("Range", "If-Range", "If-Match", "Content-Type", "Lock-Token", "Timeout", "User-Agent"),
        *("X-OC-Mtime", "OC-Checksum", "Content-MD5", "Want-Digest", "Translate", "Brief"),
        *("X-Office-Major-Version", "X-Apple-Realm-Support"),
    ],
)
def test_what_real_clients_use_passes(name):
    assert sent((name, "x")) == f"{name}: x\r\n"


def test_a_mount_adds_to_the_list_but_cannot_add_what_is_private():
    headers = CIMultiDictProxy(CIMultiDict({"x-tenant": "1", "X-Who": "2", "X-Other": "3"}))
    assert RequestHeaders(["X-Who"], ["X-Tenant", "X-Who"]).lines(headers) == "x-tenant: 1\r\n"


def test_repeats_survive_and_what_connection_names_does_not():
    pairs = ("Prefer", "1"), ("Brief", "t"), ("Prefer", "3"), ("Connection", "close, brief")
    assert sent(*pairs) == "Prefer: 1\r\nPrefer: 3\r\n"


def test_a_listing_is_asked_for_whole():
    pairs = ("Range", "bytes=0-1"), ("If-None-Match", "*"), ("Accept", "application/json")
    assert sent(*pairs, listing=True) == "Accept: application/json\r\n"
    assert sent(*pairs).count("\r\n") == 3


def test_an_answer_loses_the_backends_session_and_any_shared_caching():
    headers = CIMultiDict(
        [
            *(("DAV", "1"), ("Set-Cookie", "s=1"), ("DAV", "2"), ("X-Accel-Redirect", "/secret")),
            ("Cache-Control", "public, max-age=60, s-maxage=600"),
        ]
    )
    kept = [("DAV", "1"), ("DAV", "2"), ("Cache-Control", "private, no-cache")]
    assert list(response_headers(headers).items()) == kept


@pytest.mark.parametrize(
    ("sent", "more"),
    [
        ([], ""),
        ([("Cache-Control", "max-age=31536000, immutable, stale-if-error=600")], ""),
        ([("Cache-Control", 'private="a, b", no-cache="c", stale-while-revalidate=9')], ""),
        ([("Cache-Control", "public"), ("cache-control", "No-Store")], ", no-store"),
        ([("Cache-Control", "max-age=9,no-transform")], ", no-transform"),
        ([("Expires", "Thu, 31 Dec 2037 23:55:55 GMT")], ""),
        ([("CDN-Cache-Control", "max-age=9"), ("Cloudflare-CDN-Cache-Control", "max-age=9")], ""),
        ([("Surrogate-Control", "max-age=9"), ("Edge-Control", "cache-maxage=9")], ""),
    ],
)
def test_no_cache_may_reuse_an_answer_without_asking(sent, more):
    kept = response_headers(CIMultiDict(sent))
    assert list(kept.values()) == ["private, no-cache" + more]


def test_a_file_that_may_differ_by_user_is_not_stored_and_still_not_transformed(scratch, backend):
    sent = {"Cache-Control": "max-age=9, no-transform", "ETag": '"1"'}
    backend.on("GET", "/a.txt", response(200, "a", sent))
    mounts = [{"path": "/", "backend": backend.url, "dialect": "nginx", "user_header": "X-User"}]
    with Gateway(scratch, mounts=mounts) as gateway:
        reply = gateway.client("ana").get("/a.txt")
    assert reply.headers["Cache-Control"] == "private, no-store, no-transform"
