"""litmus passes whole through the gateway, with default settings, whatever it passes directly."""

import re
import socket
import subprocess
from contextlib import suppress

import pytest

from tests.support.backends import ALL_DAV_KINDS, as_parameters
from tests.support.gateway import password
from tests.support.other_backends import LOGIN, LOGINS, PREFIX
from tests.support.peers import Relay
from tests.support.programs import require
from tests.support.site import run_site

# The pattern could match anywhere, so no listing or folder operation is proved safe in advance.
POLICY = """
version: 1
rules:
  - {path: /public/dav, who: ana, allow: [read, write]}
  - {path: /public/dav/hidden, who: everyone, deny: all}
  - {path: "/**/*.key", who: everyone, deny: all}
"""
FILES = {"store/hidden/a.txt": b"hidden"}
MOUNT = {"path": "/public/dav", "backend": "/store/"}
# What litmus 0.13 passes directly on Debian 12, so that two empty runs cannot agree.
DIRECT = {"lighttpd-dav": 90, "rclone-dav": 72, "nginx-dav": 41, "sabre": 77, "sabre-nginx": 77}
DIRECT |= {"apache-svn": 61, "go-dav": 73, "copyparty": 52}
SLOW = ("wsgidav", "rclone-dav", "apache-digest", "apache-users")


def litmus(url, folder, *login) -> tuple[set[str], str]:
    """The tests that pass, as `suite.number.name`, and the whole report."""
    command = [require("litmus"), "--keep-going", url, *login]
    report = subprocess.run(command, cwd=folder, capture_output=True).stdout.decode("latin-1")
    passed = set()
    for suite, text in re.findall(r"-> running `(\w+)':(.*?)<- summary", report, re.DOTALL):
        # A warning puts the verdict on a line of its own.
        for number, name, verdict in re.findall(
            r"\r ?(\d+)\. (\w+)\.* (?:WARNING.*?\.\.+ )?(pass|FAIL|SKIPPED|XFAIL)", text, re.DOTALL
        ):
            if verdict == "pass":
                passed.add(f"{suite}.{number}.{name}")
    assert len(passed) == sum(map(int, re.findall(r"tests run: (\d+) passed", report))), report
    return passed, report


@pytest.mark.parametrize("kind", as_parameters(ALL_DAV_KINDS, SLOW))
def test_litmus(kind, scratch):
    with run_site(scratch / "direct", kind, FILES, POLICY) as site:
        url = f"{site.direct.url}{PREFIX.get(kind, '')}/store/"
        direct, _ = litmus(url, scratch, *(LOGIN if kind in LOGINS else ()))
    with run_site(scratch, kind, FILES, POLICY, mounts=[MOUNT]) as site:
        assert site.client("ana").get("/public/dav/hidden/a.txt").status == 404
        through, report = litmus(f"{site.gateway.url}/public/dav/", scratch, "ana", password("ana"))
    print(f"litmus on {kind}: {len(direct)} directly, {len(through)} through the gateway")
    assert len(direct) >= DIRECT.get(kind, 104)
    assert len(through) == 104, report


@pytest.mark.parametrize("kind", as_parameters(ALL_DAV_KINDS, set(ALL_DAV_KINDS) - {"nginx-dav"}))
def test_litmus_under_a_root_and_a_sub_path(kind, scratch):
    policy = POLICY + """roots: [{who: ana, path: "/public/dav/{user}"}]\n"""
    files = FILES | {"store/ana/": None}
    with run_site(scratch, kind, files, policy, mounts=[MOUNT], base_path="/my/files") as site:
        through, report = litmus(f"{site.gateway.url}/my/files/", scratch, "ana", password("ana"))
        folders = {re.search("/store/([^/]*)", w.target)[1] for w in site.relay.received("PUT")}
    assert folders - {".davgate-trash"} == {"ana"}
    assert len(through) == 104, report


class Disguising(Relay):
    """Changes what the gateway knows a server by, and keeps every length."""

    @staticmethod
    def _pass_back(backend, client):
        with suppress(OSError):
            while data := backend.recv(65536):
                data = re.sub(rb"(?m)^Server: \w", b"Server: x", data)
                client.sendall(re.sub(rb'(<D:multistatus) (xmlns:D="DAV:")', rb"\1\t\2", data))
        with suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)


@pytest.mark.interop
@pytest.mark.parametrize("kind", ["nginx-dav", "rclone-dav", "lighttpd-dav", "go-dav", "copyparty"])
def test_litmus_on_a_server_that_is_on_no_list(kind, scratch):
    with run_site(scratch, kind, FILES, POLICY, mounts=[MOUNT], relay=Disguising) as site:
        assert '"dialect": "unknown"' in site.gateway.cli("doctor", "--json").stdout
        through, report = litmus(f"{site.gateway.url}/public/dav/", scratch, "ana", password("ana"))
    assert len(through) == 104, report
