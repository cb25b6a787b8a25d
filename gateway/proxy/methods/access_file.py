"""A folder's access file, which its managers read and write and no backend ever sees.

It is there in every folder, under every spelling of its name, but in no listing: a client that
mirrors a folder would otherwise delete it as a stray, and the folder's denials with it.
"""

import secrets
from email.utils import formatdate
from hashlib import sha256
from typing import NamedTuple

from aiohttp import web

from gateway.dav.methods import READS
from gateway.listings import synthetic
from gateway.listings.xmltext import DECLARATION, as_text
from gateway.paths import Segments, fold, fold_path, show
from gateway.policy.permissions import MANAGE
from gateway.problems import Mistake
from gateway.proxy.request import RoutedRequest
from gateway.proxy.sharing_actions import rulebook_for
from gateway.proxy.transfer.own_responses import XML, own_headers
from gateway.proxy.transfer.request_body import read_body, read_xml
from gateway.refusals import Reason, Refusal
from gateway.sharing import access_list
from gateway.sharing.access_list import Levels
from gateway.upstream.probes import Kind, kind_of

_JSON = "application/json"
_ALLOW = "OPTIONS, GET, HEAD, PUT, DELETE, PROPFIND, PROPPATCH, LOCK, UNLOCK"

_PROPERTIES = (
    '<D:response xmlns:D="DAV:"><D:href>{href}</D:href><D:propstat><D:prop>'
    "<D:displayname>{name}</D:displayname><D:resourcetype/>"
    "<D:getcontentlength>{length}</D:getcontentlength>"
    f"<D:getcontenttype>{_JSON}</D:getcontenttype>"
    "<D:getetag>{etag}</D:getetag><D:getlastmodified>{modified}</D:getlastmodified>"
    "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
)
_PATCHED = (
    '<D:response xmlns:D="DAV:"><D:href>{href}</D:href>'
    "<D:propstat><D:prop/><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
)
_LOCKED = (
    f'{DECLARATION}<D:prop xmlns:D="DAV:"><D:lockdiscovery><D:activelock>'
    "<D:locktype><D:write/></D:locktype><D:lockscope><D:exclusive/></D:lockscope>"
    "<D:depth>0</D:depth><D:timeout>Second-3600</D:timeout>"
    "<D:locktoken><D:href>{token}</D:href></D:locktoken>"
    "<D:lockroot><D:href>{href}</D:href></D:lockroot>"
    "</D:activelock></D:lockdiscovery></D:prop>"
)


class _AccessFile(NamedTuple):
    text: bytes
    etag: str
    modified: str


def is_named(request: RoutedRequest) -> bool:
    """Anywhere in either path: some servers make missing folders, or read /file/x as /file."""
    name, record = fold(request.services.settings.access_file), request.record
    if record.destination is None and name not in fold(record.path or ""):
        return False  # nearly every request, for one pass over its text
    return any(name in fold_path(path) for path in request.paths)


async def serve(request: RoutedRequest) -> web.StreamResponse:
    folder = await _authorise(request)
    match request.method:
        case "GET" | "HEAD":
            return await _get(request, folder)
        case "PROPFIND":
            return await _propfind(request, folder)
        case "PUT":
            return await _put(request, folder)
        case "DELETE":
            return await _write(request, folder, {}, access_list.render({}))
        case "PROPPATCH":  # Windows sets the times of all that it saves, and minds a failure
            await read_xml(request)
            return _multistatus(
                request, _PATCHED.format(href=request.urls.href(request.target.path))
            )
        case "LOCK":
            return await _lock(request)
        case "UNLOCK":
            return request.response.whole(204, own_headers())
    message = "The access file can only be read, written and deleted."
    raise Refusal(Reason.METHOD_NOT_ALLOWED, message, headers={"Allow": _ALLOW})


async def _authorise(request: RoutedRequest) -> Segments:
    """Returns the folder. To one who does not manage it, nothing is there to read."""
    access, path = request.access, request.target.path
    name, reads = request.services.settings.access_file, request.method in READS
    folder = path[:-1]
    if request.destination or request.target.slash or fold(name) in fold_path(folder):
        if reads:
            raise access.absence(Reason.NOT_FOUND, f"the name {name} is reserved")
        message = f"The name {name} is kept for a folder's access file. Save that in place."
        raise access.refusal(Reason.NOT_PERMITTED, message)
    verdict = await access.verdict(folder, MANAGE)
    if access.identity.name is None:
        raise Refusal(Reason.LOGIN_REQUIRED)
    if reads and not verdict.allowed & MANAGE:
        access.note(folder, MANAGE, verdict)
        raise access.hidden(verdict, MANAGE, f"lacks manage on {show(folder)}")
    access.demand(folder, MANAGE, verdict)
    mount = request.backend.mount
    if path == mount.path or await kind_of(request.backend, folder) is not Kind.FOLDER:
        if request.method in ("PUT", "LOCK"):
            raise Refusal(Reason.CONFLICT, "There is no such folder.")
        raise Refusal(Reason.NOT_FOUND)
    return folder


