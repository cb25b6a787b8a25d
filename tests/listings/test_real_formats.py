"""Every format, as the real servers write it."""

import asyncio
import gzip
import random
import re
from types import SimpleNamespace

import pytest

from gateway.listings import multistatus
from gateway.listings.elements import Entry
from gateway.upstream.reading import read_whole
from tests.listings.captures import HIDDEN, SHOWN, capture
from tests.listings.invariants import (
    check_index,
    check_multistatus,
    decode,
    filter_index,
    filter_xml,
    listed,
    meaning,
    pieces,
    unless_refused,
)
from tests.support import backends
from tests.support.client import Client
from tests.support.trees import write_tree

FORMATS = {
    ("nginx-dav", "GET"): "nginx",
    ("nginx-json", "GET"): "nginx-json",
    ("nginx-xml", "GET"): "nginx-xml",
    ("nginx-fancy", "GET"): "nginx-fancyindex",
    ("apache-dav", "GET"): "apache-pre",
    ("apache-table", "GET"): "apache-table",
    ("apache-plain", "GET"): "apache-list",
    ("lighttpd-dav", "GET"): "lighttpd",
    ("caddy-browse", "GET"): "caddy",
    ("caddy-browse", "JSON"): "caddy-json",
    ("rclone-dav", "GET"): "rclone",
    ("rclone-http", "GET"): "rclone",
    ("wsgidav", "GET"): "wsgidav",
    ("python-http", "GET"): "python",
}
NAMES = sorted(name.removesuffix("/") for name in SHOWN)
EVERY_NAME = sorted(name.removesuffix("/") for name in SHOWN + HIDDEN)


@pytest.fixture(scope="module")
def answers(module_scratch):
    return {kind: capture(kind, module_scratch) for kind in {kind for kind, _ in FORMATS}}


@pytest.fixture(params=FORMATS, ids=" ".join)
def server(request, answers):
    kind, way = request.param
    replies = {state: answers[kind][f"{state} {way}"] for state in ("empty", "shown", "all")}
    return SimpleNamespace(
        kind=kind,
        format=FORMATS[kind, way],
        media_type=replies["all"].headers.get_content_type(),
        awkward=answers[kind][f"awkward {way}"],
        **{state: reply.body for state, reply in replies.items()},
    )


def test_each_name_is_read_exactly(server):
    index, _ = filter_index(server.all, server.media_type)
    assert index.format == server.format
    assert sorted(index.names) == EVERY_NAME
    folders = {name for name, folder in zip(index.names, index.folders, strict=True) if folder}
    assert folders == {"sub", "secret"}


def test_the_shown_entries_stay(server):
    _, page = filter_index(server.all, server.media_type)
    assert sorted(listed(page, server.media_type)) == NAMES
    assert "secret" not in page
    assert not re.search(r"\binner\b", page)


def test_the_page_is_that_of_a_folder_without_the_hidden_entries(server):
    assert (
        filter_index(server.all, server.media_type)[1]
        == filter_index(server.shown, server.media_type)[1]
    )


def test_a_folder_of_hidden_entries_looks_empty(server):
    index, _ = filter_index(server.all, server.media_type)
    page, _ = index.render([False] * len(index.names), inlined=False)
    assert page.decode() == filter_index(server.empty, server.media_type)[1]


def test_a_mount_point_is_added_once(server):
    _, page = filter_index(server.all, server.media_type, extra=["sub", "<new> & more"])
    assert sorted(listed(page, server.media_type)) == sorted([*NAMES, "<new> & more"])


def test_awkward_names_keep_the_format(server):
    if server.kind == "wsgidav":
        assert server.awkward.status == 500
        return
    index, page = filter_index(server.awkward.body, server.media_type)
    assert index.format == server.format
    assert len(listed(page, server.media_type)) == len(SHOWN) + 5
    assert "secret" not in page


def test_an_index_that_is_cut_anywhere_shows_nothing_hidden(server):
    for end in random.Random(1).sample(range(len(server.all)), 60):
        check_index(server.all[:end], server.media_type)
        result = unless_refused(filter_index, server.all[:end], server.media_type)
        assert result is None or "secret" not in result[1]


@pytest.mark.parametrize("coding", ["identity", "gzip"])
def test_an_index_does_not_depend_on_its_chunks(server, coding):
    chance = random.Random(2)
    body = gzip.compress(server.all) if coding == "gzip" else server.all

    async def receive(cuts):
        blocks = filter(None, pieces(body, cuts))

        async def read():
            return next(blocks, b"")

        reply = SimpleNamespace(headers={"Content-Encoding": coding}, read=read)
        return filter_index(await read_whole(reply, 1 << 20), server.media_type)[1]

    expected = filter_index(server.all, server.media_type)[1]
    for count in (1, 2, 5, 50, len(body)):
        assert asyncio.run(receive(chance.sample(range(len(body)), count))) == expected


def test_lighttpd_embeds_files_only_for_those_who_may_download_them(scratch, monkeypatch):
    options = 'dir-listing.show-header = "enable"', 'dir-listing.show-readme = "enable"'
    write = backends.write_lines
    monkeypatch.setattr(backends, "write_lines", lambda path, *lines: write(path, *lines, *options))
    files = {"HEADER.txt": "Welcome", "README.txt": "Notes", "secret.txt": ""}
    with backends.serve("lighttpd-dav", write_tree(scratch / "d", files).parent) as url:
        body = Client(url).get("/d/").body
    for inlined in (True, False):
        index, page = filter_index(body, inlined=inlined)
        assert (index.format, "secret" in page) == ("lighttpd", False)
        assert ("Welcome" in page, "Notes" in page) == (inlined, inlined)


@pytest.mark.parametrize("kind", backends.DAV_KINDS)
class TestPropfind:
    def test_the_shown_entries_stay(self, answers, kind):
        result = filter_xml(answers[kind]["all PROPFIND"].body)
        assert sorted(map(decode, result.hrefs)) == sorted(f"/pub/d/{n}" for n in ["", *SHOWN])
        assert sorted(path[2] for path in result.paths if path[2:]) == EVERY_NAME
        assert sum(result.folders) == 3
        assert "secret" not in result.text

    def test_hidden_entries_leave_no_trace(self, answers, kind):
        def elements(state):
            body = filter_xml(answers[kind][f"{state} PROPFIND"].body).body
            # rclone shuffles properties. The folder's own times and tag do change.
            dated = ("{DAV:}getetag", "{DAV:}creationdate", "{DAV:}quota-available-bytes")
            return sorted(repr(node) for node in meaning(body) if node[0] not in dated)

        assert elements("all") == elements("shown")

    def test_scan_and_parser_agree_however_it_is_split(self, answers, kind):
        chance = random.Random(3)
        for state in ("all", "awkward") if kind != "wsgidav" else ("all",):
            body = answers[kind][f"{state} PROPFIND"].body
            for count in (1, 3, 10, 100, len(body) // 8):
                assert check_multistatus(body, chance.sample(range(len(body)), count))

    def test_files_take_the_fast_scan(self, answers, kind, monkeypatch):
        parsed = []

        def watched(*arguments):
            parsed.append(Entry(*arguments))
            return parsed[-1]

        monkeypatch.setattr(multistatus, "Entry", watched)
        filter_xml(answers[kind]["all PROPFIND"].body)
        assert [entry.paths for entry in parsed if not entry.folders[0]] == []
