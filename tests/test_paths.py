import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.paths import Target, encode, fold, is_segment, parse_href, parse_path, parse_target
from gateway.refusals import Refusal

names = st.text(min_size=1, max_size=8).filter(is_segment)
paths = st.lists(names, max_size=4).map(tuple)
noise = st.lists(st.sampled_from([*"/.%\\?#;+ aé", "%2e", "%2F", "%25", "%00", "%FF", ".."]))


@pytest.mark.parametrize(
    ("raw", "target"),
    [
        ("/", Target((), True)),
        ("//a///b", Target(("a", "b"))),
        ("/a/?x=%2F", Target(("a",), True, "x=%2F")),
        ("/a%20b+c;d", Target(("a b+c;d",))),
        ("/%252e%252e/%252F", Target(("%2e%2e", "%2F"))),
        ("/%E6%97%A5%23%3F", Target(("日#?",))),
        ("/a%5Cb/c\\d/%0A%7F", Target(("a\\b", "c\\d", "\n\x7f"))),
        ("/gr%FCn/%C0%AF", Target(("gr\udcfcn", "\udcc0\udcaf"))),
        ("/...", Target(("...",))),
        ("HTTP://gw:80/a", Target(("a",), False, "", "gw:80")),
        ("https://gw", Target((), True, "", "gw")),
    ],
)
def test_a_target_is_decoded_once(raw, target):
    assert parse_target(raw) == target


@pytest.mark.parametrize(
    "raw",
    [
        *("", "a", "*", "ftp://gw/a", "http:///a", "/a#b", "/a/../b", "/a/.", "/%2e%2E/b"),
        *("/.%2e", "/a%2Fb", "/a%00", "/a%", "/a%c", "/a" * 300),
    ],
)
def test_an_ambiguous_target_is_refused_with_a_reason(raw):
    with pytest.raises(Refusal) as refused:
        parse_target(raw)
    assert refused.value.status == 400
    assert refused.value.message


@given(paths, st.booleans())
def test_the_codec_round_trips(path, slash):
    url = encode(path, slash)
    assert url.isascii()
    assert parse_target(url) == parse_href(url) == Target(path, slash or not path)


@given(st.lists(st.sampled_from([*"//aa.~-_é\n", "/a" * 255])))
def test_the_short_way_reads_a_target_as_the_long_way_does(pieces):
    def outcome(raw):
        try:
            return parse_target(raw)
        except Refusal as refusal:
            return refusal.message

    raw = "/" + "".join(pieces)
    assert outcome(raw) == outcome(f"{raw}?")  # an empty query takes the long way


@given(noise)
def test_whatever_is_accepted_has_one_spelling_and_only_names_that_a_file_can_have(pieces):
    try:
        target = parse_target("/" + "".join(pieces))
    except Refusal:
        return
    assert all(map(is_segment, target.path))
    assert parse_target(encode(target.path)).path == target.path


@pytest.mark.parametrize(
    ("href", "path"),
    [
        ("/d/x #1?.txt", ("d", "x #1?.txt")),
        ("http://backend:81/100%", ("100%",)),
        ("/d/%ff", ("d", "\udcff")),
        ("/d/../x", None),
        ("/d/a%2Fb", None),
        ("x", None),
    ],
)
def test_an_href_is_read_leniently_or_not_at_all(href, path):
    found = parse_href(href)
    assert (found and found.path) == path


def test_a_name_that_is_not_utf8_keeps_its_bytes():
    assert encode(parse_href("/caf%E9").path) == "/caf%E9"


@pytest.mark.parametrize(
    ("one", "other"), [("HR", "hr"), ("é", "E\u0301"), ("ß", "SS"), ("\u212a", "k"), ("ı", "I")]
)
def test_names_that_a_file_system_may_join_fold_alike(one, other):
    assert fold(one) == fold(other)


def test_a_typed_path_is_not_decoded():
    assert parse_path("/a%20b/c/") == ("a%20b", "c")
    with pytest.raises(ValueError, match="start with /"):
        parse_path("a")
    with pytest.raises(ValueError, match="contains"):
        parse_path("/a/../b")


def test_the_short_way_to_fold_latin_names_agrees_with_the_long_one():
    """A CJK letter has no case, and sends the name the long way."""
    letters = [chr(code) for code in range(256)]
    for name in (first + second for first in letters for second in letters):
        assert fold(name) + "日" == fold(name + "日")
