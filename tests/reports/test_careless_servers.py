"""What Nephele and chezdav do, in answers written from their behaviour."""

import pytest

from gateway.listings.page import date_in_words
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, multistatus, response

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: "/**/*.key", who: ana, deny: all}
"""


@pytest.fixture(scope="module")
def pair(module_scratch):
    with Scripted() as backend, Gateway(module_scratch, POLICY, backend=backend.url) as gateway:
        yield backend, gateway


def failure(href, status):
    entry = f"<response><href>{href}</href><status>HTTP/1.1 {status} No</status></response>"
    body = f'<multistatus xmlns="DAV:">{entry}</multistatus>'
    return response(207, body, {"Content-Type": "text/xml"})


@pytest.mark.parametrize(
    ("href", "theirs", "ours"),
    [("/.davgate-trash/x", 423, 423), ("/b.key", 500, 424), ("", 403, 424), ("/a", 423, 207)],
)
def test_a_write_whose_failures_are_all_hidden_does_not_look_done(pair, href, theirs, ours):
    backend, gateway = pair
    backend.on("PROPFIND", "/a", multistatus("/a"))
    backend.on("DELETE", "/a", failure(href, theirs))
    reply = gateway.client("ana").delete("/a")
    assert (reply.status, "key" in reply.text, "trash" in reply.text) == (ours, False, False)
    assert ("reported a failure" in gateway.record(reply).get("detail", "")) == (ours != 207)


def test_an_empty_href_is_the_one_resource_that_was_asked_for(pair):
    backend, gateway = pair
    ana = gateway.client("ana")
    backend.on("PROPFIND", "/", multistatus("/", "/R%26D", "/d/"))
    backend.on("PROPFIND", "/R%26D", multistatus(""))
    backend.on("GET", "/R%26D", response(200, "text", {"ETag": '"1"'}))
    assert (ana.get("/R%26D").text, ana.propfind("/R%26D", 0).hrefs) == ("text", ["/R%26D"])
    backend.on("PROPFIND", "/d/", multistatus("/d/", ""))
    assert [ana.propfind("/d/", depth).hrefs for depth in (0, 1)] == [["/d/"]] * 2
    backend.on("PROPFIND", "/d/", multistatus("", "/d/"))
    assert ana.propfind("/d/", 1).hrefs == ["/d/"]


@pytest.mark.parametrize("date", ["2027-01-02T13:04:05+01:00", "Sat, 02 Jan 2027 12:04:05 GMT"])
def test_a_date_in_either_form_is_shown(date):
    assert date_in_words(date) == "2027-01-02 12:04 UTC"
