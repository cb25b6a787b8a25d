"""The kinds of value that configuration and policy files share."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetJsonSchemaHandler,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema

from gateway.config.text import read_text
from gateway.dates import parse_duration
from gateway.problems import InvalidFile, Mistake

T = TypeVar("T")

_AMOUNT = re.compile(r"(\d{1,15}(?:\.\d+)?)\s*([a-z]*)").fullmatch
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1024), ("ib", 1024), ("b", 1000))
}


class Section(BaseModel):
    """A mapping with fixed keys, which may be written in any letter case."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", hide_input_in_errors=True, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _lower_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        lowered = {str(key).lower(): value for key, value in data.items()}
        if len(lowered) < len(data):
            keys = [str(key).lower() for key in data]
            repeated = next(key for key in keys if keys.count(key) > 1)
            raise Mistake(f"the key {repeated!r} is repeated in another case", "merge the two")
        return lowered


class _OrSingle:
    """Tells editors that one value will do in place of the list."""

    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, handler: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        many = handler(schema)
        return {"anyOf": [many, many["items"]]}


def _listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


def _parse_size(value: Any) -> int:
    found = _AMOUNT(str(value).strip().lower())
    if found is None or found[2] not in _BYTES:
        raise Mistake(f"{value!r} is not a size", "write it like 4096, 64KiB, 10MB or 2GiB")
    return int(float(found[1]) * _BYTES[found[2]])


def _file_path(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or value in ("", "~", "null") or "\0" in str(value):
        raise Mistake("a file name is needed here", "give one, or remove the line")
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / os.path.expanduser(value)).absolute()  # noqa: PTH111 - never raises


_TEXT_OR_NUMBER = WithJsonSchema({"type": ["string", "number"]})

Many = Annotated[tuple[T, ...], BeforeValidator(_listed), _OrSingle()]
Duration = Annotated[float, BeforeValidator(parse_duration), _TEXT_OR_NUMBER]
Size = Annotated[int, BeforeValidator(_parse_size), _TEXT_OR_NUMBER]
FilePath = Annotated[Path, BeforeValidator(_file_path)]
# For `Annotated[Literal[...], Keyword]`.
Keyword = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


def read_secret(file: Path | None, env: str | None) -> str:
    """A secret from exactly one of a file and an environment variable."""
    if (file is None) == (env is None):
        hint = "give either the `..._file` key or the `..._env` key"
        raise Mistake("a secret needs exactly one source", hint)
    if file is None:
        secret, source = os.environ.get(env or "", ""), f"the environment variable {env}"
    else:
        try:
            secret, source = read_text(file, 65536).strip("\n"), str(file)
        except InvalidFile as invalid:
            problem = invalid.problems[0]
            raise Mistake(f"{file} {problem.message}", problem.hint) from None
    if not secret:
        raise Mistake(f"{source} is empty or not set", "put the secret there")
    return secret
