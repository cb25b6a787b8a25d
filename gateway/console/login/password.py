"""The login form, and the form that changes a password."""

from contextlib import suppress
from urllib.parse import quote

from aiohttp import hdrs, web

from gateway.console.inputs import as_refusal
from gateway.console.login import forms, pages
from gateway.identity import cookies
from gateway.identity.model import Identity
from gateway.problems import Mistake
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal

SHORTEST = 8


async def login_form(login: ParsedRequest) -> web.Response:
    return forms.page(_login_page(login))


def _login_page(login: ParsedRequest, name: str = "", refusal: Refusal | None = None) -> str:
    settings, urls, back = login.services.settings, login.urls, quote(forms.next_url(login))
    if not settings.auth.has_passwords:
        raise Refusal(Reason.NOT_FOUND, detail="no login source has passwords")
    others, note = [], ""
    if settings.auth.oidc:
        others.append(("Use single sign-on", urls.own(f"login?next={back}")))
    if refusal and refusal.reason is Reason.STORE_UNAVAILABLE:  # which Basic does without
        others.append(("Use the browser's prompt", urls.own(f"login?with=password&next={back}")))
    if hdrs.AUTHORIZATION in login.headers:
        note = "Your browser sends a password by itself. To use another, close the browser first."
    elif forms.cookie(login, cookies.LINKS):
        note = "If you came by a share link, it has ended or does not include this."
    fault = forms.fault(login, refusal) if refusal else None
    return pages.login_form(urls, urls.own(f"login?next={back}"), name, fault, others, note)


async def log_in(login: ParsedRequest) -> web.Response:
    form, authenticator = await forms.read_form(login), login.services.authenticator
    name = form.get("user", "").strip()
    try:
        identity = await authenticator.log_in(name, form.get("password", ""), login.client)
        if identity.name is None:
            hashes = login.services.policies.current.password_hashes(None)
            await authenticator.try_folder_password(identity, login.client, (), hashes)
        response = await _begin_session(login, identity, forms.redirect(forms.next_url(login)))
    except Refusal as refusal:
        return forms.refused(login, refusal, _login_page(login, name, refusal))
    if (held := forms.cookie(login, cookies.LINKS)) and identity.name is not None:
        forms.set_cookie(login, response, cookies.LINKS, cookies.confine_links(held))
    return response


async def _begin_session(
    login: ParsedRequest, identity: Identity, response: web.Response
) -> web.Response:
    """It replaces whichever session the browser had."""
    authenticator, record = login.services.authenticator, login.record
    record.user, record.groups = identity.name, tuple(sorted(identity.groups))
    await authenticator.password_sessions.end(forms.cookie(login, cookies.PASSWORD_SESSION))
    if authenticator.oidc and (earlier := forms.cookie(login, cookies.SESSION)):
        await authenticator.sessions.end(authenticator.oidc, earlier)
    session = await authenticator.password_sessions.begin(identity.session_login)
    return forms.set_cookie(login, response, cookies.PASSWORD_SESSION, session)


async def change_form(login: ParsedRequest) -> web.Response:
    return forms.page(_change_page(login, await _changer(login)))


def _change_page(login: ParsedRequest, me: Identity, refusal: Refusal | None = None) -> str:
    fault = forms.fault(login, refusal) if refusal else None
    return pages.password_form(login.urls, me.name or "", SHORTEST, fault)


async def change(login: ParsedRequest) -> web.Response:
    me, authenticator, record = await _changer(login), login.services.authenticator, login.record
    form = await forms.read_form(login)
    old, new = form.get("current", ""), form.get("new", "")
    record.action = "user_passwd"
    try:
        if new != form.get("again", ""):
            raise Mistake("the two new passwords differ")
        if len(new) < SHORTEST or new == old:
            raise Mistake(f"choose another password, of {SHORTEST} characters or more")
        renewed = await authenticator.change_password(me.name or "", old, new, login.client)
    except (Mistake, Refusal) as error:
        refusal = as_refusal(error)
        if refusal.reason is Reason.BAD_CREDENTIALS:
            refusal.message = "The current password is wrong."
        return forms.refused(login, refusal, _change_page(login, me, refusal))
    record.change = {"account": me.name}
    message = "Other browsers and apps need the new one. Your keys and links go on working."
    files = [("Back to the files", login.urls.page(()))]
    response = forms.page(pages.notice(login.urls, "Your password is changed", message, files))
    with suppress(Refusal):  # it is changed all the same, and they can log in with it
        await _begin_session(login, renewed, response)
    return response


async def _changer(login: ParsedRequest) -> Identity:
    authenticator = login.services.authenticator
    if not login.services.settings.has_file_page:
        raise Refusal(Reason.NOT_FOUND, detail="the console is switched off")
    me = await authenticator.identify(login.headers, login.client)
    login.record.user = me.name
    if me.name is None:
        raise Refusal(Reason.LOGIN_REQUIRED)
    if not authenticator.may_change_password(me):
        detail = "not a user of a writable password file, or auth.password_change is off"
        raise Refusal(Reason.NOT_PERMITTED, "Your password cannot be changed here.", detail=detail)
    return me
