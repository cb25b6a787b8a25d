"""From a path under the reserved prefix to the code that serves it."""

from aiohttp import web

from gateway.console import api, pages
from gateway.console.analyst import Analyst
from gateway.console.assets import Assets
from gateway.console.inputs import as_refusal
from gateway.console.login import LoginRoutes
from gateway.console.request import MetricsSource, admit
from gateway.identity.authenticator import Authenticator
from gateway.identity.model import ANONYMOUS
from gateway.problems import Mistake
from gateway.proxy.homes import Homes, homes_of
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal


class Console:
    def __init__(self, authenticator: Authenticator, samples: MetricsSource, homes: Homes) -> None:
        self._login = LoginRoutes(authenticator)
        self._assets = Assets()
        self._samples = samples
        self._homes = homes
        self._analyst = Analyst()

    async def handle(self, request: ParsedRequest) -> web.StreamResponse:
        """Logging in and share links work even when the console is switched off."""
        route = request.target.path[1:]
        if self._login.serves(route):
            request.services.occupancy.enter(request.record, ANONYMOUS)
        response = await self._login.handle(request, route)
        if response is not None:
            return response
        if route[:1] == ("static",):
            return self._assets.serve(request, route[1:])
        if not request.services.settings.console:
            raise Refusal(Reason.NOT_FOUND, detail="the console is switched off")
        admitted = await admit(request, self._samples, self._analyst)
        await self._homes.provide(admitted, homes_of(admitted))
        try:
            if route[:1] == ("api",):
                return await api.serve(admitted, route[1:])
            return await pages.serve(admitted, route)
        except Mistake as mistake:
            raise as_refusal(mistake) from None
