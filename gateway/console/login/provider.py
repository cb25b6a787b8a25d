"""To the OpenID Connect provider, and back."""

import secrets
from contextlib import suppress

from aiohttp import web

from gateway.console.login import forms
from gateway.identity import cookies
from gateway.identity.oidc.code_flow import LOGIN_SECONDS, CodeFlow
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal


def _callback(login: ParsedRequest) -> str:
    """The provider accepts only what is registered there, so a forged Host leads nowhere."""
    return f"{login.client.protocol}://{login.client.host}{login.urls.own('callback')}"


async def set_out(login: ParsedRequest, oidc: CodeFlow) -> web.Response:
    # One value for all tabs, so that a second login does not spoil the first.
    browser = forms.cookie(login, cookies.BROWSER) or secrets.token_urlsafe(24)
    response = forms.redirect(await oidc.begin(browser, _callback(login), forms.next_url(login)))
    return forms.set_cookie(login, response, cookies.BROWSER, browser, LOGIN_SECONDS)


async def come_back(login: ParsedRequest) -> web.Response:
    authenticator = login.services.authenticator
    if (oidc := authenticator.oidc) is None:
        raise Refusal(Reason.NOT_FOUND)
    try:
        browser = forms.cookie(login, cookies.BROWSER)
        claimed, id_token, next_url = await oidc.finish(browser, _callback(login), login.http.query)
        identity = await authenticator.admit_login(claimed)
        session = await authenticator.sessions.begin(oidc, claimed, id_token)
    except Refusal as refusal:
        again = "Try again", login.urls.own("login")
        return forms.failure(login, refusal, "The login failed", again)
    login.record.user, login.record.groups = identity.name, tuple(sorted(identity.groups))
    login.record.doubt = identity.logged_doubt
    response = forms.redirect(next_url)
    if earlier := forms.cookie(login, cookies.PASSWORD_SESSION):  # which would come first
        with suppress(Refusal):
            await authenticator.password_sessions.end(earlier)
        forms.set_cookie(login, response, cookies.PASSWORD_SESSION, "", 0)
    lifetime = oidc.settings.session_lifetime
    return forms.set_cookie(login, response, cookies.SESSION, session, lifetime)
