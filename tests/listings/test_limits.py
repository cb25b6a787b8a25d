"""What a backend's XML can cost is bounded. test_odd_listings.py has the settings' refusals."""

import asyncio
import gzip
import tracemalloc
from types import SimpleNamespace

import pytest

from gateway.listings import scan
from gateway.listings.multistatus import MultistatusFilter
from gateway.refusals import Refusal
from gateway.upstream.reading import decoded
from tests.listings.invariants import check_multistatus, filter_index, filter_xml
from tests.listings.samples import FOLDER, PREFIXES, document, entry

OPENING = b'<D:multistatus xmlns:D="DAV:">'


def nested(levels):
    """Counting the four elements around a property."""
    return document(entry("/inner/a", "<x>" * (levels - 4) + "text" + "</x>" * (levels - 4)))


@pytest.mark.parametrize(("levels", "passes"), [(256, True), (258, False), (100_000, False)])
def test_nesting(levels, passes):
    assert bool(check_multistatus(nested(levels), [300])) == passes


def test_an_entry_may_be_exactly_as_long_as_the_limit():
    one = entry("/inner/a", f"<x>{'x' * 1000}</x>")
    body = document(entry("/inner/b", "<x>short</x>"), "\n", one)
    assert check_multistatus(body, range(len(body)), entry_limit=len(one))
    assert not check_multistatus(body, range(len(body)), entry_limit=len(one) - 1)


@pytest.mark.parametrize(
    "start", [b"<D:response>", b"<D:response a='", b"<!--", b"<![CDATA[", b"<?", b"<"]
)
def test_an_endless_entry_is_refused_once_it_passes_the_limit(start):
    xml = MultistatusFilter(PREFIXES, FOLDER, entry_limit=5000)
    xml.feed(OPENING + start + b"x" * 4000)
    with pytest.raises(Refusal) as raised:
        xml.feed(b"x" * 1000)
    assert "5,000" in raised.value.detail


def test_memory_does_not_grow_with_the_listing():
    def peak(blocks):
        xml = MultistatusFilter(PREFIXES, FOLDER, entry_limit=4096)
        xml.feed(OPENING)
        tracemalloc.start()
        try:
            for block in range(blocks):
                entries = "".join(entry(f"/inner/d/{block}-{n}") for n in range(200))
                assert xml.feed(entries.encode()).emit([True] * 200)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(50) < 1.5 * peak(5)


def test_clients_cannot_make_the_scan_compile_without_end():
    scan._compile.cache_clear()
    entries = [entry(f"/inner/{n}", f"<p{n}>text</p{n}>") for n in range(200)]
    assert len(check_multistatus(document(*entries), [5000]).hrefs) == 200
    assert scan._compile.cache_info().misses == 32


@pytest.mark.parametrize(
    "definition",
    [
        '[<!ENTITY a "aaaaaaaaaa"><!ENTITY e "&a;&a;&a;&a;&a;&a;&a;&a;">]',
        '[<!ENTITY e SYSTEM "{file}">]',
        '[<!ENTITY % p SYSTEM "{file}">%p;]',
        'SYSTEM "{file}"',
    ],
)
@pytest.mark.parametrize("codec", ["utf-8", "utf-16"])
def test_a_doctype_is_refused_wherever_it_stands(definition, codec, tmp_path):
    (tmp_path / "entity").write_text("expanded")
    doctype = f"<!DOCTYPE m {definition.format(file=(tmp_path / 'entity').as_uri())}>"
    text = document(entry("/inner/a", "<x>&e;</x>")).decode()
    for place in ("<D:multistatus", "<D:response>", "<x>"):
        with pytest.raises(Refusal) as raised:
            filter_xml(text.replace(place, doctype + place).encode(codec))
        assert "DOCTYPE" in raised.value.detail
    with pytest.raises(Refusal):
        filter_index(f'{doctype}<list><file mtime="">&e;</file></list>'.encode(codec), "text/xml")


def test_an_entity_without_a_doctype_is_only_text():
    assert "<x>&amp;e;</x>" in filter_xml(document(entry("/inner/a", "<x>&e;</x>"))).text


def test_deep_json_is_refused():
    with pytest.raises(Refusal):
        filter_index("[" * 100_000, "application/json")


@pytest.mark.parametrize("coding", ["identity", "gzip"])
async def test_other_requests_have_a_turn_between_blocks_that_arrived_together(coding):
    body, turns, sizes = b" " * 2**20, [], []
    blocks = [b"", gzip.compress(body) if coding == "gzip" else body]

    async def read():
        return blocks.pop()

    async for block in decoded(SimpleNamespace(headers={"Content-Encoding": coding}, read=read)):
        assert len(turns) == len(sizes)
        asyncio.get_running_loop().call_soon(turns.append, None)
        sizes.append(len(block))
    assert sizes == [2**16] * 16
