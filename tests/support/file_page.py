"""Reads the file page as a browser without scripts would."""

import io
import zipfile
from urllib.parse import urlencode

from selectolax.lexbor import LexborHTMLParser

from tests.support.client import Client, Reply
from tests.support.gateway import password

FILES = "/.davgate/files"
BROWSER = {"Accept": "text/html,*/*", "User-Agent": "Mozilla/5.0"}


def rows(reply: Reply) -> dict[str, set[str]]:
    """Each name on a folder's page, in its order, and what is offered for it."""
    assert reply.status == 200, reply
    return {
        row.css_first(".name").text(): set((row.attributes["data-offers"] or "").split())
        for row in LexborHTMLParser(reply.text).css("#entries tbody tr")
    }


def texts(reply: Reply, selector: str) -> list[str]:
    return [" ".join(node.text().split()) for node in LexborHTMLParser(reply.text).css(selector)]


def unzipped(content: bytes) -> dict[str, bytes]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = archive.namelist()
        assert len(set(names)) == len(names)
        return {name: archive.read(name) for name in names}


def post(client: Client, target: str, headers=None, **fields) -> Reply:
    own = {"Content-Type": "application/x-www-form-urlencoded", "Origin": client.url}
    return client.request("POST", target, own | (headers or {}), urlencode(fields, doseq=True))


def holding(client: Client, reply: Reply) -> Client:
    """`client`, as a browser that has taken the cookies of `reply`."""
    pairs = (client.headers.get("Cookie") or "").split("; ")
    pairs += [each.partition(";")[0] for each in reply.headers.get_all("Set-Cookie") or ()]
    jar = {name: value for name, _, value in (pair.partition("=") for pair in pairs)}
    cookie = "; ".join(f"{name}={value}" for name, value in jar.items() if value)
    return Client(client.url, {**client.headers, "Cookie": cookie or None, "Origin": client.url})


def logged_in(gateway, user: str, typed: str | None = None, base: str = "") -> Client:
    browser = gateway.client(headers=BROWSER)
    reply = post(browser, f"{base}/.davgate/login", user=user, password=typed or password(user))
    assert reply.status == 303, reply
    return holding(browser, reply)
