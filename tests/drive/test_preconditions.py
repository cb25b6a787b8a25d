"""Conditional and partial writes, and the statuses that RFC 4918 gives."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.drive.fleet import COLOUR, patch, run_fleet, value
from tests.support.backends import as_parameters

FILES = {"a.txt": b"first", "d/b.txt": b"b"}
STALE = [
    {"If-Match": '"0-0"'},
    {"If-None-Match": "*"},
    {"If-Unmodified-Since": "Wed, 01 May 2024 10:00:00 GMT"},
]


def tag(client, path):
    return client.request("HEAD", path).headers["ETag"]


@pytest.mark.parametrize("mount", ["nginx", "rclone"])
@pytest.mark.parametrize("headers", STALE, ids=lambda headers: next(iter(headers)))
def test_a_false_condition_stops_every_write(fleet, ana, mount, headers):
    folder = fleet.folder(mount, FILES)
    path = folder / "a.txt"
    replies = [
        ana.put(path, "x", headers),
        ana.delete(path, headers),
        ana.move(path, folder / "m", headers),
        ana.copy(path, folder / "m", headers),
        patch(ana, path, {COLOUR: "red"}, headers),
    ]
    assert [reply.status for reply in replies] == [412] * 5
    assert (folder.relay.writes, folder.files()) == ([], FILES)
    assert next(iter(headers)) in fleet.gateway.record(replies[0])["detail"]


def test_true_conditions_let_it_through(fleet, ana):
    folder = fleet.folder("nginx", FILES)
    path = folder / "a.txt"
    assert ana.put(folder / "new", "x", {"If-Match": "*"}).status == 412
    assert ana.put(folder / "new", "x", {"If-None-Match": "*"}).status == 201
    assert ana.put(path, "x", {"If-Match": f"W/{tag(ana, path)}"}).status == 412
    assert ana.put(path, "1", {"If-Match": f'"other", {tag(ana, path)}'}).status == 204
    assert ana.put(path, "22", {"If-Match": value(ana, path, "{DAV:}getetag")}).status == 204
    assert ana.put(path, "333", {"If-Unmodified-Since": "no date"}).status == 204
    assert ana.delete(path, {"If-Match": tag(ana, path)}).status == 204


@pytest.mark.parametrize(("mount", "size"), [("nginx", 5), ("nginx", 300_000), ("rclone", 5)])
def test_two_replicas_race_for_one_if_match(fleet, mount, size):
    """Of one size and in one second, which nginx's ETag cannot tell apart."""
    folder, clients = (
        fleet.folder(mount, {"a": b"0" * size}),
        [fleet.client("ana", n % 2) for n in range(4)],
    )
    bodies, headers = (
        [b"%d" % n * size for n in range(1, 5)],
        {"If-Match": tag(clients[0], folder / "a")},
    )
    with ThreadPoolExecutor(4) as threads:
        found = list(
            threads.map(lambda c, body: c.put(folder / "a", body, headers).status, clients, bodies)
        )
    [winner] = [body for body, status in zip(bodies, found, strict=True) if status != 412]
    assert folder.files() == {"a": winner}


def test_two_moves_race_for_one_destination(fleet):
    folder = fleet.folder("nginx", {"a": "old", "0": "first", "1": "second"})
    headers = {"If": f"<{folder / 'a'}> ([{tag(fleet.client('ana'), folder / 'a')}])"}
    folder.relay.before = lambda request: request.method == "MOVE" and time.sleep(0.05)

    def move(n):
        return fleet.client("ana", n).move(folder / str(n), folder / "a", headers).status

    with ThreadPoolExecutor(2) as threads:
        assert sorted(threads.map(move, (0, 1))) == [204, 412]


@pytest.mark.parametrize("deletes", [False, True])
def test_a_tag_that_was_given_out_does_not_outlive_a_plain_upload(fleet, ana, ben, deletes):
    path = fleet.folder("nginx") / "a"
    assert ana.put(path, "ana").status == 201
    seen = value(ana, path, "{DAV:}getetag")
    assert not deletes or ben.delete(path).status == 204
    assert ben.put(path, "ben").status < 300
    assert ana.put(path, "old", {"If-Match": seen}).status == 412


