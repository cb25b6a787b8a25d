"""What a browser gets that a WebDAV client does not: the file page, and a page to log in on."""

from urllib.parse import quote

from aiohttp import hdrs, web
from multidict import istr

from gateway.identity import cookies
from gateway.identity.model import Identity
from gateway.paths import Target, encode, parse_target
from gateway.proxy.request import AuthenticatedRequest, Request
from gateway.refusals import Reason, Refusal
from gateway.urls import shown_by

# The file page's script says in this header for whom its page was made.
PAGE_CALLER = istr("X-Davgate-Caller")
INDEX_QUERY = "view=index"

_BY_BASIC = "basic:"
_NOT_LOGGED_IN = (Reason.LOGIN_REQUIRED, Reason.NOT_FOUND)


def is_page_load(http: web.BaseRequest) -> bool:
    """WebDAV clients and Office cannot follow a login page, whatever they accept."""
    headers = http.headers
    agent = headers.get("User-Agent", "").lower()
    return (
        http.method == "GET"
        and "text/html" in headers.get("Accept", "")
        and "Translate" not in headers
        and agent.startswith("mozilla/")
        and "office" not in agent
    )


def opens_file_page(request: AuthenticatedRequest) -> bool:
    """For a folder's URL. It goes by the mount alone, and so tells nothing of what is there."""
    http, mounts, path = request.http, request.services.mounts, request.target.path
    if not is_page_load(http) or http.headers.get("Sec-Fetch-Dest", "document") != "document":
        return False
    mount = mounts.find(path)
    near = [mount] if mount else mounts.below(path) or mounts
    wanted = any(each.settings.browser_view == "files" for each in near)
    return wanted and request.target.query != INDEX_QUERY


def caller_of_page(identity: Identity) -> str:
    if identity.name is None or identity.by_link:
        return "visitor"
    by_basic = identity.checked_login is not None or identity.key is not None
    return (_BY_BASIC if by_basic and not identity.cookie else "login:") + quote(identity.name)


def check_page_caller(request: AuthenticatedRequest) -> None:
    """After a login in another tab, the same URL may be another user's file of that name."""
    expected, identity = request.headers[PAGE_CALLER], request.access.identity
    if expected == "visitor" or expected == caller_of_page(identity):
        return
    detail = "the file page was made for another login"
    if identity.name is None:
        raise Refusal(Reason.LOGIN_REQUIRED, detail=detail)
    message = "This browser has changed its login since this page was opened. Reload the page."
    raise Refusal(Reason.LOGIN_REQUIRED, message, detail=detail, status=403)


def may_challenge(request: Request) -> bool:
    """A password that is typed into the browser's own prompt would outlast every logout."""
    headers = request.headers
    if hdrs.AUTHORIZATION in headers:
        return True
    if PAGE_CALLER in headers:
        return headers[PAGE_CALLER].startswith(_BY_BASIC)
    return not has_had_session(request)


def login_url(request: Request, refusal: Refusal) -> str | None:
    """Where a page load that is refused with 401 is sent. None if it is to be challenged."""
    services = request.services
    if not is_page_load(request.http) or hdrs.WWW_AUTHENTICATE in refusal.headers:
        return None
    wants_login = refusal.reason in _NOT_LOGGED_IN or refusal.reason.status == 403
    target = parse_target(request.http.raw_path)  # it was read before any login was asked for
    if services.settings.base_path_stripped:
        target = target._replace(path=services.urls.base + target.path)
    here = quote(encode(target.path, target.slash) + (f"?{target.query}" if target.query else ""))
    if services.settings.auth.has_passwords and hdrs.AUTHORIZATION not in request.headers:  # noqa: SIM102
        if has_had_session(request) or (wants_login and _is_of_file_page(request, target)):
            return services.urls.own(f"login?with=form&next={here}")
    if wants_login and services.authenticator.oidc:
        return services.urls.own(f"login?next={here}")
    return None


def has_had_session(request: Request) -> bool:
    return f"{cookies.PASSWORD_SESSION}=" in request.headers.get(hdrs.COOKIE, "")


def _is_of_file_page(request: Request, url: Target) -> bool:
    """The page itself, a mount that leads to it, or anything else on a site that has one."""
    services = request.services
    if (target := services.urls.below_base(url)) and shown_by(target):
        return True
    mount = next((each for each in services.mounts if each.label == request.record.mount), None)
    return mount.settings.browser_view == "files" if mount else services.settings.leads_to_file_page
