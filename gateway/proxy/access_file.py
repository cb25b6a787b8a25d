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
from gateway.paths import Segments, encode, fold, fold_path, show
from gateway.policy.permissions import MANAGE
from gateway.problems import Mistake
from gateway.proxy.answers import XML, own_headers
from gateway.proxy.exchange import Exchange
from gateway.proxy.receiving import read_body, read_xml
from gateway.proxy.sending import send, whole
from gateway.proxy.sharing import rulebook_for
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


class _File(NamedTuple):
    text: bytes
    etag: str
    modified: str


def is_named(exchange: Exchange) -> bool:
    """Anywhere in either path: some servers make missing folders, or read /file/x as /file."""
    name, record = fold(exchange.services.settings.access_file), exchange.record
    if record.destination is None and name not in fold(record.path or ""):
        return False  # nearly every request, for one pass over its text
    return any(name in fold_path(path) for path in exchange.paths)


async def serve(exchange: Exchange) -> web.StreamResponse:
    folder = await _authorise(exchange)
    match exchange.record.method:
        case "GET" | "HEAD":
            return await _get(exchange, folder)
        case "PROPFIND":
            return await _propfind(exchange, folder)
        case "PUT":
            return await _put(exchange, folder)
        case "DELETE":
            return await _write(exchange, folder, {}, access_list.render({}))
        case "PROPPATCH":  # Windows sets the times of all that it saves, and minds a failure
            await read_xml(exchange)
            return _multistatus(exchange, _PATCHED.format(href=encode(exchange.target.path)))
        case "LOCK":
            return await _lock(exchange)
        case "UNLOCK":
            return whole(exchange, 204, own_headers())
    message = "The access file can only be read, written and deleted."
    raise Refusal(Reason.METHOD_NOT_ALLOWED, message, headers={"Allow": _ALLOW})


async def _authorise(exchange: Exchange) -> Segments:
    """Returns the folder. To one who does not manage it, nothing is there to read."""
    access, path = exchange.access, exchange.target.path
    name, reads = exchange.services.settings.access_file, exchange.record.method in READS
    folder = path[:-1]
    if exchange.destination or exchange.target.slash or fold(name) in fold_path(folder):
        if reads:
            raise access.absence(Reason.NOT_FOUND, f"the name {name} is reserved")
        message = f"The name {name} is kept for a folder's access file. Save that in place."
        raise access.refusal(Reason.NOT_PERMITTED, message)
    verdict = await access.verdict(folder, MANAGE)
    if access.identity.name is None:
        raise Refusal(Reason.LOGIN_REQUIRED)
    if reads and not verdict.allowed & MANAGE:
        access.note(folder, MANAGE, verdict)
        reason, rule = verdict.grounds(MANAGE)
        raise access.absence(reason, f"lacks manage on {show(folder)}", rule)
    access.demand(folder, MANAGE, verdict)
    mount = exchange.errand.mount
    if path == mount.path or await kind_of(exchange.errand, folder) is not Kind.FOLDER:
        if exchange.record.method in ("PUT", "LOCK"):
            raise Refusal(Reason.CONFLICT, "There is no such folder.")
        raise Refusal(Reason.NOT_FOUND)
    return folder


async def _read(exchange: Exchange, folder: Segments) -> _File:
    """As it was last written, if that still says the same: rclone compares sizes after a PUT."""
    levels, changed = await rulebook_for(exchange).access_list(folder)
    text = await exchange.services.store.texts.get(_text_name(folder))
    if text is None or not _says(text, levels):
        text = access_list.render(levels)
    return _File(text, _etag(levels), formatdate(changed, usegmt=True))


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


async def _get(exchange: Exchange, folder: Segments) -> web.StreamResponse:
    file, headers = await _read(exchange, folder), own_headers(_JSON)
    headers.update({"ETag": file.etag, "Last-Modified": file.modified})
    return await send(exchange, 200, headers, file.text)


async def _propfind(exchange: Exchange, folder: Segments) -> web.StreamResponse:
    await read_xml(exchange)
    file, path = await _read(exchange, folder), exchange.target.path
    response = _PROPERTIES.format(
        href=encode(path),
        name=as_text(path[-1]),
        length=len(file.text),
        etag=file.etag,
        modified=file.modified,
    )
    return _multistatus(exchange, response)


def _multistatus(exchange: Exchange, response: str) -> web.StreamResponse:
    return whole(exchange, 207, own_headers(XML), synthetic.multistatus([response.encode()]))


async def _put(exchange: Exchange, folder: Segments) -> web.StreamResponse:
    if "Content-Range" in exchange.request.headers:
        raise Refusal(Reason.BAD_HEADER, "A PUT may not have Content-Range.")
    text = await read_body(exchange, access_list.MAX_SIZE)
    try:
        # Finder and Windows begin a new file with an empty PUT. Over rules, it is a failed save.
        if not text and not (await rulebook_for(exchange).access_list(folder))[0]:
            return whole(exchange, 201, own_headers())
        return await _write(exchange, folder, access_list.parse(text), text)
    except Mistake as mistake:
        reason = "; ".join(filter(None, (mistake.message, mistake.hint)))
        message = f"The access file was not changed: {reason}" + "." * (reason[-1] != "?")
        raise Refusal(Reason.BAD_BODY, message) from None


async def _write(
    exchange: Exchange, folder: Segments, levels: Levels, text: bytes
) -> web.StreamResponse:
    if_match, if_none_match = exchange.header("If-Match"), exchange.header("If-None-Match")
    was_empty = False

    def expect(held: Levels) -> None:
        nonlocal was_empty
        was_empty, etag = not held, _etag(held)
        stale = if_match not in (None, "*") and etag not in (if_match or "")
        if stale or (if_none_match == "*" and held) or etag in (if_none_match or ""):
            raise Refusal(Reason.PRECONDITION_FAILED, "The access file has changed. Read it again.")

    await rulebook_for(exchange).set_access_list(folder, levels, expect)
    await exchange.services.store.texts.put(_text_name(folder), text)
    headers = own_headers()
    if exchange.record.method == "DELETE":
        return whole(exchange, 204, headers)
    headers["ETag"] = _etag(levels)
    return whole(exchange, 201 if was_empty else 204, headers)


async def _lock(exchange: Exchange) -> web.StreamResponse:
    """Editors will not save without a lock. It binds nobody: If-Match is what guards a write."""
    await read_xml(exchange)
    token, headers = f"urn:davgate:lock:{secrets.token_hex(16)}", own_headers(XML)
    headers["Lock-Token"] = f"<{token}>"
    body = _LOCKED.format(token=token, href=encode(exchange.target.path))
    return whole(exchange, 200, headers, body.encode())
