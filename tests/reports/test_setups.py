"""Servers as people really set them up: compressing, negotiating, with a trash folder."""

import gzip
import json
import re
from urllib.parse import quote

import pytest

from tests.support.gateway import OPEN_POLICY
from tests.support.site import run_site

POLICY = OPEN_POLICY + "  - {path: /dav/docs/pay.csv, who: everyone, deny: all}\n"
TEXT = b"compressible " * 100
FILES = {
    "top.txt": TEXT,
    "docs/a.txt": TEXT,
    "docs/z.txt": TEXT,
    "docs/pay.csv": b"secret",
    ".Trash-1000/pay.csv": b"secret",
    "q?d#/a.txt": TEXT,
}
GZIP = {"Accept-Encoding": "gzip"}


@pytest.fixture(scope="module")
def apache(module_scratch):
    mounts = [{"path": "/dav"}]
    with run_site(module_scratch, "apache-negotiating", FILES, POLICY, mounts=mounts) as site:
        yield site


@pytest.fixture(scope="module")
def caddy(module_scratch):
    with run_site(module_scratch, "caddy-browse", FILES, POLICY, mounts=[{"path": "/dav"}]) as site:
        yield site


def test_a_server_that_compresses_listings_is_still_filtered(apache):
    assert apache.direct.get("/docs/", GZIP).headers["Content-Encoding"] == "gzip"
    assert apache.client("ana").get("/dav/docs/", GZIP).names == {"a.txt", "z.txt"}


def test_a_file_that_the_server_compresses_arrives_as_it_was_sent(apache):
    direct = apache.direct.get("/docs/a.txt", GZIP)
    reply = apache.client("ana").get("/dav/docs/a.txt", GZIP)
    assert (reply.body, gzip.decompress(reply.body)) == (direct.body, TEXT)
    # Apache's ETag is weak for the first second of a file's life.
    assert reply.headers["ETag"].lstrip("W/") == direct.headers["ETag"].lstrip("W/")
    assert "Accept-Encoding" in ", ".join(reply.headers.get_all("Vary"))


def test_a_list_of_variants_does_not_name_a_hidden_file(apache):
    picky = {"Accept": "image/png"}
    assert "pay.csv" in apache.direct.get("/docs/pay", picky).text
    assert b"pay.csv" not in apache.client("ana").get("/dav/docs/pay", picky).whole


def test_a_hidden_file_is_not_served_as_the_variant_of_a_shorter_name(apache):
    """Apache says in Content-Location which file it chose."""
    assert apache.direct.get("/docs/pay").body == b"secret"
    reply = apache.client("ana").get("/dav/docs/pay")
    assert (reply.status, re.findall(rb"secret|pay\.csv", reply.whole)) == (404, [])
    assert reply.anonymised == apache.client("ana").get("/dav/docs/none").anonymised


def test_the_links_that_sort_a_listing_still_do(apache):
    ana = apache.client("ana")
    for query, order in [("C=N;O=A", ["a", "z"]), ("C=N;O=D", ["z", "a"])]:
        assert re.findall(r'href="(\w+)\.\w+"', ana.get(f"/dav/docs/?{query}").text) == order


def test_doctor_finds_what_path_rules_cannot_see(apache):
    apache.relay.clear()
    [report] = json.loads(apache.gateway.cli("doctor", "--json").stdout)
    for found in ("MultiViews is on", ".Trash-1000", "direct access"):
        assert found in " ".join(report["warnings"])
    for unseen in ("Symlinks", "precompressed"):
        assert unseen in " ".join(report["blind_spots"])
    assert apache.relay.writes == []


def test_a_redirect_that_the_server_did_not_escape_leads_to_the_folder(caddy):
    ana, folder = caddy.client("ana"), quote("q?d#")
    assert caddy.direct.get(f"/{folder}").headers["Location"] == "/q?d#/"
    location = ana.get(f"/dav/{folder}").headers["Location"]
    assert location.removeprefix(ana.url) == f"/dav/{folder}/"


def test_a_server_that_takes_put_for_get_never_seems_to_have_stored_a_file(caddy):
    assert caddy.direct.put("/docs/a.txt", "new").status == 200
    assert caddy.client("ana").put("/dav/docs/a.txt", "new").status == 405
