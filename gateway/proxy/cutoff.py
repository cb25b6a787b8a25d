"""Ends the transfers of an account that expires, or is disabled, while they are under way.

Only the client's connection is cut. The handler finds the client gone, and cleans up as it does
for any other that leaves.
"""

import asyncio
import time

from gateway.identity.model import Identity
from gateway.identity.users import check_enabled
from gateway.proxy.response import ResponseWriter
from gateway.refusals import Refusal
from gateway.store.connect import Store

_INTERVAL = 0.5
# A request that is younger will most likely end by itself, and its client is better off answered.
_GRACE = 1.0


class Cutoff:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._open: dict[ResponseWriter, tuple[Identity, float]] = {}

    def enter(self, response: ResponseWriter, identity: Identity, began: float) -> None:
        self._open[response] = identity, began

    def leave(self, response: ResponseWriter) -> None:
        self._open.pop(response, None)

    async def run(self) -> None:
        """Never returns."""
        while True:
            await asyncio.sleep(_INTERVAL)
            latest = time.time() - _GRACE
            for response, (identity, began) in list(self._open.items()):
                if began <= latest:
                    self._check(response, identity)

    def _check(self, response: ResponseWriter, identity: Identity) -> None:
        try:
            check_enabled(self._store, identity)
        except Refusal as refusal:
            self.leave(response)
            response.cut_for = refusal
            response.cut()
