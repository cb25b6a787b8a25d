"""The gateway's logins at a backend: Digest, and the user's own password."""

import random
from base64 import b64encode

import pytest

from gateway.upstream.digest import Credentials, best_digest, parse_challenges
from tests.support.backends import serve
from tests.support.client import basic
from tests.support.gateway import OPEN_POLICY, Gateway, htpasswd, password
from tests.support.other_backends import LOGIN
from tests.support.peers import Relay, Scripted, response
from tests.support.site import run_site
from tests.support.trees import write_lines, write_tree

LARGE = random.Random(1).randbytes(3_000_000)


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
        ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ],
)
def test_the_example_of_rfc_7616(algorithm, expected):
    header = (
        f'Digest realm="http-auth@example.org", qop="auth, auth-int", algorithm={algorithm}, '
        'nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v"'
    )
    login, cnonce = (
        Credentials("Mufasa", "Circle of Life"),
        "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
    )
    answer = best_digest(parse_challenges([header])).answer(
        login, "GET", "/dir/index.html", 1, cnonce
    )
    assert f'response="{expected}"' in answer


@pytest.mark.parametrize(
    ("headers", "algorithm"),
    [
        (['Digest nonce="a", algorithm=MD5, Digest nonce="b", algorithm=SHA-256'], "SHA-256"),
        (["Negotiate", 'Digest realm="a, \\"b", nonce=n'], "MD5"),
        (['Digest nonce="a", qop="auth-int"'], None),
        (['Digest nonce="a", algorithm=ROT13'], None),
        (['Digest realm="no nonce"', "NTLM"], None),
    ],
)
def test_the_strongest_usable_challenge_is_chosen(headers, algorithm):
    chosen = best_digest(parse_challenges(headers))
    assert (chosen and chosen.algorithm) == algorithm


def test_digest_sends_an_upload_once_and_the_password_never(scratch):
    with run_site(scratch, "apache-digest", {"a.txt": b"a"}, OPEN_POLICY) as site:
        assert site.client("ana").put("/large.bin", LARGE).status == 201
        assert site.files()["large.bin"] == LARGE
        assert sum(len(request.body) for request in site.relay.received("PUT")) == len(LARGE)
        assert "login      Digest" in site.gateway.cli("doctor").stdout
        logins = [request.headers.get("Authorization", "Digest") for request in site.relay.requests]
        assert {login.split()[0] for login in logins} == {"Digest"}


@pytest.mark.parametrize(
    ("challenge", "detail"),
    [
        ('Digest realm="r", nonce="n"', "asks for Digest: check the mount's `login`"),
        ("NTLM", "the gateway speaks Basic and Digest"),
    ],
)
def test_a_refused_login_names_the_scheme(scratch, challenge, detail):
    login = {"user": "gateway", "password_file": write_lines(scratch / "password", "wrong")}
    with Scripted() as backend:
        backend.on("GET", "/a", response(401, "", {"WWW-Authenticate": challenge}))
        with Gateway(scratch, mounts=[{"path": "/", "backend": backend.url, "login": login}]) as it:
            reply = it.client("ana").get("/a")
            assert (reply.status, "WWW-Authenticate" in reply.headers) == (502, False)
            assert detail in it.record(reply)["detail"]


@pytest.mark.parametrize("kind", ["apache-users", "apache-digest"])
def test_a_mount_can_pass_on_the_users_own_password(scratch, kind):
    root = write_tree(scratch / "files", {"a.txt": b"a"})
    with serve(kind, root) as url, Relay(url) as relay:
        gateway = Gateway(scratch, mounts=[{"path": "/", "backend": relay.url, "pass_login": True}])
        gateway.write("users.htpasswd", htpasswd({LOGIN[0]: LOGIN[1], "ben": password("ben")}))
        with gateway:
            known = gateway.client(headers={"Authorization": basic(*LOGIN)})
            assert known.put("/b.txt", "b").status == 201
            assert known.propfind("/").names == {"a.txt", "b.txt"}

            refused = gateway.client("ben").get("/a.txt")
            assert (refused.status, gateway.record(refused)["reason"]) == (403, "backend_login")
            own = known.get("/a.txt")
            assert (own.text, own.headers["Cache-Control"]) == ("a", "private, no-store")

            relay.clear()
            guess = gateway.client(headers={"Authorization": basic(LOGIN[0], "a guess")})
            assert (guess.get("/a.txt").status, relay.received("GET")) == (401, [])
            assert LOGIN[1] not in f"{gateway.records()}{gateway.stderr}"


@pytest.mark.parametrize("digest_only", [False, True])
def test_a_backend_may_ask_for_digest_only_for_some_writes(scratch, digest_only):
    def put(request, connection):
        logged_in = request.headers.get("Authorization", "").startswith("Digest")
        if request.target == "/b" and not logged_in:
            connection.send(response(401, "", {"WWW-Authenticate": 'Digest realm="r", nonce="n"'}))
            return
        connection.send(b"HTTP/1.1 100 Continue\r\n\r\n" if "Expect" in request.headers else b"")
        if connection.read_body(request):
            connection.send(response(201))

    login = {"user": "gateway", "password_file": write_lines(scratch / "password", "secret")}
    with Scripted() as backend:
        backend.on("PUT", "/a", put)
        backend.on("PUT", "/b", put)
        mount = {"path": "/", "backend": backend.url, "login": login, "digest_only": digest_only}
        with Gateway(scratch, mounts=[mount]) as it:
            assert [it.client("ana").put(path, "new").status for path in ("/a", "/b")] == [201] * 2
    assert [bytes(each.body) for each in backend.received("PUT") if each.body] == [b"new"] * 2
    schemes = {each.headers.get("Authorization", "")[:5] for each in backend.requests}
    assert ("Basic" in schemes) != digest_only


def test_only_the_login_that_was_accepted_is_passed_on(scratch):
    def passed(headers):
        assert gateway.client(headers=headers).put("/a", "a").status == 201
        return backend.received("PUT")[-1].headers.get("Authorization")

    with Scripted() as backend:
        backend.on("PUT", "/a", response(201))
        gateway = Gateway(
            scratch,
            mounts=[{"path": "/", "backend": backend.url, "pass_login": True}],
            auth={"domains": ["CORP"], "proxy": {"user_header": "Remote-User"}},
            trusted_proxies=["127.0.0.1"],
        )
        gateway.write("users.htpasswd", htpasswd({"ana": "Ã©x"}))
        with gateway:
            from_windows = "Basic " + b64encode("CORP\\ana:Ã©x".encode("cp1252")).decode()
            assert passed({"Authorization": from_windows}) == basic("ana", "Ã©x")
            assert passed({"Remote-User": "eve", "Authorization": basic("ben", "a guess")}) is None
