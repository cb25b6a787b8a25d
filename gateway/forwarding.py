"""Who is really calling: forwarding headers count only when a trusted proxy sent them."""

import re
from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import NamedTuple

from gateway.refusals import Reason, Refusal

Networks = tuple[IPv4Network | IPv6Network, ...]

_HOST = re.compile(r"(?:[A-Za-z0-9._~-]+|\[[0-9A-Fa-f:.]+\])(?::[0-9]{0,5})?").fullmatch
_WITH_PORT = re.compile(r"\[(.+)\](?::\d+)?|([\d.]+):\d+").fullmatch


class Client(NamedTuple):
    """`host` is the authority that the client used, and `base` the path at which it finds the
    gateway there. `proxied` says whether the peer is trusted."""

    ip: str | None
    protocol: str
    host: str
    proxied: bool = False
    base: tuple[str, ...] = ()


@lru_cache(maxsize=512)
def direct_client(
    peer: str | None, secure: bool, host: str, trusted: Networks, base: tuple[str, ...] = ()
) -> Client:
    """The peer of the connection itself."""
    address, proxied = _hop(peer, trusted) if peer else (None, False)
    return Client(address, "https" if secure else "http", _checked_host(host), proxied, base)


def forwarded_client(
    proxy: Client,
    trusted: Networks,
    addresses: Sequence[str],
    protocols: Sequence[str],
    hosts: Sequence[str],
) -> Client:
    """The client behind a trusted `proxy`, from X-Forwarded-For, -Proto and -Host.

    Each proxy appends on the right, so all to the left of the first stranger is hearsay.
    """
    address = proxy.ip
    for hop in reversed(_items(addresses)):
        address, is_proxy = _hop(hop, trusted)
        if not is_proxy:
            break
    protocol = (_items(protocols) or [proxy.protocol])[-1].lower()
    if protocol not in ("http", "https"):
        raise Refusal(Reason.BAD_HEADER, "X-Forwarded-Proto must be http or https.")
    host = _checked_host((_items(hosts) or [proxy.host])[-1])
    return Client(address, protocol, host, True, proxy.base)


def _items(values: Sequence[str]) -> list[str]:
    return [item.strip() for value in values for item in value.split(",") if item.strip()]


def _checked_host(host: str) -> str:
    if host and not _HOST(host):
        raise Refusal(Reason.BAD_HEADER, "The Host header is not a host name or address.")
    return host.lower()


@lru_cache(maxsize=4096)
def _hop(text: str, trusted: Networks) -> tuple[str, bool]:
    ported = _WITH_PORT(text)
    try:
        address: IPv4Address | IPv6Address = ip_address(ported[1] or ported[2] if ported else text)
    except ValueError:
        # Going on without an address would lift every `forbid` that names one.
        raise Refusal(Reason.BAD_HEADER, "X-Forwarded-For must list IP addresses.") from None
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        address = address.ipv4_mapped
    return str(address), any(address in network for network in trusted)


def subscriber(ip: str | None) -> str:
    """One IPv6 subscriber has a whole /64 to choose from."""
    return str(ip_network(f"{ip}/64", strict=False)) if ip and ":" in ip else ip or "local"
