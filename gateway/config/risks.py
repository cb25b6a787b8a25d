"""What is risky in a valid configuration."""

from collections.abc import Iterator
from itertools import permutations
from urllib.parse import urlsplit

from gateway.config.document import Document
from gateway.config.mounts import MountSettings
from gateway.config.settings import Settings
from gateway.paths import Segments, fold_path, show, within
from gateway.problems import Problem

_LOOPBACK = ("localhost", "127.0.0.1", "::1")


def warnings(settings: Settings, document: Document) -> Iterator[Problem]:
    for (_, outer), (index, inner) in permutations(enumerate(settings.mounts), 2):
        twin = _second_path(settings, outer, inner)
        equal = outer.backend.prefix == inner.backend.prefix
        if twin is not None and not (equal and inner.path < outer.path):
            yield document.problem(
                ("mounts", index),
                f"the mounts {show(outer.path)} and {show(inner.path)} expose the same files, "
                f"at {show(twin)} and at {show(inner.path)}",
                "a rule for one path does not cover the other: deny one of them",
            )
    for index, network in enumerate(settings.trusted_proxies):
        if network.prefixlen == 0:
            message = f"with {network} trusted, any client can claim any address"
            yield document.problem(("trusted_proxies", index), message, "list only your proxies")
    ldap = settings.auth.ldap
    for url in map(urlsplit, ldap.url if ldap and not ldap.starttls else ()):
        if url.scheme == "ldap" and url.hostname not in _LOOPBACK:
            message = f"passwords would reach {url.hostname} unencrypted"
            yield document.problem(("auth", "ldap"), message, "use ldaps://, or `starttls: true`")
    if settings.listen.host not in _LOOPBACK and not (settings.tls or settings.trusted_proxies):
        message = "passwords would cross the network unencrypted"
        hint = "set `tls`, or put a TLS proxy in front and list it in `trusted_proxies`"
        yield document.problem(("listen",), message, hint)


def _second_path(settings: Settings, outer: MountSettings, inner: MountSettings) -> Segments | None:
    """Where `outer` also serves the root of `inner`, if it does."""
    if _server(outer) != _server(inner):
        return None
    if not within(fold_path(inner.backend.prefix), fold_path(outer.backend.prefix)):
        return None
    twin = outer.path + inner.backend.prefix[len(outer.backend.prefix) :]
    serving = max((m for m in settings.mounts if within(twin, m.path)), key=lambda m: len(m.path))
    return twin if serving is outer else None


def _server(mount: MountSettings) -> tuple[str, int]:
    url = mount.backend
    return "localhost" if url.host in _LOOPBACK else url.host, url.port
