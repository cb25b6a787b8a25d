"""The path of a rule: names, wildcards and `{user}`."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby, takewhile

from gateway.paths import MAX_DEPTH, Segments
from gateway.problems import Mistake


class Wild(IntEnum):
    RUN = 1  # *
    ONE = 2  # ?
    LEVELS = 3  # **
    USER = 4  # {user}


Segment = tuple[str | Wild, ...]

ANY_LEVELS: Segment = (Wild.LEVELS,)

_WRITTEN = {Wild.RUN: "*", Wild.ONE: "?", Wild.LEVELS: "**", Wild.USER: "{user}"}
_TOKEN = re.compile(r"\\.?|\*+|\?|\{user\}|[^\\*?{]+|\{", re.IGNORECASE)
_SPECIAL = re.compile(r"[\\*?{]").search
NOT_IN_A_PATH = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


@dataclass(frozen=True, slots=True)
class Pattern:
    text: str
    segments: tuple[Segment, ...]
    fixed: int  # how many segments come before the first wildcard
    personal: bool  # holds {user}

    @classmethod
    def of(cls, text: str, segments: Iterable[Segment]) -> "Pattern":
        parts = tuple(segments)
        fixed = sum(1 for _ in takewhile(lambda part: not has_wildcard(part), parts))
        return cls(text, parts, fixed, any(Wild.USER in part for part in parts))

    @property
    def exact(self) -> bool:
        return self.fixed == len(self.segments)

    @property
    def anchor(self) -> Segments:
        """The names before the first wildcard or `{user}`: the folder that a rule belongs to."""
        plain = takewhile(lambda parts: all(isinstance(part, str) for part in parts), self.segments)
        return tuple(map(literal, plain))

    def stem(self, user: str) -> Segments:
        """The path before the first wildcard segment, as `user` meets it."""
        return tuple(literal(for_user(part, user)) for part in self.segments[: self.fixed])

    def for_anyone(self) -> "Pattern":
        """The pattern that matches wherever this one does for some user."""
        if not self.personal:
            return self
        return Pattern.of(self.text, (for_user(part, Wild.RUN) for part in self.segments))


def parse_pattern(text: str) -> Pattern:
    """Raises Mistake."""
    if not text.startswith("/"):
        raise Mistake(
            f"the path {text!r} does not start with /", "write it as clients see it: /a/b"
        )
    if NOT_IN_A_PATH.search(text):
        hint = "put it in single quotes, where \\ is not special to YAML"
        raise Mistake(f"the path {text!r} contains a control character", hint)
    segments: list[Segment] = []
    for segment in map(_parse_segment, filter(None, text.split("/"))):
        if segment in ((".",), ("..",)):
            raise Mistake(f"the path {text!r} contains . or ..", "write the whole path from /")
        if segment != ANY_LEVELS or segments[-1:] != [ANY_LEVELS]:
            segments.append(segment)
    if segments[-1:] == [ANY_LEVELS]:
        segments.pop()
    if len(segments) > MAX_DEPTH:
        raise Mistake(f"the path is more than {MAX_DEPTH} levels deep", "no request can reach it")
    return Pattern.of(text, segments)


def is_pattern(text: str) -> bool:
    try:
        parse_pattern(text)
    except Mistake:
        return False
    return True


def _parse_segment(text: str) -> Segment:
    if text == "**":
        return ANY_LEVELS
    if not _SPECIAL(text):
        return (nfc(text),)
    return respell(_joined(map(_parse_token, _TOKEN.findall(text))), nfc)


def _parse_token(token: str) -> str | Wild:
    if token == "\\":
        raise Mistake("a name in the path ends with \\", "\\ goes before a literal *, ? or {")
    if token[0] == "*":
        return Wild.RUN
    if token == "?":
        return Wild.ONE
    return Wild.USER if token.lower() == "{user}" else token.removeprefix("\\")


def _joined(parts: Iterable[str | Wild]) -> Segment:
    """Neighbouring text as one string, so that it is normalised as a whole."""
    joined: list[str | Wild] = []
    for is_text, run in groupby(parts, key=lambda part: isinstance(part, str)):
        neighbours = list(run)
        joined.extend([literal(neighbours)] if is_text else neighbours)
    return tuple(joined)


def has_wildcard(segment: Segment) -> bool:
    return Wild.RUN in segment or Wild.ONE in segment or Wild.LEVELS in segment


def literal(parts: Iterable[str | Wild]) -> str:
    """The text of a segment, without its wildcards."""
    return "".join(part for part in parts if isinstance(part, str))


def for_user(segment: Segment, user: str | Wild) -> Segment:
    return _joined(user if part is Wild.USER else part for part in segment)


def respell(segment: Segment, spell: Callable[[str], str]) -> Segment:
    return tuple([spell(part) if isinstance(part, str) else part for part in segment])


def nfc(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def escape(path: Segments) -> str:
    """The text of a rule's path that names exactly `path`."""
    return "/" + "/".join(written((name,)) for name in path)


def written(segment: Segment) -> str:
    """Undo the parsing of one segment."""
    return "".join(
        re.sub(r"[\\*?{]", r"\\\g<0>", part) if isinstance(part, str) else _WRITTEN[part]
        for part in segment
    )
