"""An operation on a folder needs its permissions on everything inside, at both ends."""

import pytest

from tests.support.backends import DAV_KINDS
from tests.support.site import run_site

POLICY = """
version: 1
admins: root
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: /team/hr, who: ana, deny: all}
  - {path: /shed/plans, who: ben, deny: all}
  - {path: "/keys/**/*.key", who: ana, deny: all}
  - {path: "/logs/*/audit-*", who: ana, deny: all}
  - {path: /archive/kept, who: ana, deny: write}
  - {path: /inbox, who: ana, deny: delete}
  - {path: /target/sub, who: ana, deny: create}
  - {path: /fixed, who: ana, deny: move}
"""
WALK = 30
DONE = (200, 201, 204)  # lighttpd says 200 for a folder
FILES = {
    "team/plan.txt": b"plan",
    "team/hr/pay.txt": b"pay",
    "shed/plans/a.txt": b"plans",
    "keys/clean/sub/a.txt": b"a",
    "keys/dirty/sub/deep/door.key": b"key",
    "keys/dotted/.door.key": b"key",
    "keys/awkward/\udcff.key": b"key",
    **{f"keys/large/{number}.txt": b"" for number in range(WALK + 1)},
    "logs/clean/sub/a.txt": b"a",
    "archive/kept/old.txt": b"old",
    "inbox/folder/old.txt": b"old",
    "inbox/old.txt": b"old",
    "fixed/a.txt": b"a",
    "free/sub/a.txt": b"a",
    "free/sub/own.key": b"own",
    "free.txt": b"free",
}


@pytest.fixture(scope="module", params=DAV_KINDS)
def shared_site(request, module_scratch):
    limits = {"walk_entries": WALK}
    with run_site(module_scratch, request.param, FILES, POLICY, limits=limits) as site:
        yield site


def send(site, line, user="ana", headers=None):
    method, source, *destination = line.split()
    headers = {"Destination": destination, **(headers or {})}
    if method == "LOCK":
        return site.client(user).lock(source, "infinity")
    return site.client(user).request(method, source, headers)


def refused(site, reply) -> str:
    """Checks that nothing happened and that nothing hidden is named; returns the reason."""
    assert reply.status == 403
    assert site.relay.writes == []
    assert site.files() == FILES
    assert not [name for name in ("/hr", "pay", "door", "deep") if name in reply.text]
    return site.gateway.record(reply)["reason"]


@pytest.mark.parametrize(
    "line",
    [
        # Something in the source is protected.
        "COPY /team/ /new/",
        "COPY /team /new",
        "MOVE /team/ /new/",
        "DELETE /team/",
        "DELETE /team",
        "LOCK /team/",
        "DELETE /archive/",
        "COPY /keys/dirty/ /new/",
        "MOVE /keys/dirty/ /keys/renamed/",
        "DELETE /keys/dirty/",
        "LOCK /keys/dirty/",
        # Something would land where it may not be created.
        "COPY /free/ /target/",
        "COPY /free/ /keys/new/",
        "MOVE /free/ /keys/new/",
        # The destination would be destroyed.
        "COPY /free/ /team/",
        "COPY /free.txt /team/",
        "COPY /free.txt /team",
        "MOVE /free.txt /keys/dirty",
        "COPY /free/ /inbox/folder/",
        "COPY /free.txt /inbox/folder",
    ],
)
def test_the_whole_operation_is_refused(site, line):
    refused(site, send(site, line))


@pytest.mark.parametrize("line", ["DELETE /team/", "COPY /team/ /new/"])
def test_depth_0_is_no_way_around(site, line):
    """Some servers act on the whole folder whatever Depth says."""
    reply = send(site, line, headers={"Depth": 0})
    assert site.files().get("team/hr/pay.txt") == b"pay"
    assert not [name for name in site.files() if name.startswith("new/hr")], reply


@pytest.mark.parametrize("folder", ["dotted", "awkward"])
def test_a_name_that_is_hard_to_list_is_still_protected(site, folder):
    reply = send(site, f"DELETE /keys/{folder}/")
    if (site.kind, folder) == ("nginx-dav", "dotted"):  # what it does not list is set aside
        keys = {k: v for k, v in FILES.items() if k.startswith("keys/dotted/.")}
        aside = {v for k, v in site.files().items() if k.startswith(".davgate-trash/")}
        assert (reply.status, bool(keys), set(keys.values()) - aside) == (204, True, set())
        return
    assert reply.status in (403, 502)
    assert site.files() == FILES


