"""A YAML file checked against a model, with every mistake traced to its line."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gateway.config.misplaced import with_place
from gateway.config.nodes import Mapping, Sequence, parse_yaml
from gateway.config.text import read_text
from gateway.policy.language.reader import Location
from gateway.problems import InvalidFile, Mistake, Problem, suggest

Model = TypeVar("Model", bound=BaseModel)

_MAPPING = ("must be a mapping", "write `key: value` lines below it, indented")
_LIST = ("must be a list", "write it as [a, b], or as lines that start with -")
_SHAPES = {
    "model_type": _MAPPING,
    "dict_type": _MAPPING,
    "tuple_type": _LIST,
    "list_type": _LIST,
    "string_type": ("must be a single piece of text", "put it in quotes if it contains : { or ["),
    "int_parsing": ("must be a whole number", "write digits only"),
    "bool_parsing": ("must be true or false", "write true or false"),
    "too_short": ("is empty", "give it at least one item"),
}


@dataclass(frozen=True)
class Document:
    file: str
    data: Any
    problems: tuple[Problem, ...] = ()

    def line(self, loc: Location) -> int:
        """The line of the value at `loc`, or of the nearest thing around it."""
        node, line = self.data, 1
        for step in loc:
            if isinstance(node, Mapping) and isinstance(step, str):
                key = step if step in node else next((k for k in node if k.lower() == step), None)
                if key is not None:
                    node, line = node[key], node.lines[key]
            elif isinstance(node, Sequence) and isinstance(step, int) and step < len(node):
                node, line = node[step], node.lines[step]
        return line

    def problem(self, loc: Location, message: str, hint: str = "") -> Problem:
        return Problem(self.file, self.line(loc), message, hint)

    def validate(self, model: type[Model]) -> Model:
        context = {"folder": Path(self.file).parent}
        try:
            value = model.model_validate({} if self.data is None else self.data, context=context)
        except ValidationError as invalid:
            found = [self.problem(e["loc"], *_explain(model, e)) for e in _causes(invalid)]
            schema = model.model_json_schema()
            found = [with_place(problem, schema) for problem in found]
            raise InvalidFile([*self.problems, *found]) from None
        if self.problems:
            raise InvalidFile(self.problems)
        return value


def load_document(path: Path) -> Document:
    """The configuration file, which commands look for in the current folder."""
    hint = "cd to the folder that holds it, or name it with --config or DAVGATE_CONFIG"
    return parse_document(read_text(path, if_missing=hint), str(path))


def parse_document(text: str, file: str) -> Document:
    data, problems = parse_yaml(text, file)
    return Document(file, data, tuple(problems))


def _causes(invalid: ValidationError) -> Iterator[ErrorDetails]:
    """pydantic also calls a list too short when its items failed, which would mislead."""
    for error in invalid.errors():
        if error["type"] != "too_short" or not error["input"]:
            yield error


def _explain(model: type[BaseModel], error: ErrorDetails) -> tuple[str, str]:
    """A message and a hint. The value is left out of general ones, as it may be a secret."""
    kind, context = error["type"], error.get("ctx", {})
    key = next((step for step in reversed(error["loc"]) if isinstance(step, str)), None)
    subject = f"`{key}`" if key else "the file"
    if isinstance(mistake := context.get("error"), Mistake):
        return mistake.message, mistake.hint
    if kind == "extra_forbidden":
        known = _keys_at(model, error["loc"][:-1])
        return f"unknown key {key!r}", suggest(str(key), known) if known else "remove it"
    if kind == "missing":
        return f"{subject} is missing", f"add `{key}: ...`"
    if error["input"] is None:
        return f"{subject} has no value", "give it one, or remove the line"
    if kind == "literal_error":
        return f"{subject} cannot be {error['input']!r}", f"use {context['expected']}"
    if kind in _SHAPES:
        message, hint = _SHAPES[kind]
        return f"{subject} {message}", hint
    return f"{subject}: {error['msg'].removeprefix('Value error, ')}", "correct the value"


def _keys_at(model: type[BaseModel], loc: Location) -> list[str]:
    for step in loc:
        for name, field in model.model_fields.items():
            if (field.alias or name) == step:
                model = next(_models_in(field.annotation), model)
                break
    return [field.alias or name for name, field in model.model_fields.items()]


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
