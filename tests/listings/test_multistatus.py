"""DAV XML: what is kept, mapped, removed, repaired and refused."""

import codecs
from xml.etree import ElementTree

import pytest

from gateway.listings import synthetic
from gateway.listings.multistatus import MultistatusFilter
from gateway.listings.prefixes import Prefixes
from gateway.refusals import Reason, Refusal
from tests.listings.invariants import check_multistatus, filter_xml
from tests.listings.samples import FOLDER, MULTISTATUS, OK, PREFIXES, document, entry, lock

COLLECTION = "<D:resourcetype><D:collection/></D:resourcetype>"


def filtered(*entries, root="multistatus", **options):
    """By both parsers, whole and byte by byte."""
    body = document(*entries, root=root)
    return check_multistatus(body, range(len(body)), **options)


@pytest.mark.parametrize(
    ("href", "name"),
    [
        ("/inner/d/a%20b", "a b"),
        ("/inner/d/x #1?.txt", "x #1?.txt"),
        ("/inner/d/%c3%a9", "é"),
        ("/inner/d/é", "é"),
        ("/inner/d/a&amp;b", "a&b"),
        ("/inner/d/a&amp;amp;b", "a&amp;b"),
        ("/inner/d/a&b", "a&b"),
        ("/inner/d/a=41%3D+", "a=41=+"),
        ("/inner/d/%2541", "%41"),
        ("/inner/d/100%", "100%"),
        ("/inner/d/%FF", "\udcff"),
        ("/inner/d/\udcff\x01", "\udcff\x01"),
        ("/inner/d/&#1;", "\x01"),
        ("/inner/d/&#97;<![CDATA[b]]><!-- -->c", "abc"),
        ("/inner/d/final ", "final "),
        ("\n  /inner/d/a\n", "a"),
        ("/inner//d/...", "..."),
        ("https://backend:8443/inner/d/a", "a"),
        ("a", "a"),
        ("./a", "a"),
    ],
)
def test_an_href_is_judged_by_the_name_that_it_means(href, name):
    result = filtered(entry(href), entry(href))
    assert result.paths == [(*FOLDER, name)] * 2
    assert len(result.hrefs) == 2


@pytest.mark.parametrize(
    "href",
    [
        *("", "/", "/other/a", "/inner-2/a", "/inner/d/..", "/inner/d/%2e", "/inner/d/../a"),
        *("/inner/d/a%2Fb", "/inner%2fd/a", "d/a", "inner/d/a", "mailto:a", "/inner/<D:x/>a"),
    ],
)
def test_an_href_with_no_single_place_in_the_mount_is_dropped(href):
    result = filtered(entry("/inner/d/a"), entry(href))
    assert (result.hrefs, result.unmapped) == (["/pub/d/a"], 1)


@pytest.mark.parametrize(
    "body",
    [
        '<multistatus xmlns="DAV:"><response><href>{}</href></response></multistatus>',
        '<a:multistatus xmlns:a="DAV:"><b:response xmlns:b="DAV:"><href xmlns="DAV:">{}</href>'
        "</b:response ></a:multistatus\n>",
    ],
)
def test_elements_are_known_by_namespace_not_prefix(body):
    assert filter_xml(body.format("/inner/a").encode()).hrefs == ["/pub/a"]
    assert filter_xml(body.format("/inner/secret").encode()).hrefs == []


@pytest.mark.parametrize(
    "markup",
    [
        "secret",
        "<!-- secret -->",
        "<?pi secret?>",
        "<![CDATA[secret]]>",
        "<D:responsedescription>secret</D:responsedescription>",
        '<D:response xmlns:D="urn:other"><D:href>/inner/a</D:href>secret</D:response>',
        f"<x>{entry('/inner/secret')}</x>",
        entry("/inner/secret"),
    ],
)
def test_what_is_not_understood_is_left_out(markup):
    inside = entry("/inner/b").replace("<D:propstat>", markup + "<D:propstat>")
    result = filtered(entry("/inner/a"), markup, inside.replace(entry("/inner/secret"), ""))
    assert result.hrefs == ["/pub/a", "/pub/b"]
    assert "secret" not in result.text


