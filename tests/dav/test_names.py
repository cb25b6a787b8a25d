import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.dav.dialects import UNKNOWN, Fingerprint, recognise
from gateway.dav.history import history_at
from gateway.dav.names import DESTINATION, LOOKUP, NEW_NAME, check_names, is_plain, readings
from gateway.dav.traits import Trait
from gateway.refusals import Refusal


def read(text, traits=LOOKUP):
    return {"/".join(path) for path in readings(tuple(text.split("/")), frozenset(traits))}


def refused(text, *certain, use=DESTINATION):
    try:
        check_names(tuple(text.split("/")), frozenset(certain), use)
    except Refusal:
        return True
    return False


@pytest.mark.parametrize(
    ("sent", "reading"),
    [
        ("d;v=1/a.txt;x", "d/a.txt"),
        ("a.txt?x", "a.txt"),
        ("%61.txt", "a.txt"),
        ("a+b", "a b"),
        ("\u3000a.txt\xa0", "a.txt"),
        ("d./a.txt. .", "d/a.txt"),
        ("a.txt::$DATA", "a.txt"),
        ("d\\a.txt", "d/a.txt"),
        ("\uff41.t\u200bxt", "a.txt"),
        ("caf\udce9", "café"),
        ("a.txt.%20%3Bx", "a.txt"),
        ("d/;x", "d"),
    ],
)
def test_habits_combine_in_any_order(sent, reading):
    assert reading in read(sent)


def test_a_habit_that_is_ruled_out_gives_no_reading():
    assert read("a;b.", {Trait.TRIMS_DOTS}) == {"a;b"}
    assert read("a;b.", ()) == set()


def test_some_habits_bear_only_on_what_is_written():
    assert "a_b" in read("a|b", NEW_NAME) - read("a|b", LOOKUP)


@pytest.mark.parametrize("text", ["..;", ".. /a", "%2e%2e", "..\\a", "\uff0e\uff0e", "a;" * 200])
def test_a_name_that_may_leave_its_folder_or_has_too_many_readings_is_refused(text):
    with pytest.raises(Refusal, match="another folder"):
        read(text)


@given(st.text("aZ9 ._-(),'&=[]/~;%+", max_size=8))
def test_a_plain_name_has_no_other_reading(text):
    names = tuple(filter(None, text.split("/")))
    assert not is_plain("/".join(names)) or readings(names, DESTINATION) == ()


@pytest.mark.parametrize(
    "name", ["hr.", "hr ", "a.txt::$DATA", "PAYROL~1.ODS", "SECRET~2/a", "a<", "nul", "COM1.txt"]
)
def test_a_windows_alias_is_refused_only_on_windows(name):
    assert (refused(name, Trait.WINDOWS_NAMES), refused(name)) == (True, False)


@pytest.mark.parametrize("name", ["~$plan.docx", "~WRL0001.tmp", "version~1 of plan.txt", "a&b #1"])
def test_ordinary_names_pass_on_windows(name):
    assert not refused(name, Trait.WINDOWS_NAMES)


def test_a_destination_is_refused_where_the_server_would_cut_it():
    verdicts = [refused(name, Trait.CUTS_DESTINATION) for name in ("a?b/c", "a;b", "a;b/c")]
    assert verdicts == [True, True, False]
    assert not refused("a;b", Trait.CUTS_DESTINATION, use=NEW_NAME)


@pytest.mark.parametrize(
    "server", ["Apache/2.4.62 (Debian)", "nginx", "Caddy", "Apache-Coyote", ""]
)
def test_a_server_header_alone_is_not_believed(server):
    assert recognise(Fingerprint(server, '<multistatus xmlns="DAV:"/>')) is UNKNOWN


@pytest.mark.parametrize(
    ("path", "index"),
    [
        ("svn/!svn/bc/1", 1),
        ("top/a/.ZFS/snapshot", 2),
        ("top/a/.Trash-1000", 2),
        ("top/.git/config", 1),
        ("top/project/.git/config", None),
        ("remote.php/dav/trashbin/ana", 2),
        ("top/versions/trash", None),
        (".snapshots/a", None),  # the operator has mounted it
    ],
)
def test_where_old_versions_lie(path, index):
    assert history_at(tuple(path.split("/")), top=1) == index
