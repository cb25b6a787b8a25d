"""Dead properties and modification times."""

import os
from urllib.parse import urlsplit

import pytest

from tests.drive.fleet import COLOUR, WIN32_TIME, ask, patch, properties, statuses, value
from tests.support.client import XML

FILES = {"d/a": b"a", "d/sub/b": b"b", "c": b"c"}
MODIFIED, THEN = "{DAV:}getlastmodified", "Wed, 01 May 2024 10:00:00 GMT"


def colours(client, folder, *names):
    return [value(client, folder / name, COLOUR) for name in names]


def paint(client, folder, *names):
    for name in names:
        assert statuses(patch(client, folder / name, {COLOUR: name})) == {COLOUR: 200}


@pytest.mark.parametrize("mount", ["nginx", "rclone", "apache"])
def test_they_follow_copy_move_and_delete(fleet, ana, ben, mount):
    folder = fleet.folder(mount, FILES)
    paint(ana, folder, "d/", "d/a", "d/sub/b", "c")
    assert ben.copy(folder / "d/", folder / "e/").status == 201
    assert ben.move(folder / "d/", folder / "f/").status == 201
    for top in "ef":
        assert colours(ana, folder, f"{top}/", f"{top}/a", f"{top}/sub/b") == [
            "d/",
            "d/a",
            "d/sub/b",
        ]
    assert ben.copy(folder / "e/", folder / "g/", {"Depth": 0}).status == 201
    assert folder.files()["g/"] is None
    assert colours(ana, folder, "g/") == [None if mount == "apache" else "d/"]  # as directly

    assert ben.put(folder / "e/a", "edited").status < 300
    assert ben.put(folder / "plain", "").status == 201
    assert ben.move(folder / "plain", folder / "f/a").status == 204
    assert ben.delete(folder / "c").status == 204
    assert ben.mkcol(folder / "d/").status == 201
    for name in ("c", "d/a", "g/a"):
        assert ben.put(folder / name, "new").status == 201
    assert colours(ana, folder, "e/a", "f/a", "c", "d/", "d/a", "g/a") == ["d/a", *[None] * 5]


def test_a_backend_that_keeps_them_is_left_to(fleet, ana):
    folder, before = (
        fleet.folder("apache", FILES),
        fleet.redis.call("ZCARD", "{davgate}:properties"),
    )
    paint(ana, folder, "c")
    assert len(folder.relay.received("PROPPATCH")) == 1
    assert fleet.redis.call("ZCARD", "{davgate}:properties") == before


def test_a_new_file_does_not_get_those_of_one_that_was_removed_directly(fleet, ana):
    folder = fleet.folder("nginx", FILES)
    paint(ana, folder, "c")
    (folder.disk / "c").unlink()
    assert ana.put(folder / "c", "another").status == 201
    assert colours(ana, folder, "c") == [None]


def test_a_listing_asks_the_store_once_and_shows_nothing_of_what_is_hidden(fleet, ana):
    folder = fleet.folder("nginx", {f"{n}": "" for n in range(600)} | {"a.key": ""})
    paint(ana, folder, "7", "599")
    paint(fleet.client("root"), folder, "a.key")

    def ranges_read():
        return (
            fleet.redis.call("INFO", "commandstats")
            .split(b"cmdstat_zrangebylex:calls=")[1]
            .split(b",")[0]
        )

    before, reply = int(ranges_read()), ana.propfind(folder.path + "/")
    assert int(ranges_read()) - before == 2  # the folder's own, and its children's
    found = {
        href: each[COLOUR][1].text for href, each in properties(reply).items() if COLOUR in each
    }
    assert (found, b"a.key" in reply.whole) == ({folder / "7": "7", folder / "599": "599"}, False)


def test_a_deep_listing_has_them_at_every_level(fleet, ana):
    folder = fleet.folder("rclone", FILES)
    paint(ana, folder, "d/", "d/sub/b")
    found = properties(ask(ana, folder.path + "/", COLOUR, depth="infinity"))
    assert {href for href, each in found.items() if each[COLOUR][0] == 200} == {
        folder / "d/",
        folder / "d/sub/b",
    }


def test_a_value_keeps_its_markup_its_language_and_its_namespaces(fleet, ana):
    path = fleet.folder("nginx", FILES) / "c"
    body = (
        '<D:propertyupdate xmlns:D="DAV:" xmlns:y="urn:y"><D:set><D:prop xml:lang="fr">'
        '<bare y:a="{0}">&lt;/D:prop&gt;<y:in/>é{}</bare></D:prop></D:set></D:propertyupdate>'
    )
    assert statuses(ana.request("PROPPATCH", path, XML, body.encode("utf-16"))) == {"bare": 200}
    _, bare = properties(ana.propfind(path))[path]["bare"]
    assert bare.attrib == {
        "{urn:y}a": "{0}",
        "{http://www.w3.org/XML/1998/namespace}lang": "fr",
    }
    assert (bare.text, bare[0].tag, bare[0].tail) == ("</D:prop>", "{urn:y}in", "é{}")


def test_a_patch_is_all_or_nothing(fleet, ana):
    folder = fleet.folder("nginx", FILES)
    for name, text, status in (("{DAV:}getetag", "x", 403), (MODIFIED, "soon", 409)):
        assert statuses(patch(ana, folder / "c", {COLOUR: "red", name: text})) == {
            COLOUR: 424,
            name: status,
        }
    assert patch(ana, folder / "missing", {COLOUR: "red"}).status == 404
    assert colours(ana, folder, "c") == [None]


