"""The ports. They are bound before anything else starts, and workers inherit them.

They listen only once requests can be served. Until then a connection is refused, which sends a
balancer to the next replica; a queued one would wait for the whole start-up.
"""

import errno
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from gateway.config.settings import Address, Settings
from gateway.problems import Mistake

BACKLOG = 4096

_HINTS = {
    errno.EADDRINUSE: "stop the program that has the port, or change `{key}`",
    errno.EACCES: "a port below 1024 needs CAP_NET_BIND_SERVICE; or change `{key}`",
}


class Sockets(NamedTuple):
    """The URLs hold the ports that were really bound, which matters for port 0."""

    public: socket.socket
    url: str
    admin: socket.socket | None
    admin_url: str | None

    def listen(self) -> None:
        for key, each in (("listen", self.public), ("admin_listen", self.admin)):
            if each is not None:
                with _explained(Address(*each.getsockname()[:2]), key):
                    each.listen(BACKLOG)


@contextmanager
def bound(settings: Settings) -> Iterator[Sockets]:
    with ExitStack() as stack:
        public = stack.enter_context(_bind(settings.listen, "listen"))
        _limit_unread(public, settings.limits.client_idle + settings.limits.keepalive)
        url = _url("https" if settings.tls else "http", settings.listen, public)
        admin = admin_url = None
        if settings.admin_listen:
            admin = stack.enter_context(_bind(settings.admin_listen, "admin_listen"))
            admin_url = _url("http", settings.admin_listen, admin)
        yield Sockets(public, url, admin, admin_url)


@contextmanager
def _bind(address: Address, key: str) -> Iterator[socket.socket]:
    with ExitStack() as stack:
        with _explained(address, key):
            found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
            family, _, _, _, place = min(found, key=lambda info: info[0] != socket.AF_INET)
            port = stack.enter_context(socket.socket(family))
            port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if family == socket.AF_INET6:
                both = address.host == "::" and socket.has_dualstack_ipv6()
                port.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not both)
            port.bind(place)
        yield port


@contextmanager
def _explained(address: Address, key: str) -> Iterator[None]:
    try:
        yield
    except (OSError, UnicodeError) as error:
        why = getattr(error, "strerror", error)
        hint = _HINTS.get(getattr(error, "errno", 0), "`{key}` must be an address of this machine")
        raise Mistake(f"cannot listen on {address}: {why}", hint.format(key=key)) from None


def _limit_unread(listener: socket.socket, seconds: float) -> None:
    """Closing waits for the client to take the end of its answer, which it might never do."""
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        millis = min(int(seconds * 1000), 2**31 - 1)
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, millis)


def _url(scheme: str, address: Address, listener: socket.socket) -> str:
    return f"{scheme}://{Address(address.host, listener.getsockname()[1])}"