def test_attributes_and_status_phrases_of_the_structure_go():
    noisy = (
        entry("/inner/a").replace("200 OK", "200 secret").replace("prop>", "prop a='secret'>", 1)
    )
    assert filtered(noisy).body == filter_xml(document(entry("/inner/a")), full=True).body


def test_a_clients_own_properties_stay_as_they_are():
    note = '<x:note xmlns:x="not a URI" x:a="1">one <D:href>/inner/x</D:href> &lt;two</x:note>'
    assert note in filtered(entry("/inner/a", note)).text


def test_hrefs_that_share_a_status_are_judged_one_by_one():
    hrefs = "".join(f"<D:href>{href}</D:href>" for href in ("/inner/secret", "/inner/a", "/out"))
    assert filtered(f"<D:response>{hrefs}{OK}</D:response>").hrefs == ["/pub/a"]


def test_properties_that_may_be_about_a_hidden_href_go_with_it():
    assert filtered(entry("/inner/a</D:href><D:href>/inner/secret")).hrefs == []


def test_a_lock_root_is_mapped_while_owner_and_token_stay():
    root = ElementTree.fromstring(filtered(lock("http://backend/inner/"), root="prop").body)
    assert [href.text for href in root.iter("{DAV:}href")] == ["/inner/me", "urn:uuid:1", "/pub/"]


@pytest.mark.parametrize("root", ["/inner/secret/", "/outside/"])
def test_a_lock_root_that_cannot_be_shown_goes_and_the_lock_stays(root):
    text = filtered(entry("/inner/a", lock(root))).text
    assert "lockroot" not in text
    assert "urn:uuid:1" in text


def test_an_error_keeps_its_condition_and_visible_hrefs():
    result = filtered(
        "<D:lock-token-submitted><D:href>/inner/secret</D:href><D:href>/inner/a</D:href>"
        '</D:lock-token-submitted><s:message xmlns:s="urn:s">secret is locked</s:message>',
        root="error",
    )
    assert "<D:lock-token-submitted><D:href>/pub/a</D:href></D:lock-" in result.text
    assert "secret" not in result.text


@pytest.mark.parametrize(
    "count",
    [
        "<D:getcontentlength>777</D:getcontentlength>",
        "<D:childcount>777</D:childcount>",
        "<D:quota-used-bytes>777</D:quota-used-bytes>",
        '<size xmlns="http://owncloud.org/ns">777</size>',
    ],
)
def test_a_folder_loses_what_counts_its_children(count):
    result = filtered(*[entry("/inner/d/", COLLECTION + count)] * 2)
    assert result.folders == [True, True]
    assert "777" not in result.text


def test_a_file_with_an_echoed_slash_keeps_its_size():
    result = filtered(
        entry("/inner/a/", "<D:resourcetype/><D:getcontentlength>7</D:getcontentlength>")
    )
    assert result.folders == [False]
    assert ">7<" in result.text


@pytest.mark.parametrize("backend", [("inner",), ("deep", "inner")])
def test_a_mounts_root_has_its_public_name(backend):
    name, top = "<D:displayname>inner</D:displayname>", "/" + "/".join(backend)
    entries = entry(f"{top}/secret/", name), entry(f"{top}/", name)
    text = filtered(*entries, prefixes=Prefixes(("pub",), backend)).text
    assert "<D:displayname>pub<" in text
    assert "inner" not in text


@pytest.mark.parametrize(
    ("raw", "shown"),
    [
        ("\udcff", "%FF"),
        ("\x01", "%01"),
        ("&#x1;", "%01"),
        ("\uffff", "%EF%BF%BF"),
        ("&]]>", "&]]>"),
    ],
)
def test_a_name_that_spoils_the_xml_is_repaired(raw, shown):
    result = filtered(entry("/inner/a", f"<D:displayname>{raw}</D:displayname>"))
    assert ElementTree.fromstring(result.body).findtext(".//{DAV:}displayname") == shown


