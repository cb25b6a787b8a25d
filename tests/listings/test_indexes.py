"""Indexes written by hand: IIS's, unknown ones, embedded files and broken ones."""

import json

import pytest
from selectolax.lexbor import LexborHTMLParser

from gateway.listings.model import Child
from gateway.listings.page import render_page
from gateway.refusals import Refusal
from tests.listings.invariants import filter_index, listed
from tests.listings.samples import IIS, UNKNOWN


def apache(header="<h1>Index of /inner/d</h1>\n", readme="", names=("a.txt", "secret.txt")):
    rows = "".join(f'<li><a href="{name}"> {name}</a></li>\n' for name in names)
    return (
        "<!DOCTYPE HTML>\n<html>\n<head>\n<title>Index of /inner/d</title>\n</head>\n<body>\n"
        f'{header}<ul><li><a href="/inner/"> Parent Directory</a></li>\n{rows}</ul>\n'
        f"{readme}</body></html>\n"
    )


def nginx(rows):
    return f'<h1>Index of /inner/d/</h1><hr><pre><a href="../">../</a>\n{rows}</pre><hr>'


def test_iis_loses_the_date_and_size_that_precede_a_hidden_link():
    index, page = filter_index(IIS)
    assert (index.format, index.folders) == ("iis", [True, False, False])
    assert (
        '<H1>/pub/d/</H1><hr>\n\n<pre><A HREF="/pub/">[To Parent Directory]</A><br><br>'
        ' 3/14/2024  9:05 AM        &lt;dir&gt; <A HREF="/pub/d/sub/">sub</A><br>'
        ' 3/14/2024  9:06 AM           12 <A HREF="/pub/d/a%20b.txt">a b.txt</A><br></pre>'
    ) in page
    assert "host" not in page


def test_a_link_that_is_a_whole_row_gives_its_size_and_date():
    row = '<li><a href="{0}"><span>{0}</span><span>{1}</span><span>{2}</span></a></li>'
    rows = row.format("2024", "17", "9/13/2020 1:26:40 PM") + row.format("secret.txt", "99", "")
    entry = Child("2024", False, "17", "9/13/2020 1:26:40 PM")
    assert filter_index(f"<ul>{rows}</ul>")[1].encode() == render_page(("pub", "d"), [entry])


def test_an_unknown_page_gives_only_its_links():
    index, page = filter_index(UNKNOWN)
    assert index.format == "html"
    assert page.encode() == render_page(("pub", "d"), [Child("sub", True), Child("a b.txt", False)])


@pytest.mark.parametrize(
    ("link", "names"),
    [
        ('<a href="./co:lon">', ["co:lon"]),
        ("<a href=a&amp;b>", ["a&b"]),
        ('<a href="sub/?zip">', ["sub"]),
        ('<a href="a?view">a</a>', ["a"]),
        ('<a href="http://backend/inner/d/a">a</a>', ["a"]),
        ('<a href="x #secret">x #secret</a>', []),
        ('<a href="https://example.com/inner/d/a">the vendor</a>', []),
        ('<a href="../"><a href="?C=N"><a href="#top"><a href=""><a href>', []),
        ('<a href="sub/deeper"><a href="/inner/a"><a href="a%2Fb"><a href="javascript:a">', []),
        ('<base href="/inner/other/"><a href="a"><a href="/inner/d/b">', ["b"]),
    ],
)
def test_only_links_to_children_are_entries(link, names):
    assert filter_index(link)[0].names == names


def test_names_are_text_in_our_own_page():
    name = '"><img src=x onerror=alert(1)>&amp;'
    page = render_page((name,), [Child(name, False), Child("gpj.\u202eexe\udcff", False)]).decode()
    parsed = LexborHTMLParser(page)
    assert not parsed.css("img, script")
    assert [link.text() for link in parsed.css("li a")] == ["..", name, "gpj.\ufffdexe\ufffd"]


@pytest.mark.parametrize(
    "body",
    [
        nginx('<a href="a.txt">a.txt</a> 1 <a href="secret.txt">secret.txt</a> 2\n'),
        nginx('<a href="a.txt">a.txt</a> 1\n') + '<a href="secret.txt">newest</a>',
        nginx('<a href="/inner/d/a.txt">a.txt</a> 1\n'),
        apache(header='<ul><li><a href="a.txt"> a.txt</a></li>\n</ul>'),
    ],
    ids=["two links in a row", "a link outside", "the backend's prefix", "a second list"],
)
def test_a_known_page_that_was_altered_becomes_our_own(body):
    index, page = filter_index(body, inlined=True)
    assert (index.format, listed(page, "text/html")) == ("html", ["a.txt"])
    assert "secret" not in page


def test_text_around_a_known_list_is_not_passed_on():
    body = "<p>2 files, secret.txt is new</p>" + nginx('<a href="a.txt">a.txt</a> 1\n')
    index, page = filter_index(body + "<script>secret()</script>")
    assert index.format == "nginx"
    assert "secret" not in page


@pytest.mark.parametrize("inlined", [True, False])
def test_embedded_files_stay_only_for_those_who_may_download_them(inlined):
    body = apache("<h2>Welcome</h2>", '<p>See <a href="a.txt">this</a></p>')
    index, page = filter_index(body, inlined=inlined)
    assert index.inlines
    assert ("Welcome" in page, "See" in page, "<h1>Index" in page) == (
        inlined,
        inlined,
        not inlined,
    )


@pytest.mark.parametrize("href", ["secret.txt", "./%73ecret.txt", "/inner/d/secret.txt", "/inner/"])
def test_an_embedded_file_that_links_to_what_is_not_shown_is_left_out(href):
    _, page = filter_index(apache(readme=f'<!-- <a href="{href}">Notes</a>'), inlined=True)
    assert "Notes" not in page


def test_the_charset_of_the_header_is_used():
    index, page = filter_index(b'<a href="caf\xe9">', 'TEXT/HTML; Charset="ISO-8859-1"')
    assert (index.names, listed(page, "text/html")) == (["café"], ["café"])


def test_json_keeps_only_known_fields_and_no_folder_size():
    item = {"name": "a/", "url": "./a/", "size": 7, "is_dir": True, "symlink_path": "secret"}
    _, page = filter_index(json.dumps([item | {"mode": ["secret"]}]), "application/json")
    assert json.loads(page) == [{"name": "a/", "url": "./a/", "size": 0, "is_dir": True}]


@pytest.mark.parametrize(
    ("media_type", "body"),
    [
        ("text/plain", "a.txt"),
        ("application/zip", "PK"),
        ("", "<a href=a>"),
        ("application/json", '{"files": []}'),
        ("application/json", '["a"]'),
        ("application/json", '[{"title": "a"}]'),
        ("application/json", '[{"name": "a/b", "type": "file"}]'),
        ("application/json", '[{"url": "../a", "is_dir": false}]'),
        ("text/xml", "<files/>"),
        ("text/xml", '<list><file mtime="">..</file></list>'),
        ("text/xml", '<list><file mtime="">a</file><count>2</count></list>'),
    ],
)
def test_any_other_answer_is_refused(media_type, body):
    with pytest.raises(Refusal):
        filter_index(body, media_type)
