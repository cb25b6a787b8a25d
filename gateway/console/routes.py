"""From a path under the reserved prefix to the code that serves it."""

from aiohttp import web

from gateway.console.login import LoginRoutes
from gateway.identity.authenticator import Authenticator
from gateway.proxy.exchange import Exchange
from gateway.refusals import Reason, Refusal


class Console:
    def __init__(self, authenticator: Authenticator) -> None:
        self._login = LoginRoutes(authenticator)

    async def handle(self, exchange: Exchange) -> web.StreamResponse:
        """Logging in and share links work even when the console is switched off."""
        route = exchange.target.path[1:]
        response = await self._login.handle(
            exchange.request, route, exchange.client, exchange.record
        )
        if response is None:
            raise Refusal(Reason.NOT_FOUND)
        return response
