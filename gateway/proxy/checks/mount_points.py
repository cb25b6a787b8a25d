"""Mounts, and the folders that lead to them, belong to the configuration."""

from gateway.paths import Segments, show, within
from gateway.proxy.request import Request
from gateway.refusals import Reason, Refusal


def check_no_mounts(request: Request, path: Segments) -> None:
    if any(within(mount.path, path) for mount in request.services.mounts):
        message = (
            "This folder is part of the gateway's layout, which only its configuration changes."
        )
        raise Refusal(
            Reason.NOT_PERMITTED, message, detail=f"a mount lies at or below {show(path)}"
        )