def test_what_the_policy_proves_needs_no_walk(site):
    assert send(site, "COPY /free/ /new/").status in DONE
    assert send(site, "MOVE /new/ /newer/").status in DONE
    assert site.files()["newer/sub/own.key"] == b"own"
    assert send(site, "DELETE /newer/").status == 204
    assert site.files() == FILES
    assert {request.headers["Depth"] for request in site.relay.received("PROPFIND")} <= {"0"}


def test_one_pattern_does_not_freeze_every_folder(site):
    assert send(site, "COPY /logs/clean/ /logs/copy/").status in DONE
    assert send(site, "MOVE /logs/copy/ /logs/moved/").status in DONE
    assert site.files()["logs/moved/sub/a.txt"] == b"a"
    assert send(site, "DELETE /logs/moved/").status == 204
    assert site.files() == FILES


def test_a_pattern_that_could_match_an_unlisted_dot_file_stops_no_harmless_copy(site):
    assert send(site, "COPY /keys/clean/ /keys/copy/").status == 201
    assert site.files()["keys/copy/sub/a.txt"] == b"a"


def test_the_walk_is_bounded(site):
    assert refused(site, send(site, "DELETE /keys/large/")) == "walk_too_large"


def test_only_an_admin_may_move_a_folder_away_from_its_rules(site):
    assert refused(site, send(site, "MOVE /shed/ /new/")) == "sheds_rule"
    assert refused(site, send(site, "MOVE /shed/plans/ /shed/new/")) == "sheds_rule"
    assert send(site, "MOVE /shed/ /new/", "root").status in DONE
    assert site.files()["new/plans/a.txt"] == b"plans"


def test_replacing_a_file_needs_modify_but_not_delete(site):
    assert send(site, "COPY /free.txt /inbox/old.txt").status == 204
    assert site.files()["inbox/old.txt"] == b"free"


def test_rename_and_move_are_different_permissions(site):
    refused(site, send(site, "MOVE /fixed/a.txt /a.txt"))
    assert send(site, "MOVE /fixed/a.txt /fixed/b.txt").status in DONE


@pytest.mark.parametrize("spelling", ["F", "f"])
def test_overwrite_f_keeps_the_destination(site, spelling):
    assert (
        send(site, "COPY /free.txt /inbox/old.txt", headers={"Overwrite": spelling}).status == 412
    )
    assert site.files() == FILES


@pytest.mark.parametrize("line", ["COPY /free.txt /team/", "MOVE /free/ /team/"])
def test_overwrite_f_writes_nothing_into_a_folder(site, line):
    """lighttpd would, under names that nobody has judged."""
    assert send(site, line, headers={"Overwrite": "F"}).status in (409, 412)
    assert site.files() == FILES


@pytest.mark.parametrize("method", ["COPY", "MOVE"])
@pytest.mark.parametrize("ends", ["/free.txt /team", "/free/ /free.txt/"])
def test_a_name_is_taken_by_a_file_and_by_a_folder_alike(site, method, ends):
    assert send(site, f"{method} {ends}", "root", {"Overwrite": "F"}).status in (409, 412)
    assert site.files() == FILES


def test_moving_nothing_onto_a_file_does_not_delete_it(site):
    """rclone clears the destination first, so a repeated MOVE would lose the file."""
    assert send(site, "MOVE /none.txt /inbox/old.txt").status == 404
    assert site.files() == FILES


def test_folders_need_no_final_slash(site):
    assert send(site, "MKCOL /new").status == 201
    assert send(site, "MOVE /new /old").status in DONE
    assert site.files() == FILES | {"old/": None}
    assert send(site, "DELETE /old").status == 204
    assert site.files() == FILES


def test_mkcol_on_a_visible_folder_is_405_whatever_the_permissions(site):
    """rclone makes the parent before each upload, and takes 405 for "it is there"."""
    assert send(site, "MKCOL /archive/kept/").status == 405
    refused(site, send(site, "MKCOL /archive/kept/new/"))
    refused(site, send(site, "MKCOL /team/hr/"))