async def _read(request: RoutedRequest, folder: Segments) -> _AccessFile:
    """As it was last written, if that still says the same: rclone compares sizes after a PUT."""
    levels, changed = await rulebook_for(request).access_list(folder)
    text = await request.services.store.texts.get(_text_name(folder))
    if text is None or not _says(text, levels):
        text = access_list.render(levels)
    return _AccessFile(text, _etag(levels), formatdate(changed, usegmt=True))


def _says(text: bytes, levels: Levels) -> bool:
    try:
        return access_list.parse(text) == levels
    except Mistake:
        return False


def _text_name(folder: Segments) -> str:
    return f"access-file:{show(folder)}"


def _etag(levels: Levels) -> str:
    """Of the meaning, which is all that a writer could overwrite."""
    return f'"{sha256(access_list.render(levels)).hexdigest()[:24]}"'


async def _get(request: RoutedRequest, folder: Segments) -> web.StreamResponse:
    file, headers = await _read(request, folder), own_headers(_JSON)
    headers.update({"ETag": file.etag, "Last-Modified": file.modified})
    return await request.response.send(200, headers, file.text)


async def _propfind(request: RoutedRequest, folder: Segments) -> web.StreamResponse:
    await read_xml(request)
    file, path = await _read(request, folder), request.target.path
    response = _PROPERTIES.format(
        href=request.urls.href(path),
        name=as_text(path[-1]),
        length=len(file.text),
        etag=file.etag,
        modified=file.modified,
    )
    return _multistatus(request, response)


def _multistatus(request: RoutedRequest, response: str) -> web.StreamResponse:
    return request.response.whole(207, own_headers(XML), synthetic.multistatus([response.encode()]))


async def _put(request: RoutedRequest, folder: Segments) -> web.StreamResponse:
    if "Content-Range" in request.headers:
        raise Refusal(Reason.BAD_HEADER, "A PUT may not have Content-Range.")
    text = await read_body(request, access_list.MAX_SIZE)
    try:
        # Finder and Windows begin a new file with an empty PUT. Over rules, it is a failed save.
        if not text and not (await rulebook_for(request).access_list(folder))[0]:
            return request.response.whole(201, own_headers())
        return await _write(request, folder, access_list.parse(text), text)
    except Mistake as mistake:
        reason = "; ".join(filter(None, (mistake.message, mistake.hint)))
        message = f"The access file was not changed: {reason}" + "." * (reason[-1] != "?")
        raise Refusal(Reason.BAD_BODY, message) from None


async def _write(
    request: RoutedRequest, folder: Segments, levels: Levels, text: bytes
) -> web.StreamResponse:
    if_match, if_none_match = request.header("If-Match"), request.header("If-None-Match")
    was_empty = False

    def expect(held: Levels) -> None:
        nonlocal was_empty
        was_empty, etag = not held, _etag(held)
        stale = if_match not in (None, "*") and etag not in (if_match or "")
        if stale or (if_none_match == "*" and held) or etag in (if_none_match or ""):
            raise Refusal(Reason.PRECONDITION_FAILED, "The access file has changed. Read it again.")

    await rulebook_for(request).set_access_list(folder, levels, expect)
    await request.services.store.texts.put(_text_name(folder), text)
    headers = own_headers()
    if request.method == "DELETE":
        return request.response.whole(204, headers)
    headers["ETag"] = _etag(levels)
    return request.response.whole(201 if was_empty else 204, headers)


async def _lock(request: RoutedRequest) -> web.StreamResponse:
    """Editors will not save without a lock. It binds nobody: If-Match is what guards a write."""
    await read_xml(request)
    token, headers = f"urn:davgate:lock:{secrets.token_hex(16)}", own_headers(XML)
    headers["Lock-Token"] = f"<{token}>"
    body = _LOCKED.format(token=token, href=request.urls.href(request.target.path))
    return request.response.whole(200, headers, body.encode())
