"""From a path under the reserved prefix to a way in, and the way out."""

from collections.abc import Awaitable, Callable

from aiohttp import web

from gateway.console.login import forms, link, pages, password, provider
from gateway.identity import access_keys, cookies
from gateway.identity.credentials import Basic, parse_authorization
from gateway.identity.model import ANONYMOUS
from gateway.paths import RESERVED, Segments
from gateway.proxy.browsers import is_page_load
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal


async def _log_in(login: ParsedRequest) -> web.Response:
    authenticator, way = login.services.authenticator, login.http.query.get("with")
    if way == "form":
        return await password.login_form(login)
    if authenticator.oidc and way != "password":
        return await provider.set_out(login, authenticator.oidc)
    try:
        identity = await authenticator.identify(login.headers, login.client)
    except Refusal as refusal:
        if refusal.reason is not Reason.STORE_UNAVAILABLE or "Authorization" in login.headers:
            raise
        identity = ANONYMOUS  # a session needs the store, and a password does not
    if identity.name is not None or identity.folder_passwords:
        login.record.user = identity.name
        return forms.redirect(forms.next_url(login))
    if way is None and is_page_load(login.http) and login.services.settings.auth.has_passwords:
        return await password.login_form(login)
    challenge = {"WWW-Authenticate": authenticator.challenge}  # and no way to a login page
    raise Refusal(
        Reason.BAD_CREDENTIALS, "Log in to go on.", detail="no credentials", headers=challenge
    )


async def _logout_form(login: ParsedRequest) -> web.Response:
    return forms.page(pages.logout_form(login.urls))


async def _log_out(login: ParsedRequest) -> web.Response:
    authenticator, has_passwords = (
        login.services.authenticator,
        login.services.settings.auth.has_passwords,
    )
    by_form = forms.cookie(login, cookies.PASSWORD_SESSION)
    again = "login?with=form" if by_form and has_passwords else "login"
    links, note, onward = [("Log in again", login.urls.own(again))], "", None
    try:
        if session := await authenticator.password_sessions.end(by_form):
            typed = parse_authorization(session.authorization)
            login.record.user = typed.name if isinstance(typed, Basic) else None
    except Refusal as refusal:
        refusal.message = "This browser has forgotten your login, but a copy of it may still work."
        return _forget(login, forms.failure(login, refusal, "The logout is incomplete"))
    if (oidc := authenticator.oidc) and (
        (cookie := forms.cookie(login, cookies.SESSION)) or not by_form
    ):
        user, id_token = await authenticator.sessions.end(oidc, cookie)
        login.record.user = login.record.user or user
        if url := await oidc.logout_url(id_token):
            links.append(("Log out at your provider too", url))
            onward = url if user and oidc.settings.provider_logout == "always" else None
    if "Authorization" in login.headers:
        note = "Your browser keeps the password that you typed until you close it."
    message = "You have been logged out."
    response = forms.page(pages.notice(login.urls, "Logged out", message, links, note))
    if onward:  # A redirect would count as the form's, which may only lead to this site.
        response.headers["Refresh"] = f"0; url={onward}"
    return _forget(login, response)


def _forget(login: ParsedRequest, response: web.Response) -> web.Response:
    for name in (cookies.SESSION, cookies.LINKS, cookies.PASSWORD_SESSION):
        forms.set_cookie(login, response, name, "", 0)
    return response


ROUTES: dict[Segments, dict[str, Callable[[ParsedRequest], Awaitable[web.Response]]]] = {
    ("login",): {"GET": _log_in, "POST": password.log_in},
    ("callback",): {"GET": provider.come_back},
    ("logout",): {"GET": _logout_form, "POST": _log_out},
    ("password",): {"GET": password.change_form, "POST": password.change},
    ("link",): {"GET": link.landing},
    ("link", "open"): {"POST": link.open_link},
    ("link", "close"): {"GET": link.close_form, "POST": link.close},
}
_ACTIONS = {"callback": "login", "password": "console"}


async def serve(login: ParsedRequest, route: Segments) -> web.Response | None:
    """None if `route` is not one of ours. The caller has refused any foreign Origin."""
    http, record = login.http, login.record
    if route and route[0].startswith("link#"):
        # A mail program has encoded the link's `#`, so the secret came in the path.
        record.path, record.action = f"/{RESERVED}/link", "link"
        record.decision, record.reason = "allow", Reason.OPEN
        return forms.redirect(login.urls.own(f"link#{access_keys.find_secret(route[0])}"))
    methods = ROUTES.get(route)
    if methods is None:
        return None
    handler = methods.get("GET" if http.method == "HEAD" else http.method)
    if handler is None:
        raise Refusal(Reason.METHOD_NOT_ALLOWED, headers={"Allow": ", ".join(methods)})
    if http.method == "POST" and "Origin" not in http.headers:
        raise Refusal(Reason.FOREIGN_ORIGIN, "This form must be sent from its own page.")
    record.action = _ACTIONS.get(route[0], route[0])
    record.decision, record.reason = "allow", Reason.OPEN
    response = await handler(login)
    if isinstance(response.body, bytes) and http.method != "HEAD":
        record.bytes_out = len(response.body)
    return response
