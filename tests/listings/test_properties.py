"""Generated listings: no result depends on the chunks, and each fast way agrees with the slow."""

from html import escape
from urllib.parse import quote

from hypothesis import given, settings
from hypothesis import strategies as st

from gateway.listings.links import Children, decode_names
from gateway.listings.prefixes import Prefixes
from gateway.paths import decode_name
from tests.listings.invariants import check_mender, check_multistatus, is_shown
from tests.listings.samples import FOLDER, MULTISTATUS, OK, PREFIXES, document, entry, lock


def made_of(*parts, min_size=0):
    return st.lists(st.sampled_from(parts), min_size=min_size, max_size=5).map("".join)


cuts = st.lists(st.integers(0, 9999), max_size=12)
names = made_of(
    "secret", "é", "😀", "\udcff", "\x01", "]]>", "%2F", *"a. &<>'\"%#?=+;\n", min_size=1
)
spellings = made_of("secret", "%41", "%C3", "%a9", "%2f", "%2E", "=41", "é", "&amp;", *"a.%/:_= \n")
texts = made_of(
    *("a", "é", " ", "\r\n", "\x01", "\udcc3", ">", "&", "&amp;", "&#39;", "&#1;", "&e;", "]]>"),
    *("<![CDATA[<]]>", "<!-- > -->", "<?pi ?>", "<b/>", "/inner/secret", "HTTP/1.1 404 x"),
)
TEMPLATES = (
    "<D:displayname>{}</D:displayname>",
    "<D:getcontentlength>{}</D:getcontentlength>",
    "<D:childcount>{}</D:childcount>",
    "<D:resourcetype><D:collection/></D:resourcetype>",
    "<D:resourcetype>{}</D:resourcetype>",
    "<D:owner><D:href>{}</D:href></D:owner>",
    '<x:a xmlns:x="urn:x" b=">"><D:response>{}</D:response></x:a>',
    "<D:status>{}</D:status>",
    "{}",
    lock("/inner/d/", "{}"),
    lock("{}"),
)
MARKUP = [
    *(b"", b"<", b">", b"/", b'"', b"&", b"\xff", b"\xc3", b" ", b"<!--", b"-->", b"<![CDATA["),
    *(b"]]>", b"<D:response>", b"</D:response>", b"<D:href>/inner/secret</D:href>", OK.encode()),
    b' xmlns:D="urn:other"',
]


@st.composite
def listings(draw):
    """A few shapes, each used several times, as a server would."""
    shapes = draw(
        st.lists(st.lists(st.sampled_from(TEMPLATES), max_size=3), min_size=1, max_size=2)
    )
    folders = st.sampled_from(["/inner/d/", "/inner/d/", "/inner/", "/", "/inner/%64//", ""])
    entries = []
    for _ in range(draw(st.integers(1, 6))):
        properties = (each.format(draw(texts)) for each in draw(st.sampled_from(shapes)))
        entries += [entry(draw(folders) + draw(spellings), "".join(properties)), "\n"]
    return document(*entries)


@settings(max_examples=250)
@given(listings(), cuts, st.sampled_from([PREFIXES, Prefixes(("pub",), ())]))
def test_scan_and_parser_agree_on_any_listing_in_any_chunks(body, cuts, prefixes):
    check_multistatus(body, cuts, prefixes=prefixes)


@settings(max_examples=250)
@given(
    st.lists(
        st.tuples(st.integers(0, len(MULTISTATUS)), st.integers(0, 12), st.sampled_from(MARKUP)),
        max_size=3,
    ),
    cuts,
)
def test_scan_and_parser_agree_on_a_damaged_listing_in_any_chunks(edits, cuts):
    body = MULTISTATUS
    for start, length, replacement in edits:
        body = body[:start] + replacement + body[start + length :]
    check_multistatus(body, cuts)


@given(st.lists(names.filter(lambda name: name not in (".", "..")), max_size=6), cuts)
def test_exactly_the_shown_names_stay_whatever_they_hold(names, cuts):
    hrefs = [quote(name, safe="", errors="surrogateescape") for name in names]
    entries = (
        entry(f"/inner/d/{href}", f"<D:displayname>{escape(name)}</D:displayname>")
        for href, name in zip(hrefs, names, strict=True)
    )
    result = check_multistatus(document(*entries), cuts)
    assert result.paths == [(*FOLDER, name) for name in names]
    assert result.hrefs == [f"/pub/d/{href}" for href in hrefs if is_shown(href)]
    assert "secret" not in result.text


@given(st.lists(names).map("".join) | made_of("\ufffe", "\uffff", "\udce2\udc82", "€"), cuts)
def test_mending_does_not_depend_on_the_chunks(text, cuts):
    check_mender(text.encode(errors="surrogateescape"), cuts)


@settings(max_examples=300)
@given(st.lists(spellings, max_size=4))
def test_names_read_together_are_the_names_read_one_by_one(hrefs):
    plain = [href.replace("/", "") for href in hrefs]
    assert decode_names(plain) == list(map(decode_name, plain))
    children = Children(FOLDER, PREFIXES)
    entries, together = list(map(children.read, hrefs)), children.read_all(hrefs)
    assert (together and list(zip(*together, strict=True))) == (
        None if None in entries else entries
    )
