"""Opening and closing a share link.

Its secret is in its fragment, which reaches no server. The landing page posts it to us, and we hand
it back as a cookie.
"""

from contextlib import suppress

from aiohttp import web

from gateway.console.login import forms, pages
from gateway.identity import access_keys, cookies
from gateway.identity.access_keys import PasswordNeeded
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal
from gateway.urls import SHARED, UrlMap


async def landing(login: ParsedRequest) -> web.Response:
    return forms.page(pages.link_form(login.urls))


async def open_link(login: ParsedRequest) -> web.Response:
    form = await forms.read_form(login)
    secret, password = access_keys.find_secret(form.get("secret", "")), form.get("password")
    # A script that posts the secret gets the files' own URLs.
    on_page = form.get("view") == "files" and login.services.settings.has_file_page
    try:
        try:
            return await _open(login, secret, on_page)
        except PasswordNeeded as needed:
            login.record.key, login.record.detail = needed.key.id, needed.detail
            if password is None:
                return forms.page(pages.link_password_form(login.urls, secret))
            unlock = login.services.authenticator.unlock_link
            working = await unlock(needed.key, secret, password, login.client)
        login.record.detail = None
        return await _open(login, working, on_page)
    except Refusal as refusal:
        if refusal.reason not in (Reason.BAD_CREDENTIALS, Reason.THROTTLED):
            return forms.failure(login, refusal, "This link does not open")
        again = pages.link_password_form(login.urls, secret, forms.fault(login, refusal))
        return forms.refused(login, refusal, again)


async def close_form(login: ParsedRequest) -> web.Response:
    return forms.page(pages.close_link_form(login.urls))


async def close(login: ParsedRequest) -> web.Response:
    """A login in the same browser goes on."""
    message = "To see the files again, open the link that you were sent."
    response = forms.page(pages.notice(login.urls, "The link is closed", message))
    return forms.set_cookie(login, response, cookies.LINKS, "", 0)


async def _open(login: ParsedRequest, secret: str, on_page: bool) -> web.Response:
    maker, key = await login.services.authenticator.open_link(secret)
    urls, policy = login.urls, login.services.policies.current
    confined = on_page and await _is_logged_in(login)
    if policy.roots or confined:
        urls = UrlMap(urls.base, policy.root(maker.caller), (*SHARED, key.id))
    if not (paths := urls.reachable(key.paths)):
        raise access_keys.bad_key(f"the paths of link {key.id} are outside the root of its maker")
    login.record.user, login.record.key = key.user, key.id
    choices = [(urls.show(path), (urls.page if on_page else urls.href)(path)) for path in paths]
    if len(choices) == 1:
        response = forms.redirect(choices[0][1])
    else:
        message = "These are shared with you."
        response = forms.page(pages.notice(urls, "Shared files", message, choices))
    held = cookies.add_link(forms.cookie(login, cookies.LINKS), cookies.HeldLink(secret, confined))
    return forms.set_cookie(login, response, cookies.LINKS, held)


async def _is_logged_in(login: ParsedRequest) -> bool:
    with suppress(Refusal):
        own = await login.services.authenticator.identify(login.headers, login.client)
        return own.name is not None
    return False
