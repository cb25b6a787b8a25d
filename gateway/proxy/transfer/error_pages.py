"""How a refusal looks to each kind of client."""

from html import escape
from http.client import responses

import orjson
from aiohttp import web

from gateway.listings.xmltext import DECLARATION
from gateway.proxy.browsers import (
    PAGE_CALLER,
    has_had_session,
    is_page_load,
    login_url,
    may_challenge,
)
from gateway.proxy.request import Request
from gateway.proxy.transfer.own_responses import HTML, XML, own_headers, redirect
from gateway.refusals import Reason, Refusal
from gateway.urls import UNMAPPED

_DEFAULT_MESSAGES = {
    401: "Log in to go on.",
    404: "There is nothing at this address that you can see.",
    500: "The gateway failed. Its log has the cause.",
}
_TITLES = {
    401: "Please log in",
    403: "You may not do this",
    404: "Nothing here",
    429: "Too many attempts",
    502: "The file server has a problem",
    503: "Try again in a moment",
    504: "The file server is not answering",
}
# It loads nothing, since it must also work when the console is off or the gateway is overloaded.
_STYLE = """
:root{color-scheme:light dark;--page:#f6f7f9;--card:#fff;--line:#dde2e8;--text:#1b2430;
--muted:#5a6675;--accent:#1f5fbf}
@media(prefers-color-scheme:dark){:root{--page:#12161c;--card:#1a2029;--line:#2d3643;
--text:#e4e9f0;--muted:#9aa7b7;--accent:#82b4ff}}
body{margin:0;padding:14vh 1rem 1rem;background:var(--page);color:var(--text);
font:16px/1.5 system-ui,sans-serif;overflow-wrap:anywhere}
main{max-width:29rem;margin:auto;padding:1.5rem;background:var(--card);
border:1px solid var(--line);border-radius:10px}
h1{margin:0;font-size:1.45rem;font-weight:600}a{color:var(--accent);margin-right:1rem}
small{color:var(--muted);font-size:.875rem}
footer{padding-top:1rem;border-top:1px solid var(--line)}
code{display:block;font-size:.875rem;user-select:all}
"""
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{status}</title><style>{style}</style>
<main><small>{status}</small><h1>{title}</h1><p>{message}</p>{caller}
<p>{links}</p>
<footer><small>If this should have worked, give your administrator the request id</small>
<code>{request_id}</code></footer></main></html>
"""


def refuse(request: Request, refusal: Refusal) -> web.Response:
    """The body never gives the reason code: that would tell a hidden path from a missing one."""
    authenticator, status = request.services.authenticator, refusal.status
    if status == 401 and (url := login_url(request, refusal)):
        return redirect(request, 302, url)
    if refusal.condition and PAGE_CALLER not in request.headers:
        body = f'{DECLARATION}<D:error xmlns:D="DAV:">{refusal.condition}</D:error>'
        return request.response.whole(status, own_headers(XML), body.encode())
    response = error_response(request, status, refusal.message)
    response.headers.update(refusal.headers)
    if status == 401 and may_challenge(request):
        response.headers.setdefault("WWW-Authenticate", authenticator.challenge)
    elif status == 503:
        response.headers.setdefault("Retry-After", "2")
    return response


def error_response(request: Request, status: int, message: str = "") -> web.Response:
    """A status in words: JSON for the API and the file page, a page for a browser, else a line."""
    http, request_id = request.http, request.record.request_id
    message = message or _DEFAULT_MESSAGES.get(status, "")
    phrase = responses.get(status, "Error")
    if _is_for_api(request) or PAGE_CALLER in http.headers:
        fields = {"error": _text(message or phrase), "status": status, "request_id": request_id}
        return request.response.whole(status, own_headers("application/json"), orjson.dumps(fields))
    if is_page_load(http):
        page = _page(request, status, phrase, message)
        return request.response.whole(status, own_headers(HTML), page.encode(errors="replace"))
    line = f"{status} {phrase}. {_text(message)}".rstrip() + "\n"
    return request.response.whole(status, own_headers("text/plain; charset=utf-8"), line.encode())


def _page(request: Request, status: int, phrase: str, message: str) -> str:
    """It names no path, so that what is hidden looks the same as what is missing."""
    record, urls = request.record, request.services.urls
    # A share link acts as its maker, of whom its holder is told nothing.
    user = record.user if record.key is None else None
    links, title = {"Files": urls.top}, _TITLES.get(status, phrase)
    if user and request.services.settings.console:
        links["What you can reach"] = urls.own()
    elif record.reason is Reason.STORE_UNAVAILABLE and not user and has_had_session(request):
        links = {"Log in with the browser's prompt": urls.own("login?with=password")}
    elif record.reason is Reason.BAD_KEY and status == 403:  # its holder may have no login
        links, title = {}, "This link does not open"
    return _PAGE.format(
        style=_STYLE,
        status=f"{status} {escape(phrase)}",
        title=escape(title),
        message=escape(message),
        caller=f"<p>You are logged in as <b><bdi>{escape(user)}</bdi></b>.</p>" if user else "",
        links=" ".join(f'<a href="{url}">{label}</a>' for label, url in links.items()),
        request_id=escape(record.request_id),
    )


def _is_for_api(request: Request) -> bool:
    """By the target as it came, which may not have been readable."""
    urls = UNMAPPED if request.services.settings.base_path_stripped else request.services.urls
    return request.http.raw_path.startswith(urls.own("api/"))


def _text(message: str) -> str:
    return message.encode(errors="replace").decode()
