"""The page that makes and revokes the links to one path."""

from aiohttp import web

from gateway.console import backend_lookup, changes
from gateway.console.files import frame
from gateway.console.files.offers import Offers
from gateway.console.inputs import Fields, as_refusal, read_form, words
from gateway.console.request import ConsoleRequest
from gateway.identity.access_keys import KeyRequest
from gateway.policy import permissions
from gateway.policy.permissions import DOWNLOAD, LIST
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import Kind

_LABELS = {
    "read": "View and download",
    "read,write": "View, download and change",
    "create": "Upload only",
}
_LABELS_BY_MASK = {permissions.parse(allow.split(",")): label for allow, label in _LABELS.items()}


async def serve(request: ConsoleRequest, _: Fields) -> web.StreamResponse:
    access, path = request.access, request.target.path
    offers = Offers(request, path)
    if not offers.shares:
        raise access.refusal(Reason.NOT_PERMITTED, "Links cannot be made with this login.")
    verdict = await access.verdict(path, LIST | DOWNLOAD)
    if not verdict.allowed & DOWNLOAD:
        access.demand_visible(path, verdict)
    if (kind := await backend_lookup.kind(request, path)) is Kind.MISSING:
        raise access.missing(path)
    reads, writes = verdict.allowed & DOWNLOAD, kind is Kind.FOLDER and offers.upload
    offered = {"read": reads, "read,write": reads and writes, "create": writes}
    form = await read_form(request) if request.method == "POST" else {}
    made = refusal = None
    try:
        if form.get("do") == "revoke":
            await changes.revoke_key(request, form.get("id", ""))
        elif form:
            made = await changes.make_key(request, _wanted(request, form))
    except (Mistake, Refusal) as error:
        refusal = as_refusal(error)
    request.note_allowed()
    keys = await changes.list_keys(request, request.me.name)
    values = {
        "choices": {allow: label for allow, label in _LABELS.items() if offered[allow]},
        "label_of": lambda allow: _LABELS_BY_MASK.get(permissions.parse(allow)),
        "made": made,
        "revoked": form.get("do") == "revoke" and not refusal,
        "typed": form if refusal else {},
        "links": [k for k in keys if k["kind"] == "link" and request.show(path) in k["paths"]],
    }
    return await frame.show(
        request, "share", values, is_folder=kind is Kind.FOLDER, refusal=refusal
    )


def _wanted(request: ConsoleRequest, form: Fields) -> KeyRequest:
    paths, allow = [request.show(request.target.path)], words(form.get("allow", ""))
    expires, label, password = form.get("expires"), form.get("label", ""), form.get("password")
    return KeyRequest.parse(paths, allow, expires, label, link=True, password=password)
