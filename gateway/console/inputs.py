"""Queries, forms and JSON bodies, read once at the edge. What is ambiguous is refused."""

from collections.abc import Collection, Mapping
from typing import Any, TypeVar
from urllib.parse import parse_qsl

import orjson
from pydantic import BaseModel, ConfigDict, ValidationError

from gateway.paths import MAX_DEPTH, RESERVED, Segments, fold, parse_path
from gateway.problems import Mistake, suggest
from gateway.proxy.request import ParsedRequest
from gateway.proxy.transfer.request_body import read_body
from gateway.refusals import Reason, Refusal

Fields = Mapping[str, str]

_MAX_BODY = 64 * 1024
_MAX_SELECTION = 1024 * 1024
_FORM = "application/x-www-form-urlencoded"


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


B = TypeVar("B", bound=Body)


def read_query(request: ParsedRequest, known: Collection[str] | None = None) -> Fields:
    """With `known`, a misspelt or empty parameter is refused, lest another question be answered."""
    fields = _fields(request.target.query.encode(errors="surrogateescape"))
    if known is None:
        return _filled(fields)
    for name, value in fields.items():
        if name not in known:
            raise Mistake(f"unknown parameter {name!r}", suggest(name, known) if known else "")
        if not value:
            raise Mistake(f"`{name}` is empty", "give it a value, or leave it out")
    return fields


async def read_form(request: ParsedRequest) -> Fields:
    return _filled(_fields(await _body(request, _FORM)))


async def read_repeated(request: ParsedRequest, name: str) -> list[str]:
    """The values of a form's checkboxes."""
    body = await _body(request, _FORM, _MAX_SELECTION)
    return [value for key, value in parse_qsl(body.decode("latin-1")) if key == name]


async def read_object(request: ParsedRequest) -> dict[str, Any]:
    try:
        value = orjson.loads(await _body(request, "application/json"))
    except orjson.JSONDecodeError as error:
        raise Mistake(f"the body is not JSON ({error})") from None
    if not isinstance(value, dict):
        raise Mistake("the body must be a JSON object")
    return value


async def read_as(request: ParsedRequest, model: type[B]) -> B:
    try:
        return model.model_validate(await read_object(request))
    except ValidationError as invalid:
        error = invalid.errors()[0]
    name = str(error["loc"][0])
    if error["type"] == "extra_forbidden":
        raise Mistake(f"unknown key {name!r}", suggest(name, model.model_fields))
    raise Mistake(f"`{name}` is wrong", error["msg"])


def path_of(text: str | None) -> Segments:
    if not text:
        raise Mistake("a path is needed", "write it like /projects/plans")
    try:
        path = parse_path(text)
    except ValueError as error:
        raise Mistake(str(error), "write it like /projects/plans") from None
    if len(path) > MAX_DEPTH:
        raise Mistake(f"a path may be at most {MAX_DEPTH} levels deep")
    if path and fold(path[0]) == RESERVED:
        raise Mistake(f"/{RESERVED} holds the gateway's own pages, not files")
    return path


def count_of(fields: Fields, name: str, *, default: int, most: int) -> int:
    text = fields.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 10 and 1 <= int(text) <= most):
        raise Mistake(f"`{name}` must be a number from 1 to {most}")
    return int(text)


def words(text: str) -> list[str]:
    """The items of a list with commas."""
    return [word for item in text.split(",") if (word := item.strip())]


def as_refusal(error: Mistake | Refusal) -> Refusal:
    if isinstance(error, Refusal):
        return error
    text = f"{error.message}: {error.hint}" if error.hint else error.message
    return Refusal(Reason.BAD_REQUEST, text[:1].upper() + text[1:] + "." * (text[-1:] not in ".?"))


async def _body(request: ParsedRequest, media_type: str, limit: int = _MAX_BODY) -> bytes:
    sent = (request.header("Content-Type") or "").partition(";")[0].strip().lower()
    if sent != media_type:
        raise Refusal(Reason.BAD_HEADER, f"Send Content-Type: {media_type}.", status=415)
    return await read_body(request, limit)


def _filled(fields: Fields) -> Fields:
    """A browser also sends the fields that were left empty."""
    return {name: value for name, value in fields.items() if value}


def _fields(encoded: bytes) -> Fields:
    try:
        pairs = parse_qsl(
            encoded.decode(), keep_blank_values=True, errors="strict", max_num_fields=64
        )
    except ValueError:
        raise Mistake("the parameters must be UTF-8, and 64 at most") from None
    if len(fields := dict(pairs)) < len(pairs):
        raise Mistake("a parameter is repeated", "send each one once")
    return fields