def test_a_condition_tells_nothing_of_a_file_that_one_may_not_change(fleet, ana):
    path, cy = fleet.folder("nginx", {"box/a": "a"}) / "box/a", fleet.client("cy")
    guesses = (tag(ana, path), '"0-0"')
    conditions = [h for guess in guesses for h in ({"If-Match": guess}, {"If": f"([{guess}])"})]
    assert [cy.put(path, "x", headers).status for headers in conditions] == [403] * 4


def check_statuses(ana, folder):
    assert ana.put(folder / "none/a", "x").status == ana.mkcol(folder / "none/a/").status == 409
    assert ana.copy(folder / "a.txt", folder / "d", {"Overwrite": "F"}).status == 412
    assert ana.copy(folder / "d/", folder / "x/", {"Depth": 1}).status == 400
    assert ana.copy(folder / "d/", folder / "shallow/", {"Depth": 0}).status == 201
    assert ana.copy(folder / "a.txt", folder / "file").status == 201
    assert ana.copy(folder / "d/", folder / "file/").status == 204
    assert ana.copy(folder / "shallow/", folder / "file/").status == 204
    assert ana.move(folder / "a.txt", folder / "d/").status == 204
    assert folder.files() == {"d": b"first", "shallow/": None, "file/": None}


def test_missing_parents_overwrite_and_depth_are_as_the_rfc_says(fleet, ana):
    check_statuses(ana, fleet.folder("nginx", FILES))


@pytest.mark.parametrize("kind", as_parameters(["lighttpd-dav", "copyparty", "sabre", "go-dav"]))
def test_on_other_servers(scratch, kind):
    with run_fleet(scratch, {"dav": (kind, {})}, replicas=1) as fleet:
        ana = fleet.client("ana")
        check_statuses(ana, fleet.folder("dav", FILES))
        path = fleet.folder("dav", {"untyped": "first"}) / "untyped"
        seen = tag(ana, path)
        assert seen == value(ana, path, "{DAV:}getetag")
        assert ana.get(path, {"If-Match": seen}).body == b"first"
        assert ana.put(path, "again", {"If-Match": seen}).status < 300
        assert ana.put(path, "stale", {"If-Match": seen}).status == 412


def part(client, path, body, span, header="Content-Range"):
    return client.put(path, body, {header: span}).status


def test_an_upload_is_resumed_where_the_backend_applies_ranges(fleet, ana):
    folder = fleet.folder("apache", {"a": "0123"})
    assert part(ana, folder / "a", "45", "bytes 4-5/8") == 204
    assert part(ana, folder / "a", "67", "bytes=6-7/8", "Range") == 204  # as lftp sends it
    assert [each.headers["Content-Range"] for each in folder.relay.writes] == [
        "bytes 4-5/8",
        "bytes 6-7/8",
    ]
    assert (
        part(ana, folder / "a", "9", "bytes 9-9/10")
        == part(ana, folder / "b", "1", "bytes 1-1/2")
        == 416
    )
    for span in ("bytes 0-5/8", "bytes 3-2/8", "bytes 0-1/1", "bytes */8", "lines 0-1/8"):
        assert part(ana, folder / "a", "xx", span) == 400, span
    assert folder.files() == {"a": b"01234567"}


def test_resuming_needs_modify_or_the_upload_window(fleet):
    folder, cy = fleet.folder("apache", {"box/theirs": "0123"}), fleet.client("cy")
    assert part(cy, folder / "box/theirs", "45", "bytes 4-5/6") == 403
    assert part(cy, folder / "box/own", "01", "bytes 0-1/4") == 201
    assert part(cy, folder / "box/own", "23", "bytes 2-3/4") == 204
    assert folder.files() == {"box/theirs": b"0123", "box/own": b"0123"}


@pytest.mark.parametrize("mount", ["nginx", "rclone"])
def test_elsewhere_a_part_is_refused(fleet, ana, mount):
    folder = fleet.folder(mount, {"a": "0123"})
    assert (part(ana, folder / "a", "45", "bytes 4-5/6"), folder.relay.writes) == (400, [])
