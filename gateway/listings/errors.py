"""The one way in which a filter fails."""

from gateway.refusals import Reason, Refusal


def unfilterable(detail: str) -> Refusal:
    """`detail` is for the audit log: the client learns nothing of what the backend said."""
    return Refusal(
        Reason.UNFILTERABLE, "The file server's answer could not be filtered.", detail=detail
    )


def outside_the_mount() -> Refusal:
    return unfilterable(
        "every href in the backend's answer lies outside the mount's `backend` URL; a proxy "
        "between them must not change the path"
    )
