"""How an experiment on conformance says that the backend has failed it."""

from gateway.upstream.pool import Reply


class ShortfallError(Exception):
    """Its text is the evidence."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ShortfallError(otherwise)


def expect(reply: Reply, request: str, *statuses: int) -> None:
    require(reply.status in statuses, f"{request} gives {reply.status}")
