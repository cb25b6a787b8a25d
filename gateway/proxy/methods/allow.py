"""The Allow header: which methods a mount takes."""

from gateway.dav.methods import METHODS
from gateway.refusals import Reason, Refusal
from gateway.upstream.mount import Mount

_PLAIN = ("OPTIONS", "GET", "HEAD")


def allowed_methods(mount: Mount) -> str:
    profile = mount.profile
    plain = (*_PLAIN, "PROPFIND") if profile.supplied.propfind else _PLAIN
    methods = [m for m in METHODS if profile.locks or "LOCK" not in m] if profile.dav else plain
    return ", ".join((*methods, *mount.settings.methods))


def not_allowed(mount: Mount | None, message: str) -> Refusal:
    allowed = "OPTIONS, GET, HEAD, PROPFIND" if mount is None else allowed_methods(mount)
    return Refusal(Reason.METHOD_NOT_ALLOWED, message, headers={"Allow": allowed})
