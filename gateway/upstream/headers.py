"""Which headers cross the gateway, in each direction."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache

from aiohttp import hdrs
from multidict import CIMultiDict, CIMultiDictProxy, istr

from gateway.dav.forwarded import HOP_BY_HOP, is_forwarded
from gateway.memo import Memo

# They would get us a part of a listing, a compressed one, another format, or none.
_NOT_FOR_LISTINGS = frozenset(
    {"range", "if-range", "accept-encoding", "user-agent", "a-im"}
    | {"if-match", "if-none-match", "if-modified-since", "if-unmodified-since"}
)

_NEVER_RETURNED = re.compile(
    "|".join(
        (
            HOP_BY_HOP,
            # The backend's session and login belong to the gateway.
            "set-cookie2?|www-authenticate|authentication-info",
            # These speak for the origin, which is ours.
            "access-control-.*|alt-svc|strict-transport-security|service-worker-allowed",
            "clear-site-data|server|x-request-id",
            # These would make a front proxy or a browser fetch a path that nobody checked.
            "x-accel-.*|x-sendfile|refresh|link|content-base",
            # A lifetime, or orders that a CDN obeys before Cache-Control.
            "expires|.+-cache-control|surrogate-control|edge-control",
            # Apache's list of a file's variants, hidden ones too.
            "alternates",
            # copyparty's path of a new folder.
            "x-new-dir",
            # Mapped by the caller.
            "location|content-location",
        )
    )
).fullmatch

# Whether this caller may have a file now is no answer for another caller, or for later. So only
# their own cache may keep it, and must ask before each use: `private` alone would let a browser
# reuse it for a tenth of its age (RFC 9111, 4.2.2).
REVALIDATED = "private, no-cache"
_STRICTER = ("no-store", "no-transform")
_KEEP_ALIVE = ["keep-alive"]  # a Connection header that names no other
_MEMO_SIZE = 2048


class RequestHeaders:
    """The client's headers that one backend may see: the usual ones and `more`, less `private`."""

    def __init__(self, private: Iterable[str], more: Iterable[str] = ()) -> None:
        self._more = frozenset(map(str.lower, more))
        self._private = frozenset(name.lower().replace("_", "-") for name in private)
        self._passes: Memo[str, bool] = Memo(_MEMO_SIZE)

    def lines(self, headers: CIMultiDictProxy[str], listing: bool = False) -> str:
        passes, lines = self._passes, []
        usual = headers.getall(hdrs.CONNECTION, _KEEP_ALIVE) == _KEEP_ALIVE
        named = () if usual else _named_by_connection(headers)
        for name, value in headers.items():
            passed = passes.get(name)
            if passed is None:
                passed = self._judge(name)
            if passed and not (
                (named and name.lower() in named) or (listing and name.lower() in _NOT_FOR_LISTINGS)
            ):
                lines.append(f"{name}: {value}\r\n")
        return "".join(lines)

    def _judge(self, name: str) -> bool:
        key = name.lower()
        passed = key not in self._private and (key in self._more or is_forwarded(key))
        return self._passes.keep(name, passed) if len(name) <= 64 else passed


def response_headers(headers: CIMultiDict[str]) -> CIMultiDict[str]:
    """The backend's headers that the client may see."""
    kept = headers.copy()
    for name in _withheld(*headers):
        del kept[name]
    if headers.getall(hdrs.CONNECTION, _KEEP_ALIVE) != _KEEP_ALIVE:
        for name in _named_by_connection(headers):
            kept.popall(name, None)
    caching = kept.getall(hdrs.CACHE_CONTROL, None)
    kept[hdrs.CACHE_CONTROL] = REVALIDATED if caching is None else _revalidated(caching)
    return kept


@lru_cache(maxsize=256)
def _withheld(*names: str) -> tuple[str, ...]:
    """A server sends the same few sets of names over and over."""
    return tuple(map(istr, filter(_NEVER_RETURNED, set(map(str.lower, names)))))


def _revalidated(caching: list[str]) -> str:
    sent = _items(caching)
    return ", ".join([REVALIDATED, *(each for each in _STRICTER if each in sent)])


def _named_by_connection(headers: CIMultiDict[str] | CIMultiDictProxy[str]) -> Collection[str]:
    return _items(headers.getall(hdrs.CONNECTION))


def _items(values: list[str]) -> set[str]:
    return {item.strip().lower() for value in values for item in value.split(",")}
