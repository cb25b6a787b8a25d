import pytest

from gateway.dav.dialects import DIALECTS, UNKNOWN, recognise
from gateway.dav.names import check_destination, check_names
from gateway.refusals import Refusal


def refused(check, name, dialect):
    try:
        check(tuple(name.split("/")), DIALECTS[dialect])
    except Refusal:
        return True
    return False


@pytest.mark.parametrize(
    "name", ["hr.", "hr ", "a.txt::$DATA", "PAYROL~1.ODS", "SECRET~2/a", "a<", "nul", "COM1.txt"]
)
def test_a_windows_alias_is_refused_unless_the_server_is_known_not_to_have_them(name):
    verdicts = [refused(check_names, name, dialect) for dialect in ("iis", "unknown", "nginx")]
    assert verdicts == [True, True, False]


@pytest.mark.parametrize("name", ["~$plan.docx", "~WRL0001.tmp", "version~1 of plan.txt", "a&b #1"])
def test_ordinary_names_pass_on_windows(name):
    assert not refused(check_names, name, "iis")


@pytest.mark.parametrize(("name", "dialect"), [("c\u2401c", "rclone"), ("a%2fb", "wsgidav")])
def test_a_name_is_refused_where_the_server_would_rewrite_it(name, dialect):
    assert refused(check_names, name, dialect)
    assert refused(check_names, name, "unknown")
    assert not refused(check_names, name, "apache")


def test_a_destination_is_refused_where_the_server_would_cut_it():
    verdicts = [refused(check_destination, name, "wsgidav") for name in ("a?b/c", "a;b", "a;b/c")]
    assert verdicts == [True, True, False]
    assert not refused(check_destination, "a?b;c", "apache")


def test_a_server_that_only_resembles_a_known_one_is_unknown():
    assert recognise("Apache/2.4.62 (Debian)").name == "apache"
    assert recognise("Apache-Coyote/1.1") is recognise("") is UNKNOWN
