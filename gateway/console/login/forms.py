"""What the ways in share: reading a form, cookies, and where a login may end."""

import asyncio
from urllib.parse import parse_qsl, quote

from aiohttp import web

from gateway.console.login import pages
from gateway.identity import cookies
from gateway.paths import encode, parse_target
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal
from gateway.urls import UrlMap

_MAX_NEXT = 2000
_MAX_FORM = 8192  # the longest password of a link, at twelve bytes a character
_FORM_SECONDS = 10


def cookie(login: ParsedRequest, name: str) -> str:
    return cookies.read(login.headers, name, login.client)


def set_cookie(
    login: ParsedRequest,
    response: web.Response,
    name: str,
    value: str,
    seconds: float | None = None,
) -> web.Response:
    response.headers.add("Set-Cookie", cookies.write(name, value, login.client, seconds))
    return response


def next_url(login: ParsedRequest) -> str:
    return _own_url(login.http.query.get("next", ""), login.urls) or login.urls.top


def _own_url(url: str, urls: UrlMap) -> str | None:
    """`url` in our own spelling if it is a path here, so that no login ends on another site."""
    try:
        target = parse_target(url)
    except Refusal:
        return None
    # A browser reads a backslash as a slash, and skips a tab.
    if target.authority or url.startswith("//") or "\\" in url or not url.isprintable():
        return None
    if urls.below_base(target) is None:
        return None
    query = quote(target.query, safe="%&=+;,/:@", errors="replace")
    own = encode(target.path, target.slash) + (f"?{query}" if query else "")
    return own if len(own) <= _MAX_NEXT else None


async def read_form(login: ParsedRequest) -> dict[str, str]:
    length = login.http.content_length
    if length is None or length > _MAX_FORM:
        raise Refusal(
            Reason.BAD_BODY, f"The form needs a Content-Length of at most {_MAX_FORM} bytes."
        )
    try:
        async with asyncio.timeout(_FORM_SECONDS):
            body = await login.http.read()
    except TimeoutError:
        raise Refusal(Reason.CLIENT_TIMEOUT) from None
    except (ConnectionError, web.RequestPayloadError):
        raise Refusal(Reason.CLIENT_GONE) from None
    login.record.bytes_in = len(body)
    return dict(parse_qsl(body.decode("latin-1")))


def failure(
    login: ParsedRequest, refusal: Refusal, title: str, *links: tuple[str, str]
) -> web.Response:
    note = f"Request id: {login.record.request_id}"
    return refused(login, refusal, pages.notice(login.urls, title, refusal.message, links, note))


def refused(login: ParsedRequest, refusal: Refusal, html: str) -> web.Response:
    """Never 401, for which a browser would ask for a password that cannot help."""
    record = login.record
    record.decision, record.reason = "deny", refusal.reason
    record.detail = refusal.detail or refusal.message
    response = page(html, 403 if refusal.status == 401 else refusal.status)
    response.headers.update(refusal.headers)
    return response


def fault(login: ParsedRequest, refusal: Refusal) -> pages.Fault:
    return pages.Fault(refusal.message or "This did not work.", login.record.request_id)


def page(html: str, status: int = 200) -> web.Response:
    body = html.encode(errors="replace")
    return web.Response(
        status=status, body=body, content_type="text/html", charset="utf-8", headers=pages.HEADERS
    )


def redirect(location: str) -> web.Response:
    return web.Response(status=303, headers=pages.HEADERS | {"Location": location})
