"""The few pages on the way in and out. All that they are given is text."""

from base64 import b64encode
from collections.abc import Iterable
from hashlib import sha256
from html import escape
from typing import NamedTuple

from gateway.urls import UrlMap

# The secret leaves the address bar and the history before anything else happens.
_SCRIPT = """
function enter() {
  const form = document.forms[0], secret = location.hash.slice(1);
  history.replaceState(null, "", location.pathname);
  if (secret) { form.secret.value = secret; form.hidden = true; form.submit(); }
}
addEventListener("hashchange", enter);
enter();
"""

_TO_FILE_PAGE = '<input type="hidden" name="view" value="files">'

HEADERS = {
    "Cache-Control": "private, no-store",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self' data:; "
        "base-uri 'none'; form-action 'self'; "
        f"script-src 'sha256-{b64encode(sha256(_SCRIPT.encode()).digest()).decode()}'; "
        "frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    # With `no-referrer` a browser would send our own forms with `Origin: null`.
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Fault(NamedTuple):
    message: str
    request_id: str


def notice(
    urls: UrlMap, title: str, message: str, links: Iterable[tuple[str, str]] = (), note: str = ""
) -> str:
    """`links` are pairs of label and URL."""
    rest = f'<p class="actions">{_buttons(links)}</p><p class="muted">{escape(note)}</p>'
    return _page(urls, title, message, rest)


def logout_form(urls: UrlMap) -> str:
    form = (
        f'<form method="post" action="{urls.own("logout")}">'
        '<p class="actions"><button class="button primary">Log out</button></p></form>'
    )
    return _page(
        urls, "Log out", "This ends your login and closes the links you have opened.", form
    )


def close_link_form(urls: UrlMap) -> str:
    form = (
        f'<form method="post" action="{urls.own("link/close")}">'
        '<p class="actions"><button class="button primary">Close this link</button></p></form>'
    )
    message = "This browser will forget this link, and any others that you have opened in it."
    return _page(urls, "Close this link", message, form)


def link_form(urls: UrlMap) -> str:
    """Sends itself, unless scripts are off or the link has lost its end."""
    form = (
        f'<form method="post" action="{urls.own("link/open")}">{_TO_FILE_PAGE}'
        "<p><label>If nothing happens, paste the whole link here "
        '<input name="secret" autocomplete="off" required></label></p>'
        '<p class="actions"><button class="button primary">Open</button></p></form>'
        f"<script>{_SCRIPT}</script>"
    )
    return _page(urls, "Shared files", "Someone has shared files with you.", form)


def link_password_form(urls: UrlMap, secret: str, fault: Fault | None = None) -> str:
    fields = f'{_TO_FILE_PAGE}<input type="hidden" name="secret" value="{escape(secret)}">'
    fields += _password("Password", "password", "off", "autofocus")
    form = _form(urls.own("link/open"), fault, fields, "Open")
    return _page(urls, "Shared files", "This link has a password.", form)


def login_form(
    urls: UrlMap,
    action: str,
    name: str,
    fault: Fault | None,
    others: Iterable[tuple[str, str]],
    note: str,
) -> str:
    more = f'value="{escape(name)}" autocapitalize="none" spellcheck="false"'
    fields = _field("User name", "user", "username", more + " autofocus" * (not name))
    fields += _password("Password", "password", "current-password", "autofocus" * bool(name))
    return _page(urls, "Log in", note, _form(action, fault, fields, "Log in", others))


def password_form(urls: UrlMap, name: str, shortest: int, fault: Fault | None) -> str:
    fields = (
        f'<input hidden autocomplete="username" value="{escape(name)}">'  # for password managers
        + _password("Current password", "current", "current-password", "autofocus")
        + _password("New password", "new", "new-password", f'minlength="{shortest}"')
        + _password("New password again", "again", "new-password")
    )
    form = _form(urls.own("password"), fault, fields, "Change", [("Cancel", urls.page(()))])
    return _page(urls, "Change your password", f"Use {shortest} characters or more.", form)


def _password(label: str, name: str, autocomplete: str, more: str = "") -> str:
    return _field(label, name, autocomplete, f'type="password" {more}')


def _field(label: str, name: str, autocomplete: str, more: str) -> str:
    return (
        f'<p class="field"><label for="{name}">{label}</label>'
        f'<input id="{name}" name="{name}" autocomplete="{autocomplete}" required {more}></p>'
    )


def _form(
    action: str,
    fault: Fault | None,
    fields: str,
    button: str,
    links: Iterable[tuple[str, str]] = (),
) -> str:
    alert = ""
    if fault is not None:
        alert = (
            f'<p class="message bad" role="alert">{escape(fault.message)}'
            f"<small>Request id {escape(fault.request_id)}</small></p>"
        )
    return (
        f'{alert}<form method="post" action="{escape(action)}">{fields}<p class="actions">'
        f'<button class="button primary">{button}</button> {_buttons(links)}</p></form>'
    )


def _buttons(links: Iterable[tuple[str, str]]) -> str:
    return " ".join(
        f'<a class="button" href="{escape(url)}">{escape(label)}</a>' for label, url in links
    )


def _page(urls: UrlMap, title: str, message: str, markup: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><link rel="icon" href="data:,">
<link rel="stylesheet" href="{urls.own("static/console.css")}"></head>
<body class="notice"><main><p class="brand">davgate</p>
<h1>{escape(title)}</h1><p>{escape(message)}</p>{markup}</main></body></html>
"""
