"""Who shared, published or unlocked a file: records that name it only in their `change`."""

import pytest

from gateway.paths import parse_path
from gateway.telemetry.lines import as_json, entry
from gateway.telemetry.record import Record
from gateway.telemetry.search import Filter
from tests.telemetry.search.invariants import check_scan

FILE = "/hr/pay.ods"


def rule(path, event="rules_added"):
    return {event: [{"rule": {"path": "/other"}}, {"rule": {"path": path}}]}


def key(*paths, kind="key", event="key_created"):
    return {event: {"kind": kind, "paths": paths}}


def is_found(asked, change, path):
    line = as_json(entry(Record(0, "id", "PUT", path=path, change=change)))
    return bool(check_scan(line, Filter(path=parse_path(asked)), 1))


@pytest.mark.parametrize("path", [None, "/.davgate/api/rules", "/hr/.access"])
@pytest.mark.parametrize(
    ("asked", "change", "found"),
    [
        (FILE, rule(FILE), True),
        (FILE, rule("/HR/", "rules_removed"), True),
        (FILE, rule("/hr", "rules_carried"), True),
        (FILE, rule("/", "rules_restored"), True),
        (FILE, rule("/h?/*.ODS"), True),
        (FILE, rule("/**/*.ods"), True),
        (FILE, rule("/{user}"), True),
        (FILE, rule("/hr/*.key"), False),
        (FILE, rule("/hr/pay"), False),
        (FILE, rule("/it/**/*.ods"), False),
        (FILE, rule("/hr/\\*"), False),
        ("/a[1]*", rule("/a[1]\\*"), True),
        ("/Maß", rule("/ma?"), True),
        ("/it", rule("/*/a/b"), True),
        (FILE, key("/other", FILE), True),
        (FILE, key("/hr", event="key_revoked"), True),
        (FILE, key("/hrx"), False),
        (FILE, key("/"), False),
        (FILE, key("/", kind="link"), True),
        ("/it", key("/it/a"), True),
        (FILE, {"visibility": "public", "path": "/hr"}, True),
        (FILE, {"visibility": "public", "path": "/hr/a"}, False),
        (FILE, {"lock_broken": {"path": FILE, "depth": "0"}}, True),
        (FILE, {"lock_broken": {"path": "/hr", "depth": "infinity"}}, True),
        (FILE, {"lock_broken": {"path": "/hr", "depth": "0"}}, False),
        (FILE, {"account": "hr"}, False),
        (FILE, {"rules_added": [1, {"id": "a"}, {"rule": {"path": 2}}], "rules_removed": 3}, False),
        (FILE, {"key_created": {"paths": [None]}, "key_revoked": [], "lock_broken": "/hr"}, False),
    ],
)
def test_a_change_is_found_by_the_paths_that_it_names(asked, change, found, path):
    assert is_found(asked, change, path) == found


@pytest.mark.parametrize(("path", "found"), [("/hr", True), ("/", True), ("/hr/a", False)])
def test_visibility_that_a_command_set_on_a_folder(path, found):
    assert is_found(FILE, {"visibility": "public"}, path) == found
