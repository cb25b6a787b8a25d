"""Reading plain data (YAML text or JSON values) while collecting every mistake in it."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from gateway.problems import Mistake, suggest

T = TypeVar("T")
Location = tuple[str | int, ...]


@dataclass(slots=True)
class Field:
    """A value and its place. A read that fails notes why, and returns an empty result."""

    value: object
    loc: Location
    mistakes: list[tuple[Location, Mistake]]

    @property
    def name(self) -> str:
        key = next((step for step in reversed(self.loc) if isinstance(step, str)), None)
        return f"`{key}`" if key else "this"

    def fail(self, message: str, hint: str) -> None:
        self.mistakes.append((self.loc, Mistake(message, hint)))

    def _child(self, step: str | int, value: object) -> "Field":
        return Field(value, (*self.loc, step), self.mistakes)

    def entries(self) -> Iterator[tuple[str, "Field"]]:
        """A mapping whose keys are names."""
        if isinstance(self.value, Mapping):
            for key, value in self.value.items():
                yield str(key), self._child(str(key), value)
        elif self.value is not None:
            self.fail(f"{self.name} must be a mapping", "write `key: value` lines, indented")

    def keywords(
        self, known: Collection[str], required: Collection[str] = ()
    ) -> dict[str, "Field"]:
        """A mapping whose keys are ours, in any letter case."""
        fields: dict[str, Field] = {}
        for key, field in self.entries():
            word = key.lower()
            if word not in known:
                hint = suggest(key, known)
                if field.value is None:  # YAML reads {allow: read, write} as two keys
                    hint = f"write a list as [a, b], and quote text with a comma; as a key, {hint}"
                field.fail(f"unknown key {key!r}", hint)
            elif fields.setdefault(word, field) is not field:
                field.fail(f"the key {word!r} is repeated", "keep one of them")
        if self.value is None or isinstance(self.value, Mapping):
            for word in required:
                if word not in fields:
                    self.fail(f"`{word}` is missing", f"add `{word}: ...`")
        return fields

    def items(self) -> list["Field"]:
        """A list, for which a single value will do."""
        if isinstance(self.value, list | tuple):
            return [self._child(index, item) for index, item in enumerate(self.value)]
        return [] if self.value is None else [self]

    def one(self, parse: Callable[[str], T]) -> T | None:
        value = str(self.value) if type(self.value) is int else self.value
        if value is None or value == "":
            self.fail(f"{self.name} has no value", "give it one, or remove it")
        elif not isinstance(value, str):
            self.fail(f"{self.name} must be text", _quoting_hint(value))
        else:
            try:
                return parse(value)
            except Mistake as mistake:
                self.mistakes.append((self.loc, mistake))
        return None

    def many(self, parse: Callable[[str], T], *, empty: bool = False) -> list[T]:
        items = self.items()
        if not items and not empty:
            self.fail(f"{self.name} has no value", "give it at least one, or remove it")
        return [value for item in items if (value := item.one(parse)) is not None]


def _quoting_hint(value: object) -> str:
    if isinstance(value, Mapping):
        return (
            "put it in quotes if it contains { or a colon and a space, and write group:NAME as one"
        )
    return "give a single value"
