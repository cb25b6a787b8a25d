"""The small requests that mounted drives and sync clients send.

The benchmark times them, and tests/e2e/test_round_trips.py holds what each may cost.
"""

import os
import random
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from tests.benchmarks.load import Request
from tests.benchmarks.rig import HIDDEN_SUFFIX, PASSWORD, USERS, policy
from tests.console.office import Api
from tests.identity.oidc.issuer import SECRET, SHARED, bearer
from tests.support.client import XML, Client, Reply, basic
from tests.support.trees import write_lines

CONTENT, UPLOAD = random.Random(1).randbytes(1024), random.Random(2).randbytes(4096)
PASSWORD_LOGIN = {"Authorization": basic(USERS[0], PASSWORD)}
ENTRIES = 50
# What davfs2 and rclone ask for, more or less.
QUESTION = (
    b'<?xml version="1.0" encoding="utf-8"?><propfind xmlns="DAV:"><prop><displayname/><getetag/>'
    b"<getcontentlength/><getlastmodified/><resourcetype/></prop></propfind>"
)
_DATE = 1_700_000_000
_TAG = f'"{_DATE:x}-{len(CONTENT):x}"'
# Without its listings, its WebDAV and its form of ETag, nothing tells that this is nginx.
UNKNOWN_SERVER = """location / { etag off; add_header ETag '"v1"'; }"""


class Work(NamedTuple):
    """`site` is the gateway that it goes to, and `is_right` is told whether the answer is ours."""

    name: str
    site: str
    mark: float
    request: Callable[[int], Request]
    status: int
    is_right: Callable[[Reply, bool], bool]
    login: str = "password"


def _file(number: int, folder: str = "files") -> str:
    return f"/data/{folder}/file{number}.bin"


def _get(method="GET", folder="files", **headers):
    return lambda number: Request(method, _file(number, folder), headers)


def _put(folder):
    return lambda number: Request("PUT", _file(number, folder), {}, UPLOAD)


def _propfind(depth, target):
    return lambda number: Request("PROPFIND", target(number), {"Depth": depth, **XML}, QUESTION)


def _is(body):
    return lambda reply, _: reply.body == body


def _lists_itself(reply, _):
    return reply.hrefs == [reply.target] and b">1024<" in reply.body


def _lists_entries(reply, ours):
    hidden = [name for name in reply.names if name.endswith(HIDDEN_SUFFIX)]
    return (len(reply.names) - len(hidden), len(hidden)) == (ENTRIES - 5, 0 if ours else 5)


WORKS = (
    Work("GET by password", "plain", 1, _get(), 200, _is(CONTENT)),
    Work("GET by key", "plain", 1, _get(), 200, _is(CONTENT), "key"),
    Work("GET by JWT", "plain", 1, _get(), 200, _is(CONTENT), "jwt"),
    Work("GET answered 206", "plain", 1, _get(Range="bytes=1-512"), 206, _is(CONTENT[1:513])),
    Work("GET answered 304", "plain", 1, _get(**{"If-None-Match": _TAG}), 304, _is(b"")),
    Work("HEAD", "plain", 1, _get("HEAD"), 200, _is(b"")),
    Work("PROPFIND of one file", "plain", 0.8, _propfind(0, _file), 207, _lists_itself),
    Work(
        "PROPFIND of 50 entries, filtered",
        "plain",
        0.6,
        _propfind(1, lambda number: f"/data/folders/{number}/"),
        207,
        _lists_entries,
    ),
    Work("PUT of 4 KiB", "plain", 0.7, _put("saved"), 204, _is(b"")),
    Work("GET on an unknown server", "unknown", 0.9, _get(), 200, _is(CONTENT)),
    Work("GET with owners", "owners", 0.6, _get(folder="own"), 200, _is(CONTENT)),
    Work("PUT with owners", "owners", 0.3, _put("own-saved"), 204, _is(b"")),
    Work("GET over TLS", "tls", 0.9, _get(), 200, _is(CONTENT)),
)


def write_files(root: Path, count: int) -> None:
    """No two entries of a listing have the same name, size or date."""
    chance = random.Random(3)
    files = {_file(n, folder): CONTENT for n in range(count) for folder in ("files", "saved")}
    dates = dict.fromkeys(files, _DATE)
    for n in range(count):
        for entry in range(ENTRIES):
            name = f"/data/folders/{n}/report-{n}-{entry}{'.txt' if entry % 10 else HIDDEN_SUFFIX}"
            files[name], dates[name] = bytes(chance.randrange(200)), chance.randrange(_DATE)
    for name, content in files.items():
        (file := root / name[1:]).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
        os.utime(file, (dates[name], dates[name]))


def settings_of(site: str, folder: Path) -> dict:
    """For `Gateway`. With owners, every verdict on these files hangs on whose they are."""
    rules = policy()
    if site == "owners":
        private = {"who": "everyone", "except": "owner", "when": {"visibility": "private"}}
        rules["rules"] += [
            {"path": "/data", "deny": "all", **private},
            {"path": "/data", "who": "everyone", "except": "owner", "deny": ["modify", "delete"]},
        ]
    jwt = SHARED | {"secret_env": None, "secret_file": write_lines(folder / "jwt.secret", SECRET)}
    jwt = {key: value for key, value in jwt.items() if value} | {"name_prefix": "jwt-"}
    return {"policy": rules, "auth": {"jwt": jwt}}


def prepare(site: str, client: Client, root: Path, count: int) -> dict[str, dict]:
    """Returns each login's header."""
    if site == "owners":
        for folder, mark in (("own", "private"), ("own-saved", None)):
            assert client.mkcol(f"/data/{folder}/").status == 201
            for n in range(count):
                assert client.put(_file(n, folder), CONTENT, {"X-Visibility": mark}).status == 201
                os.utime(root / _file(n, folder)[1:], (_DATE, _DATE))
    key = Api(client).make("keys", {})["secret"]
    return {
        "password": PASSWORD_LOGIN,
        "key": {"Authorization": basic(USERS[0], key)},
        "jwt": {"Authorization": bearer()},
    }


def store_reads(info: bytes) -> int:
    """From Redis's INFO: how often it has read from a client, which is once for a round trip."""
    return int(re.search(rb"total_reads_processed:(\d+)", info)[1])
