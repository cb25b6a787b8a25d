"""From a path under the reserved prefix to the code that serves it."""

from aiohttp import web

from gateway.console import api, pages
from gateway.console.analyst import Analyst
from gateway.console.assets import Assets
from gateway.console.files.routes import FilePages, admit_to_files
from gateway.console.inputs import as_refusal
from gateway.console.login import routes as login
from gateway.console.request import ConsoleRequest, MetricsSource, admit
from gateway.identity.model import ANONYMOUS
from gateway.problems import Mistake
from gateway.proxy.homes import Homes, homes_of
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal
from gateway.urls import shown_by


class Console:
    def __init__(self, samples: MetricsSource, homes: Homes) -> None:
        self._assets = Assets()
        self._files = FilePages()
        self._samples = samples
        self._homes = homes
        self._analyst = Analyst()

    async def handle(self, request: ParsedRequest) -> web.StreamResponse:
        """Logging in and share links work even when the console is switched off."""
        route, settings = request.target.path[1:], request.services.settings
        if route in login.ROUTES:
            request.services.occupancy.enter(request.record, ANONYMOUS)
        response = await login.serve(request, route)
        if response is not None:
            return response
        if route[:1] == ("static",):
            return self._assets.serve(request, route[1:])
        shown = shown_by(request.target)
        if not (settings.has_file_page if shown else settings.console):
            raise Refusal(Reason.NOT_FOUND, detail="the console is switched off")
        caller = await (admit_to_files(request, shown) if shown else admit(request))
        admitted = ConsoleRequest.of(caller, self._samples, self._analyst)
        await self._homes.provide(admitted, homes_of(admitted))
        try:
            if shown:
                return await self._files.serve(admitted)
            if route[:1] == ("api",):
                return await api.serve(admitted, route[1:])
            return await pages.serve(admitted, route)
        except Mistake as mistake:
            raise as_refusal(mistake) from None
