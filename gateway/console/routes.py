"""From a path under the reserved prefix to the code that serves it."""

import asyncio

from aiohttp import web

from gateway.console import api, pages
from gateway.console.assets import Assets
from gateway.console.inputs import as_refusal
from gateway.console.login import LoginRoutes
from gateway.console.visit import Visit, Vitals, admit
from gateway.identity.authenticator import Authenticator
from gateway.problems import Mistake
from gateway.proxy.exchange import Exchange
from gateway.refusals import Reason, Refusal


class Console:
    def __init__(self, authenticator: Authenticator, vitals: Vitals) -> None:
        self._login = LoginRoutes(authenticator)
        self._assets = Assets()
        self._vitals = vitals
        self._analysis = asyncio.Lock()

    async def handle(self, exchange: Exchange) -> web.StreamResponse:
        """Logging in and share links work even when the console is switched off."""
        route = exchange.target.path[1:]
        response = await self._login.handle(
            exchange.request, route, exchange.client, exchange.record
        )
        if response is not None:
            return response
        if route[:1] == ("static",):
            return self._assets.serve(exchange, route[1:])
        if not exchange.services.settings.console:
            raise Refusal(Reason.NOT_FOUND, detail="the console is switched off")
        await admit(exchange)
        visit = Visit(exchange, self._vitals, self._analysis)
        try:
            if route[:1] == ("api",):
                return await api.serve(visit, route[1:])
            return await pages.serve(visit, route)
        except Mistake as mistake:
            raise as_refusal(mistake) from None