def test_each_file_and_each_user_has_a_limit(fleet, ana):
    folder, root = fleet.folder("nginx", {f"d/{n}": "" for n in range(20)}), fleet.client("root")
    refused = patch(root, folder / "d/0", {COLOUR: "x" * 2048})
    assert statuses(refused) == {COLOUR: 507}
    assert "limits.file_properties" in fleet.gateway.record(refused)["detail"]
    found = [
        statuses(patch(root, folder / f"d/{n}", {COLOUR: "x" * 1800}))[COLOUR] for n in range(20)
    ]
    assert found == sorted(found)
    assert 14 <= found.count(200) <= 17
    assert root.copy(folder / "d/", folder / "e/").status == 507
    assert "e/0" not in folder.files()
    paint(ana, folder, "d/19")
    assert root.delete(folder / "d/").status == 204
    assert root.put(folder / "again", "").status == 201
    assert statuses(patch(root, folder / "again", {COLOUR: "x" * 1800})) == {COLOUR: 200}


SETTERS = {
    "Windows": lambda c, path: patch(c, path, {WIN32_TIME: THEN}),
    "getlastmodified": lambda c, path: patch(c, path, {MODIFIED: THEN}),
    "ownCloud": lambda c, path: patch(c, path, {"{DAV:}lastmodified": "1714557600"}),
    "upload": lambda c, path: c.put(path, "c", {"X-OC-Mtime": "1714557600"}),
}


@pytest.mark.parametrize(
    ("mount", "setter"), [*(("nginx", each) for each in SETTERS), ("apache", "getlastmodified")]
)
def test_the_time_that_a_client_sets_is_the_one_that_it_reads(fleet, ana, ben, mount, setter):
    folder = fleet.folder(mount, {"c.txt": "old"})

    def times(name):
        replies = ben.request("HEAD", folder / name), ana.get(folder / name)
        return {value(ben, folder / name, MODIFIED), *(r.headers["Last-Modified"] for r in replies)}

    assert SETTERS[setter](ana, folder / "c.txt").status < 300
    assert times("c.txt") == {THEN}
    unchanged = ana.get(folder / "c.txt", {"If-Modified-Since": THEN})
    assert (unchanged.status, unchanged.headers["Cache-Control"]) == (304, "private, no-cache")
    assert ana.get(folder / "c.txt", {"If-Range": THEN, "Range": "bytes=0-0"}).status == 206
    assert ana.copy(folder / "c.txt", folder / "copy.txt").status == 201
    assert ana.move(folder / "c.txt", folder / "moved.txt").status == 201
    assert times("copy.txt") == times("moved.txt") == {THEN}

    assert ana.put(folder / "copy.txt", "newer", {"If-Unmodified-Since": THEN}).status == 204
    assert THEN not in times("copy.txt") | {value(ana, folder / "copy.txt", WIN32_TIME)}
    assert ana.put(folder / "copy.txt", "stale", {"If-Unmodified-Since": THEN}).status == 412
    os.utime(folder.disk / "moved.txt", (4e9, 4e9))  # as a write that goes around the gateway
    assert THEN not in times("moved.txt")


@pytest.mark.parametrize("mount", ["nginx", "rclone", "apache"])
def test_a_listing_is_whole_for_an_admin_too(fleet, mount):
    folder, root = fleet.folder(mount, {"a[1]|b c.txt": "text"}), fleet.client("root")
    found = properties(ask(root, folder.path + "/", "{DAV:}getetag", "{urn:x}none", depth=1))
    [href] = found.keys() - {folder.path + "/"}
    assert urlsplit(href).path.lower() == (folder / "a%5B1%5D%7Cb%20c.txt").lower()
    assert {name: status for name, (status, _) in found[href].items()} == {
        "{DAV:}getetag": 200,
        "{urn:x}none": 404,
    }
    assert found[href]["{DAV:}getetag"][1].text.lstrip("W/") == root.get(href).headers[
        "ETag"
    ].lstrip("W/")


@pytest.mark.parametrize(
    "markup", ["<xml:p>v</xml:p>", '<p xmlns="a}b"/>', '<p><q xmlns="a b"/></p>']
)
def test_what_would_spoil_someone_elses_listing_is_refused(fleet, ana, markup):
    folder = fleet.folder("apache", FILES)
    body = f'<propertyupdate xmlns="DAV:"><set><prop>{markup}</prop></set></propertyupdate>'
    assert "409 Conflict" in ana.request("PROPPATCH", folder / "c", XML, body).text
    assert folder.relay.writes == []


def test_a_removal_beside_a_time_reaches_the_backend(fleet, ana):
    folder = fleet.folder("apache", FILES)
    paint(ana, folder, "c")
    assert statuses(patch(ana, folder / "c", {COLOUR: None, MODIFIED: THEN})) == {
        COLOUR: 200,
        MODIFIED: 200,
    }
    assert (colours(ana, folder, "c"), value(ana, folder / "c", MODIFIED)) == ([None], THEN)


def test_a_direct_write_soon_after_an_upload_ends_its_time(fleet, ana):
    folder = fleet.folder("nginx")
    assert SETTERS["upload"](ana, folder / "c").headers["X-OC-MTime"] == "accepted"
    os.utime(folder.disk / "c", ((folder.disk / "c").stat().st_mtime + 2,) * 2)
    assert value(ana, folder / "c", MODIFIED) != THEN
