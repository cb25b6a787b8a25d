"""From the `view` in a file page's query to the code that serves it."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from aiohttp import web

from gateway.console.files import archive, folder, preview, share
from gateway.console.files.deleted import DeletedFiles
from gateway.console.inputs import Fields, read_query
from gateway.console.request import ConsoleRequest, require_own_form, require_page_load
from gateway.paths import Target, show
from gateway.policy.permissions import DOWNLOAD
from gateway.problems import Mistake
from gateway.proxy import subrequests
from gateway.proxy.authentication import authenticate
from gateway.proxy.request import AuthenticatedRequest, ParsedRequest
from gateway.refusals import Reason, Refusal

_View = Callable[[ConsoleRequest, Fields], Awaitable[web.StreamResponse]]


async def admit_to_files(page: ParsedRequest, shown: Target) -> AuthenticatedRequest:
    """The caller is whoever would make a request for the path itself, be it a link or nobody."""
    page.record.path = show(shown.path)
    return await authenticate(replace(page, target=shown))


class FilePages:
    def __init__(self) -> None:
        self._forms: dict[str, _View] = {
            "zip": archive.serve,
            "share": share.serve,
            "deleted": DeletedFiles().serve,
        }
        # The page's script fetches these. They show no more than a PROPFIND and a GET would.
        self._listings: dict[str, _View] = {"": _show, "folders": folder.subfolders}

    async def serve(self, request: ConsoleRequest) -> web.StreamResponse:
        query = read_query(request)
        name = query.get("view", "")
        view = self._listings.get(name) or self._forms.get(name)
        if view is None:
            raise Mistake("the file page has no such view")
        allowed = ("GET", "HEAD", "POST") if name in self._forms else ("GET", "HEAD")
        if request.method not in allowed:
            raise Refusal(Reason.METHOD_NOT_ALLOWED, headers={"Allow": ", ".join(allowed)})
        if name in self._forms:
            require_page_load(request)
        if request.method == "POST":
            require_own_form(request)
        if request.method != "GET":  # what a form's page shows, a rule for GET may hide
            context = request.context._replace(method="GET")
            access = subrequests.access_for(request, "GET")
            request = replace(request, context=context, access=access)
        return await view(request, query)


async def _show(request: ConsoleRequest, query: Fields) -> web.StreamResponse:
    path = request.target.path
    # A file that may be downloaded need not be one that may be listed.
    verdict = await request.access.verdict(path, DOWNLOAD)
    if verdict.allowed & DOWNLOAD and not (verdict.visible or request.target.slash):
        return await preview.show(request)
    try:
        children = await subrequests.list_folder(request)
    except Refusal as refusal:
        if refusal.reason is not Reason.UNFILTERABLE:
            raise
        return await folder.unlistable(request, refusal)
    return await (
        preview.show(request) if children is None else folder.show(request, children, query)
    )
