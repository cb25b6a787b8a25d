"""No page or answer tells a non-admin of a path that is hidden from them."""

import re
from urllib.parse import urlencode

import pytest

from tests.console.office import BROWSER, ROOT, Api, submit
from tests.support.site import run_site

PAIRS = [
    ("/projects/canary-hr", "/projects/absent-hr"),
    ("/projects/canary-hr/canary-pay.txt", "/projects/absent-hr/absent-pay.txt"),
    ("/projects/launch/canary-deal", "/projects/launch/absent-deal"),
    ("/canary-archive", "/absent-archive"),
]


def plain(reply):
    """The answer without what differs by chance, or was typed by the caller."""
    return re.sub(r"nonce(-|=\")[\w-]+|canary|absent", "", str(reply.anonymised))


@pytest.mark.parametrize(("hidden", "missing"), PAIRS)
def test_a_hidden_path_is_answered_as_a_missing_one(site, api, hidden, missing):
    ben, browser = api("ben"), site.client("ben", BROWSER)

    def answers(path):
        for route in ("explain", "who-can", "rules", "visibility"):
            yield ben.call("GET", route, path=path)
        yield ben.call("PUT", "visibility", {"path": path, "visibility": "unset"})
        yield browser.get(path)
        yield browser.get(f"{ROOT}/sharing?{urlencode({'path': path})}")
        yield submit(browser, "keys", do="link", path=path)
        yield submit(browser, "sharing", do="mark", path=path, visibility="unset")
        yield submit(
            browser, "sharing", do="grant", path=path, kind="user", name="cy", allow="read"
        )

    for one, other in zip(answers(hidden), answers(missing), strict=True):
        assert one.status in (403, 404), one
        assert plain(one) == plain(other)


def test_nothing_that_a_manager_can_open_names_what_is_hidden(site, api):
    for rule in [
        {"path": "/projects/launch/canary-deal", "who": "root", "allow": "read"},
        {"path": "/projects/launch/canary-*", "who": "cy", "deny": "all"},
        {"path": "/projects/launch", "who": "cy", "allow": "read", "unless": {"uri": "canary"}},
        {"path": "/projects/canary-hr", "who": "ben", "deny": "all"},
    ]:
        api("root").make("rules", rule)
    api("ana").make("keys", {"paths": "/projects/canary-hr", "link": True})
    targets = ["", "keys", "connect", "sharing", "api/me", "api/rules", "api/keys"]
    targets += [
        f"{route}?path={path}"
        for route in ("sharing", "api/explain", "api/who-can", "api/rules", "api/visibility")
        for path in ("/projects/launch", "/projects/launch/press")
    ]
    for target in targets:
        reply = site.client("ben").get(f"{ROOT}/{target}")
        assert reply.status == 200, reply
        assert b"canary" not in reply.whole, reply
    assert b"canary" in site.client("root").get(f"{ROOT}/sharing?path=/projects/launch").body


def test_a_name_that_the_backend_takes_for_a_hidden_one_is_missing(scratch):
    policy = """
version: 1
rules:
  - {path: /, who: ben, allow: read}
  - {path: /secret, who: ben, deny: all}
"""
    mounts = [{"path": "/", "names": "windows"}]
    files = {"secret./a": "", "open/a": ""}  # as Windows would answer for `secret`
    with run_site(scratch, "nginx-dav", files, policy, mounts=mounts) as site:
        ben = Api(site.client("ben"))
        assert ben.call("GET", "explain", path="/secret.").status == 404
        assert site.relay.received("PROPFIND") == []
        assert ben.get("explain", path="/open")["visible"]