@pytest.mark.parametrize(("opening", "closing"), [("<![CDATA[", "]]>"), ("<!--", "-->")])
def test_unescaped_names_cannot_wrap_a_hidden_entry_in_a_shown_one(opening, closing):
    first, last = (f"<D:displayname>{name}</D:displayname>" for name in (opening, closing))
    assert not filtered(entry("/inner/a", first), entry("/inner/secret"), entry("/inner/b", last))


@pytest.mark.parametrize(
    ("mark", "declared", "charset", "codec"),
    [
        (codecs.BOM_UTF8, "", "iso-8859-1", "utf-8"),
        (codecs.BOM_UTF16_BE, "", None, "utf-16-be"),
        (b"", "utf-8", "iso-8859-1", "latin-1"),
        (b"", "windows-1252", None, "cp1252"),
        (b"", "", "us-ascii", "utf-8"),
    ],
)
def test_the_encoding_is_that_of_the_mark_then_the_header_then_the_xml(
    mark, declared, charset, codec
):
    text = document(entry("/inner/d/é")).decode()
    text = text.replace("?>", f' encoding="{declared}"?>') if declared else text
    body = mark + text.encode(codec)
    assert check_multistatus(body, range(len(body)), charset=charset).hrefs == ["/pub/d/%C3%A9"]


@pytest.mark.parametrize("charset", ["utf-7", "unicode_escape", "zlib"])
def test_an_encoding_that_can_disguise_markup_is_refused(charset):
    assert filtered(entry("/inner/a"), charset=charset) is None


@pytest.mark.parametrize("charset", ["nonsense", "a\0"])
def test_a_label_that_names_no_encoding_is_ignored(charset):
    assert filtered(entry("/inner/é"), charset=charset).paths == [("pub", "é")]


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"secret",
        b"<html>secret</html>",
        b'<multistatus xmlns="urn:other"/>',
        b"<D:multistatus/>",
        document() + b"<secret/>",
        document() + b"secret",
        document("</secret>"),
        document(entry("/inner/a", "<secret>")),
        document(entry("/inner/a", "<secret:a/>")),
        document(entry("/inner/a").replace("200", "secret")),
    ],
)
def test_a_refusal_tells_the_client_nothing_of_the_body(body):
    with pytest.raises(Refusal) as raised:
        filter_xml(body)
    assert raised.value.reason is Reason.UNFILTERABLE
    assert "secret" not in raised.value.message


def test_a_document_that_is_cut_anywhere_never_looks_whole():
    for end in range(len(MULTISTATUS.rstrip())):
        xml = MultistatusFilter(PREFIXES, FOLDER, entry_limit=4096)
        batch = xml.feed(MULTISTATUS[:end])
        assert b"</D:multistatus" not in batch.emit([True] * len(batch.paths))
        with pytest.raises(Refusal):
            xml.finish()


def test_a_filter_that_has_failed_stays_failed():
    xml = MultistatusFilter(PREFIXES, FOLDER, entry_limit=4096)
    with pytest.raises(Refusal):
        xml.feed(document(entry("/inner/a", "<open>")).removesuffix(b"</D:multistatus>\n"))
    with pytest.raises(Refusal):
        xml.feed(b"</D:multistatus>")


def test_a_mount_point_fits_in_any_multistatus():
    xml = MultistatusFilter(PREFIXES, FOLDER, entry_limit=4096)
    start = xml.feed(b'<multistatus xmlns="DAV:" xmlns:D="urn:other"/>').emit([])
    root = ElementTree.fromstring(start + xml.finish(synthetic.collection(("<é>",))).emit([]))
    assert root.findtext("{DAV:}response/{DAV:}href") == "/%3C%C3%A9%3E/"
    assert root.findtext(".//{DAV:}displayname") == "<é>"
