"""Reading the Authorization header."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.identity.credentials import Basic, Bearer, parse_authorization, strip_domain
from gateway.refusals import Refusal
from tests.support.client import basic


@pytest.mark.parametrize(
    ("header", "credential"),
    [
        (basic("ana", "a:b c "), Basic("ana", "a:b c ")),
        ("bAsIc   YW5hOnB3dw", Basic("ana", "pww")),
        (basic("zoë", "süß"), Basic("zoë", "süß")),
        (basic("zoë", "süß", "latin-1"), Basic("zoë", "süß")),
        (basic("ana", "5€", "cp1252"), Basic("ana", "5€")),
        (basic("zoe\u0308", "x"), Basic("zoë", "x")),
        ("Bearer a.b-c_d", Bearer("a.b-c_d")),
        ("Bearer", None),
        ("Bearer ", None),
        ("Basic", None),
        (basic("", ""), None),
        ("", None),
    ],
)
def test_read(header, credential):
    assert parse_authorization(header) == credential


@pytest.mark.parametrize(
    "header",
    [
        "Basic !!!",
        "Basic YW5h",
        "Basic é",
        basic("a\nb", "x"),
        basic("a" * 257, "x"),
        basic("ana", "x\0y"),
        basic("ana", "x" * 513),
        "Bearer two words",
        "Bearer \udcff",
        "Negotiate YIIB",
        "a-secret-with-no-scheme",
    ],
    ids=lambda header: ascii(header[:24]),
)
def test_what_cannot_be_read_is_a_wrong_login_and_is_not_repeated(header):
    with pytest.raises(Refusal) as raised:
        parse_authorization(header)
    assert raised.value.status == 401
    assert header.split()[-1] not in f"{raised.value.message} {raised.value.detail}"


@given(st.sampled_from(["", "Basic ", "Bearer "]), st.text())
def test_any_header_is_read_or_refused(scheme, rest):
    with suppress(Refusal):
        assert isinstance(parse_authorization(scheme + rest), Basic | Bearer | None)


def test_a_credential_does_not_print_its_secret():
    assert "hunter2" not in f"{Basic('ana', 'hunter2')} {Bearer('hunter2')}"


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("CORP\\ana", "ana"),
        ("corp\\\\Ana", "Ana"),
        ("ana@Corp.Example", "ana"),
        ("OTHER\\ana", "OTHER\\ana"),
        ("ana@corp.example.org", "ana@corp.example.org"),
        ("CORP\\", "CORP\\"),
        ("@corp.example", "@corp.example"),
    ],
)
def test_only_listed_domains_are_dropped(typed, name):
    assert strip_domain(typed, ["CORP", "corp.example"]) == name


@pytest.mark.parametrize(
    ("header", "readings"),
    [
        (basic("ana", "plain"), [("ana", "plain")]),
        (basic("ana", "Ã©x", "cp1252"), [("ana", "éx"), ("ana", "Ã©x")]),
        (basic("zoÃ«", "x", "cp1252"), [("zoë", "x"), ("zoÃ«", "x")]),
        (basic("ana", "éx", "cp1252"), [("ana", "éx")]),
        (basic("zoë", "Ã©x", "cp1252"), [("zoë", "Ã©x")]),
        (basic("ana", "Á"), [("ana", "Á")]),  # its second byte means nothing to Windows
        (basic("ana", "é" * 300), [("ana", "é" * 300)]),
    ],
    ids=range(7),
)
def test_a_second_reading_only_of_bytes_that_have_one(header, readings):
    credential = parse_authorization(header)
    assert [(each.name, each.password) for each in credential.readings] == readings
