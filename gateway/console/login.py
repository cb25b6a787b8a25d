"""A browser's ways in and out: logging in, logging out and opening a share link.

A link's secret is in its fragment, which reaches no server. The landing page posts it to us, and we
hand it back as a cookie.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from urllib.parse import parse_qsl, quote

from aiohttp import web

from gateway.console import login_pages as pages
from gateway.identity import access_keys, cookies
from gateway.identity.authenticator import Authenticator
from gateway.identity.oidc.code_flow import LOGIN_SECONDS
from gateway.paths import RESERVED, Segments, encode, parse_target
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal
from gateway.urls import SHARED, UrlMap

_MAX_NEXT = 2000
_MAX_FORM = 4096
_FORM_SECONDS = 10


def _callback(login: ParsedRequest) -> str:
    """The provider accepts only what is registered there, so a forged Host leads nowhere."""
    return f"{login.client.protocol}://{login.client.host}{login.urls.own('callback')}"


def _cookie(login: ParsedRequest, name: str) -> str:
    return cookies.read(login.headers, name, login.client)


def _set_cookie(
    login: ParsedRequest,
    response: web.Response,
    name: str,
    value: str,
    seconds: float | None = None,
) -> web.Response:
    response.headers.add("Set-Cookie", cookies.write(name, value, login.client, seconds))
    return response


class LoginRoutes:
    def __init__(self, authenticator: Authenticator) -> None:
        self._authenticator = authenticator
        self._routes: dict[
            Segments, dict[str, Callable[[ParsedRequest], Awaitable[web.Response]]]
        ] = {
            ("login",): {"GET": self._log_in},
            ("callback",): {"GET": self._come_back},
            ("logout",): {"GET": _form(pages.logout_form), "POST": self._log_out},
            ("link",): {"GET": _form(pages.link_form)},
            ("link", "open"): {"POST": self._open_link},
        }

    def serves(self, route: Segments) -> bool:
        return route in self._routes

    async def handle(self, login: ParsedRequest, route: Segments) -> web.Response | None:
        """None if `route` is not one of ours. The caller has refused any foreign Origin."""
        http, record = login.http, login.record
        if route and route[0].startswith("link#"):
            # A mail program has encoded the link's `#`, so the secret came in the path.
            record.path, record.action = f"/{RESERVED}/link", "link"
            record.decision, record.reason = "allow", Reason.OPEN
            return _redirect(login.urls.own(f"link#{access_keys.find_secret(route[0])}"))
        methods = self._routes.get(route)
        if methods is None:
            return None
        serve = methods.get("GET" if http.method == "HEAD" else http.method)
        if serve is None:
            raise Refusal(Reason.METHOD_NOT_ALLOWED, headers={"Allow": ", ".join(methods)})
        if http.method == "POST" and "Origin" not in http.headers:
            raise Refusal(Reason.FOREIGN_ORIGIN, "This form must be sent from its own page.")
        record.action = "login" if route[0] == "callback" else route[0]
        record.decision, record.reason = "allow", Reason.OPEN
        response = await serve(login)
        if isinstance(response.body, bytes) and http.method != "HEAD":
            record.bytes_out = len(response.body)
        return response

    async def _log_in(self, login: ParsedRequest) -> web.Response:
        query, oidc = login.http.query, self._authenticator.oidc
        next_url = _own_url(query.get("next", ""), login.urls) or login.urls.top
        if oidc is None or query.get("with") == "password":
            identity = await self._authenticator.identify(login.http.headers, login.client)
            if identity.name is None and not identity.folder_passwords:
                # Not LOGIN_REQUIRED, which would send a browser to the provider after all.
                raise Refusal(Reason.BAD_CREDENTIALS, "Log in to go on.", detail="no credentials")
            login.record.user = identity.name
            return _redirect(next_url)
        # One value for all tabs, so that a second login does not spoil the first.
        browser = _cookie(login, cookies.BROWSER) or secrets.token_urlsafe(24)
        response = _redirect(await oidc.begin(browser, _callback(login), next_url))
        return _set_cookie(login, response, cookies.BROWSER, browser, LOGIN_SECONDS)

    async def _come_back(self, login: ParsedRequest) -> web.Response:
        authenticator, oidc = self._authenticator, self._authenticator.oidc
        if oidc is None:
            raise Refusal(Reason.NOT_FOUND)
        try:
            browser = _cookie(login, cookies.BROWSER)
            claimed, id_token, next_url = await oidc.finish(
                browser, _callback(login), login.http.query
            )
            identity = await authenticator.admit_login(claimed)
            session = await authenticator.sessions.begin(oidc, claimed, id_token)
        except Refusal as refusal:
            return _failure(
                login, refusal, "The login failed", ("Try again", login.urls.own("login"))
            )
        login.record.user, login.record.groups = identity.name, tuple(sorted(identity.groups))
        login.record.doubt = identity.logged_doubt
        lifetime = oidc.settings.session_lifetime
        return _set_cookie(login, _redirect(next_url), cookies.SESSION, session, lifetime)

    async def _log_out(self, login: ParsedRequest) -> web.Response:
        links, note, onward = [("Log in again", login.urls.own("login"))], "", None
        if oidc := self._authenticator.oidc:
            session = _cookie(login, cookies.SESSION)
            login.record.user, id_token = await self._authenticator.sessions.end(oidc, session)
            if url := await oidc.logout_url(id_token):
                links.append(("Log out at your provider too", url))
                onward = (
                    url if login.record.user and oidc.settings.provider_logout == "always" else None
                )
        if "Authorization" in login.http.headers:
            note = "Your browser keeps the password that you typed until you close it."
        response = _page(
            pages.notice(login.urls, "Logged out", "You have been logged out.", links, note)
        )
        if onward:  # A redirect would count as the form's, which may only lead to this site.
            response.headers["Refresh"] = f"0; url={onward}"
        for name in (cookies.SESSION, cookies.LINKS):
            _set_cookie(login, response, name, "", 0)
        return response

    async def _open_link(self, login: ParsedRequest) -> web.Response:
        secret = access_keys.find_secret((await _read_form(login)).get("secret", ""))
        try:
            maker, key = await self._authenticator.open_link(secret)
            urls, policy = login.urls, login.services.policies.current
            if policy.roots:
                urls = UrlMap(urls.base, policy.root(maker.caller), (*SHARED, key.id))
            if not (paths := urls.reachable(key.paths)):
                detail = f"the paths of link {key.id} are outside the root of its maker"
                raise access_keys.bad_key(detail)
        except Refusal as refusal:
            return _failure(login, refusal, "This link does not open")
        login.record.user, login.record.key = key.user, key.id
        if len(paths) == 1:
            response = _redirect(urls.href(paths[0]))
        else:
            choices = [(urls.show(path), urls.href(path)) for path in paths]
            page = pages.notice(urls, "Shared files", "These are shared with you.", choices)
            response = _page(page)
        held = cookies.add_link(_cookie(login, cookies.LINKS), secret)
        return _set_cookie(login, response, cookies.LINKS, held)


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


async def _read_form(login: ParsedRequest) -> dict[str, str]:
    length = login.http.content_length
    if length is None or length > _MAX_FORM:
        raise Refusal(Reason.BAD_BODY, f"The form must have a length, of {_MAX_FORM} at most.")
    try:
        async with asyncio.timeout(_FORM_SECONDS):
            body = await login.http.read()
    except TimeoutError:
        raise Refusal(Reason.CLIENT_TIMEOUT) from None
    except (ConnectionError, web.RequestPayloadError):
        raise Refusal(Reason.CLIENT_GONE) from None
    login.record.bytes_in = len(body)
    return dict(parse_qsl(body.decode("latin-1")))


def _failure(
    login: ParsedRequest, refusal: Refusal, title: str, *links: tuple[str, str]
) -> web.Response:
    """Never 401, for which a browser would ask for a password that cannot help."""
    record = login.record
    record.decision, record.reason, record.detail = "deny", refusal.reason, refusal.detail
    page = pages.notice(
        login.urls, title, refusal.message, links, f"Request id: {record.request_id}"
    )
    response = _page(page, 403 if refusal.status == 401 else refusal.status)
    response.headers.update(refusal.headers)
    return response


def _form(page: Callable[[UrlMap], str]) -> Callable[[ParsedRequest], Awaitable[web.Response]]:
    async def serve(login: ParsedRequest) -> web.Response:
        return _page(page(login.urls))

    return serve


def _page(html: str, status: int = 200) -> web.Response:
    return web.Response(status=status, text=html, content_type="text/html", headers=pages.HEADERS)


def _redirect(location: str) -> web.Response:
    return web.Response(status=303, headers=pages.HEADERS | {"Location": location})
