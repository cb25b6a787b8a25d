"""The one way in which a filter fails."""

from gateway.refusals import Reason, Refusal


def unfilterable(detail: str) -> Refusal:
    """`detail` is for the audit log: the client learns nothing of what the backend said."""
    return Refusal(
        Reason.UNFILTERABLE, "The file server's answer could not be filtered.", detail=detail
    )
