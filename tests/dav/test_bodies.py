import pytest

from gateway.dav.bodies import check_xml, requested_mark, with_portable_owner
from gateway.dav.properties import parse_propfind, write_propfind
from gateway.refusals import Refusal

MARK = '<visibility xmlns="urn:davgate">{}</visibility>'
ATTRIBUTES = " ".join(f'x:a{number}="u"' for number in range(3000))


def update(verb, properties):
    text = (
        f'<propertyupdate xmlns="DAV:"><{verb}><prop>{properties}</prop></{verb}></propertyupdate>'
    )
    return text.encode()


@pytest.mark.parametrize(
    ("body", "why"),
    [
        (b"<a>", "malformed"),
        (b"<x:a/>", "malformed"),
        (b'<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>', "DOCTYPE"),
        ("<!DOCTYPE a><a/>".encode("utf-16"), "DOCTYPE"),
        (b"<a>" * 9 + b"</a>" * 9, "nested"),
        (b'<?xml version="1.0" encoding="nonsense"?><a/>', "UTF-8"),
        (b"<a>" + b"<b/>" * 10_000 + b"</a>", "10,000 elements"),
        (update("set", f'<a xmlns:x="{"u" * 100_000}">{"<x:b/>" * 99}</a>'), "namespaces"),
        (update("set", f'<a xmlns:x="{"u" * 100_000}" {ATTRIBUTES}/>'), "namespaces"),
        (update("set", f"<a {ATTRIBUTES.replace('x:', 'xmlns:')}/>"), "namespaces"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_body_is_refused(body, why):
    with pytest.raises(Refusal, match=why):
        check_xml(body, 8)


@pytest.mark.parametrize(
    ("body", "mark"),
    [
        (update("set", MARK.format(" Private ")), "private"),
        (update("remove", MARK.format("")), "unset"),
        (update("set", "<visibility>private</visibility>"), None),
        (update("set", f"<other>{MARK.format('public')}</other>"), None),
    ],
)
def test_only_our_own_property_sets_a_mark(body, mark):
    assert requested_mark(body, 8) == mark


@pytest.mark.parametrize("properties", [MARK.format("secret"), MARK.format("public") + "<other/>"])
def test_a_mark_must_be_known_and_alone(properties):
    with pytest.raises(Refusal, match=r"(?i)visibility"):
        requested_mark(update("set", properties), 8)


def test_many_properties_and_long_values_are_ordinary():
    many = "".join(f'<p{n} xmlns="http://example.com/{n % 9}">v</p{n}>' for n in range(4000))
    assert requested_mark(update("set", many + "<long>" + "text\n" * 99_999 + "</long>"), 8) is None


def test_a_locks_owner_has_few_parts():
    def body(parts):
        return f'<lockinfo xmlns="DAV:"><owner>{"<href/><?p?>" * parts}</owner></lockinfo>'.encode()

    assert with_portable_owner(body(16)).count(b'<href xmlns="DAV:"/>') == 16
    with pytest.raises(Refusal, match="at most 32"):
        with_portable_owner(body(17))


def test_white_space_in_a_namespace_survives_being_asked_for():
    names = ("{a\tb}c", "{a\r\nb}c", "{a b}c")
    assert parse_propfind(write_propfind(names)).names == names
