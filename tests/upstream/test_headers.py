import pytest
from multidict import CIMultiDict, CIMultiDictProxy

from gateway.upstream.headers import RequestHeaders, response_headers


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


def test_repeats_survive_and_what_connection_names_does_not():
    pairs = ("X-A", "1"), ("X-B", "2"), ("X-A", "3"), ("Connection", "close, x-b")
    assert sent(*pairs) == "X-A: 1\r\nX-A: 3\r\n"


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
    kept = [("DAV", "1"), ("DAV", "2"), ("Cache-Control", "private, max-age=60")]
    assert list(response_headers(headers).items()) == kept
