"""Templates to responses. Every value is escaped, and a page may load only what we name in it."""

import json
import re
import secrets
from collections.abc import Iterable, Mapping
from functools import cache, partial
from typing import Any
from urllib.parse import urlencode

from aiohttp import web
from jinja2 import Environment, PackageLoader, StrictUndefined

from gateway.console.request import ConsoleRequest
from gateway.paths import Segments
from gateway.policy import permissions
from gateway.proxy.transfer.own_responses import HTML, own_headers
from gateway.urls import UrlMap

# By nonce, because `'self'` would take in every file that a user has uploaded.
_POLICY = (
    "default-src 'none'; style-src 'nonce-{0}'; script-src 'nonce-{0}'; img-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)
# The file page also sends WebDAV requests, and shows uploads. Their own answers sandbox them.
_FILES_POLICY = _POLICY.replace("img-src 'self'", "img-src 'self' data:") + (
    "; connect-src 'self'; media-src 'self'; frame-src 'self'"
)
# Control characters, and those that reverse text so that `gpj.exe` reads as `exe.jpg`.
_UNSHOWABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def url(urls: UrlMap, page: str = "", /, **query: object) -> str:
    # Byte for byte: with a stand-in for what is not UTF-8, a link would lead to another path.
    given = {name: value for name, value in query.items() if value}
    text = urlencode(given, safe="/", errors="surrogateescape")
    return urls.own(page) + (f"?{text}" if text else "")


def _file_url(request: ConsoleRequest, shown: str) -> str:
    return request.urls.page(request.paths_as.root + tuple(filter(None, shown.split("/"))))


def _showable(text: object) -> str:
    return _UNSHOWABLE.sub("\ufffd", str(text))


def _summary(words: Iterable[str]) -> tuple[str, ...]:
    return permissions.summary(permissions.parse(words))


@cache
def _templates(base: Segments) -> Environment:
    environment = Environment(
        loader=PackageLoader("gateway.console"),
        autoescape=True,
        undefined=StrictUndefined,
        auto_reload=False,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(url=partial(url, UrlMap(base)))
    environment.filters.update(
        showable=_showable, summary=_summary, json=partial(json.dumps, ensure_ascii=False)
    )
    return environment


async def render(
    request: ConsoleRequest, page: str, values: Mapping[str, Any], status: int = 200
) -> web.StreamResponse:
    nonce = secrets.token_urlsafe(16)
    frame = {"page": page, "nonce": nonce, "me": request.me, "admin": request.admin}
    frame["files_url"] = request.urls.page(request.urls.root)
    frame["has_console"] = request.services.settings.console
    frame["changes_password"] = request.services.authenticator.may_change_password(request.me)
    template = _templates(request.urls.base).get_template(f"{page or 'overview'}.html")
    html = template.render(values, **frame, file_url=partial(_file_url, request))
    headers = own_headers(HTML)
    policy = _FILES_POLICY if page.startswith("files/") else _POLICY
    headers["Content-Security-Policy"] = policy.format(nonce)
    # No window that opens one of these pages may reach into it.
    headers["Cross-Origin-Opener-Policy"] = "same-origin"
    # With `no-referrer` a browser would send our own forms with `Origin: null`.
    headers["Referrer-Policy"] = "same-origin"
    return await request.response.send(status, headers, html.encode(errors="replace"))
