"""Client addresses as points on one number line, where a network is a range."""

import re
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from gateway.problems import Mistake

_IPV6_START = 1 << 32
END = _IPV6_START + (1 << 128)
_STARRED = re.compile(r"((?:\d+\.){1,3})\*(?:\.\*)*").fullmatch


def parse_networks(text: str) -> list[range]:
    """Addresses, networks or `192.168.2.*`, joined by `|`. Raises Mistake."""
    return [_parse_network(part.strip()) for part in text.split("|")]


def _parse_network(text: str) -> range:
    starred = _STARRED(text) if text.count(".") == 3 else None
    spelled = f"{text.replace('*', '0')}/{8 * starred[1].count('.')}" if starred else text
    try:
        network = ip_network(spelled)
    except ValueError:
        raise Mistake(f"{text!r} is not an address or a network", _hint(spelled)) from None
    first, last = _number(network.network_address), _number(network.broadcast_address)
    if last - first + 1 != network.num_addresses:
        # It only overlaps the IPv4-mapped block, so it stays an IPv6 network.
        first = _IPV6_START + int(network.network_address)
    return range(first, first + network.num_addresses)


def _hint(text: str) -> str:
    try:
        return f"its host bits are set: did you mean {ip_network(text, strict=False)}?"
    except ValueError:
        return "write 10.1.2.3, 10.1.0.0/16, 192.168.2.* or 2001:db8::/32"


def _number(address: IPv4Address | IPv6Address) -> int:
    if isinstance(address, IPv4Address):
        return int(address)
    mapped = address.ipv4_mapped
    return _IPV6_START + int(address) if mapped is None else int(mapped)


@lru_cache(maxsize=8192)
def number(ip: str | None) -> int:
    """The point for `ip`; -1, which no network holds, if there is none."""
    try:
        return _number(ip_address(ip or ""))
    except ValueError:
        return -1


def address(point: int) -> str:
    """Undo `number`."""
    return str(IPv4Address(point) if point < _IPV6_START else IPv6Address(point - _IPV6_START))
