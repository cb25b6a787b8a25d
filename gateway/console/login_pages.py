"""The few pages on the way in and out. Each is one message, and all that it is given is text."""

from base64 import b64encode
from collections.abc import Iterable
from hashlib import sha256
from html import escape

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

HEADERS = {
    "Cache-Control": "private, no-store",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src 'self' data:; "
        "base-uri 'none'; form-action 'self'; "
        f"script-src 'sha256-{b64encode(sha256(_SCRIPT.encode()).digest()).decode()}'; "
        "frame-ancestors 'none'"
    ),
    # With `no-referrer` a browser would send our own forms with `Origin: null`.
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def notice(
    urls: UrlMap, title: str, message: str, links: Iterable[tuple[str, str]] = (), note: str = ""
) -> str:
    """`links` are pairs of label and URL."""
    buttons = " ".join(
        f'<a class="button" href="{escape(url)}">{escape(label)}</a>' for label, url in links
    )
    rest = f'<p class="actions">{buttons}</p><p class="muted">{escape(note)}</p>'
    return _page(urls, title, message, rest)


def logout_form(urls: UrlMap) -> str:
    form = (
        f'<form method="post" action="{urls.own("logout")}">'
        '<p class="actions"><button class="button primary">Log out</button></p></form>'
    )
    return _page(
        urls, "Log out", "This ends your login and closes the links you have opened.", form
    )


def link_form(urls: UrlMap) -> str:
    """Sends itself, unless scripts are off or the link has lost its end."""
    form = (
        f'<form method="post" action="{urls.own("link/open")}">'
        "<p><label>If nothing happens, paste the whole link here "
        '<input name="secret" autocomplete="off" required></label></p>'
        '<p class="actions"><button class="button primary">Open</button></p></form>'
        f"<script>{_SCRIPT}</script>"
    )
    return _page(urls, "Shared files", "Someone has shared files with you.", form)


def _page(urls: UrlMap, title: str, message: str, markup: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title><link rel="icon" href="data:,">
<link rel="stylesheet" href="{urls.own("static/console.css")}"></head>
<body class="notice"><main><p class="brand">davgate</p>
<h1>{escape(title)}</h1><p>{escape(message)}</p>{markup}</main></body></html>
"""
