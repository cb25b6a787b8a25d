"""The JSON form of stored values, which the store, its snapshot and backups share."""

from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter

from gateway.problems import Mistake
from gateway.store.redis.client import unavailable

T = TypeVar("T")


@cache
def _adapter(kind: type[Any]) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def parse(kind: type[T], data: bytes) -> T:
    """Raises ValueError."""
    value: T = _adapter(kind).validate_json(data, strict=True)  # type: ignore[arg-type]
    return value


def load(kind: type[T], data: bytes) -> T:
    """Like `parse`, for what Redis returned."""
    try:
        return parse(kind, data)
    except ValueError:
        raise unavailable(f"a stored {kind.__name__} is damaged") from None


def dump(value: object) -> bytes:
    """Nothing is written that could not be read back."""
    kind = type(value)
    try:
        data = _adapter(kind).dump_json(value, warnings=False)  # type: ignore[arg-type]
        parse(kind, data)
    except ValueError:
        hint = "check that its text is valid Unicode"
        raise Mistake(f"this {kind.__name__} cannot be stored", hint) from None
    return data
