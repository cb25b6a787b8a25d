"""The readings of a path: the other paths that a backend may take it for.

Each habit rewrites a path's text. Servers combine habits in any order, so the readings are all
that can be reached by any sequence of the habits that have not been ruled out.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote, unquote_plus

from gateway.dav.traits import Trait
from gateway.paths import Segments
from gateway.refusals import Reason, Refusal

_Rewrite = Callable[[str], Iterable[str]]

_MOST_READINGS = 64
_LONGEST_NAME = 255  # bytes
# What the trim functions of Python, JavaScript, Java and Go remove, taken together.
_BLANK = "".join(c for c in map(chr, range(0x3001)) if c <= " " or c.isspace()) + "\ufeff"
_OUTER_BLANK = f"(?:^|/)[{_BLANK}]|[{_BLANK}](?:/|$)"
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufeff]")
_BYTE = re.compile("[\udc80-\udcff]")
_OVERLONG = re.compile("(?:\udcf0\udc80|\udce0)?([\udcc0\udcc1\udc80\udc81])([\udc80-\udcbf])")
_RESERVED = '<>:"|?*\\'
_PICTURES = {0x2400 + code: code for code in range(1, 0x21)} | {0x2421: 0x7F, 0xFF0E: 0x2E}

CONTROL = re.compile(r"[\x00-\x1f\x7f]")
SHORT_NAME = re.compile(r"^(?=[^.]{1,8}(?:\.[^.]{1,3})?$)[^.]*~\d+(?:\.|$)")
WILDCARD = re.compile(r'[*?<>"]')
_NOT_ON_WINDOWS = re.compile(
    rf'[. ]$|[:*?<>"|\\]|{SHORT_NAME.pattern}|^(?:con|prn|aux|nul|com\d|lpt\d) *(?:\.|$)',
    re.IGNORECASE,
)


class Habit(NamedTuple):
    trigger: str  # a pattern that every path which it changes holds
    rewrite: _Rewrite
    # A server that has it cannot reach such a name at all, and would act on another.
    lossy: bool = True


def _names(*changes: Callable[[str], str]) -> _Rewrite:
    """A server may change every name of a path, or the last alone."""

    def rewrite(text: str) -> Iterator[str]:
        folder, slash, last = text.rpartition("/")
        for change in changes:
            yield "/".join(map(change, text.split("/")))
            yield folder + slash + change(last)

    return rewrite


def _last_name(*changes: Callable[[str], str]) -> _Rewrite:
    def rewrite(text: str) -> Iterator[str]:
        folder, slash, last = text.rpartition("/")
        return (folder + slash + change(last) for change in changes)

    return rewrite


def _before(mark: str) -> Callable[[str], str]:
    return lambda text: text.partition(mark)[0]


def _parameters(text: str) -> Iterator[str]:
    yield from _names(_before(";"), lambda name: name.rsplit(";", 1)[0])(text)
    yield text.partition(";")[0]


def _decoded(text: str) -> Iterator[str]:
    for decode in (unquote, unquote_plus):
        yield decode(text, errors="surrogateescape").partition("\0")[0]


def _guessed(text: str) -> Iterator[str]:
    data = text.encode(errors="surrogateescape")
    yield from (data.decode(errors="ignore"), data.decode(errors="replace"))
    yield _BYTE.sub(lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "ignore"), text)
    # Lax decoders take a needlessly long form of a slash or a dot for the character itself.
    lax = _OVERLONG.sub(lambda pair: chr((ord(pair[1]) & 1) << 6 | ord(pair[2]) & 0x3F), text)
    yield lax.partition("\0")[0]


_TRIMS = (
    lambda name: name.strip(_BLANK),
    lambda name: name.rstrip(_BLANK),
    lambda name: name.lstrip(_BLANK),
    lambda name: name.strip(" "),
    lambda name: name.rstrip(" "),
    str.strip,
)
_UNDOT = (lambda name: name.rstrip("."), lambda name: name.rstrip(". "))

HABITS = {
    Trait.CUTS_PARAMETERS: Habit(";", _parameters),
    Trait.CUTS_QUERIES: Habit("[?#]", lambda text: (_before(mark)(text) for mark in "?#")),
    Trait.DECODES_TWICE: Habit(r"%[0-9A-Fa-f]{2}|\+", _decoded, lossy=False),
    Trait.TRIMS_SPACES: Habit(_OUTER_BLANK, _names(*_TRIMS)),
    Trait.TRIMS_DOTS: Habit(r"\. *(?:/|$)", _names(*_UNDOT)),
    Trait.HAS_STREAMS: Habit(":", _names(_before(":"))),
    Trait.SPLITS_BACKSLASHES: Habit(r"\\", lambda text: [text.replace("\\", "/")]),
    Trait.DROPS_BACKSLASHES: Habit(
        r"\\", lambda text: (text.replace("\\", ""), re.sub(r"\\(.)", r"\1", text))
    ),
    Trait.MERGES_LOOKALIKES: Habit(
        r"[^\x00-\x7f]",
        lambda text: (_compatible(text), _INVISIBLE.sub("", text)),
        lossy=False,
    ),
    Trait.MAPS_PICTURES: Habit(
        "[\u2400-\u2421\u201b\uff0f]|(?:^|/)\uff0e{1,2}(?:/|$)",
        lambda text: [text.translate(_PICTURES).replace("\u201b", "")],
        lossy=False,
    ),
    Trait.GUESSES_CHARSET: Habit(_BYTE.pattern, _guessed, lossy=False),
    Trait.TRIMS_NEW_NAMES: Habit(f"(?:^|/)[{_BLANK}][^/]*$|[{_BLANK}]$", _last_name(*_TRIMS)),
    Trait.ALTERS_NEW_NAMES: Habit(
        rf"[{re.escape(_RESERVED)}][^/]*$|[^/][. ]$",
        _last_name(
            *_UNDOT,
            lambda name: name.rpartition("\\")[2],
            lambda name: name.translate(dict.fromkeys(map(ord, _RESERVED), "_")),
            lambda name: name.translate(dict.fromkeys(map(ord, _RESERVED))),
            lambda name: name.translate({ord(c): ord(c) + 0xFEE0 for c in _RESERVED}),
        ),
        lossy=False,
    ),
    Trait.CUTS_DESTINATION: Habit(
        r"\?|;[^/]*$", lambda text: (text.partition("?")[0], *_last_name(_before(";"))(text))
    ),
}

# The habits that bear on each use of a path.
LOOKUP = frozenset(HABITS) - {Trait.TRIMS_NEW_NAMES, Trait.ALTERS_NEW_NAMES, Trait.CUTS_DESTINATION}
NEW_NAME = frozenset(HABITS) - {Trait.CUTS_DESTINATION}
DESTINATION = frozenset(HABITS)

# Quicker than the triggers together: words, with one space or a run of dots between them.
_PLAIN_NAME = r"[\w(),'&=\[\]-]++(?:(?:\.++| )[\w(),'&=\[\]-]++)*+"
_PLAIN_PATH = re.compile(rf"(?:{_PLAIN_NAME}(?:/|\Z))*+", re.ASCII).fullmatch


def _compatible(text: str) -> str:
    """The policy already takes composed and decomposed letters for the same."""
    folded = unicodedata.normalize("NFKC", text)
    return text if folded == unicodedata.normalize("NFC", text) else folded


def is_plain(text: str) -> bool:
    """Whether every server reads these names, joined by slashes, as they are. False in doubt."""
    return _PLAIN_PATH(text) is not None


@lru_cache(maxsize=256)
def trigger(traits: frozenset[Trait]) -> Callable[[str], object]:
    """A search for what any of these habits may change, in names that are joined by slashes."""
    patterns = (habit.trigger for trait, habit in HABITS.items() if trait in traits)
    return re.compile("|".join(patterns) or "(?!)").search


def changing(names: Segments, traits: frozenset[Trait]) -> frozenset[Trait]:
    """Those of `traits` that change `names`, alone or after others."""
    return _explore("/".join(names), traits)[1]


def readings(names: Segments, traits: frozenset[Trait]) -> tuple[Segments, ...]:
    """The other paths that a server with these traits may take `names` for.

    A name that is changed to nothing is left out of its reading. Raises Refusal if the readings
    cannot be listed, or one of them leaves its folder.
    """
    texts, causes = _explore("/".join(names), traits)
    split = [tuple(name for name in text.split("/") if name not in ("", ".")) for text in texts]
    if len(texts) > _MOST_READINGS or any(".." in path for path in split):
        raise unsafe_name(
            "The file server may interpret this name as a path to another folder.", causes
        )
    return tuple(sorted(set(split) - {names}))


@lru_cache(maxsize=1024)
def _explore(text: str, traits: frozenset[Trait]) -> tuple[frozenset[str], frozenset[Trait]]:
    found, causes, unread = {text}, set(), [text]
    while unread and len(found) <= _MOST_READINGS:
        current = unread.pop()
        for trait, habit in HABITS.items():
            if trait in traits and re.search(habit.trigger, current):
                rewritten = set(habit.rewrite(current)) - {current}
                if rewritten:
                    causes.add(trait)
                unread += rewritten - found
                found |= rewritten
    return frozenset(found), frozenset(causes)


def may_vanish(name: str, traits: frozenset[Trait]) -> bool:
    """Whether the name may be changed to nothing, and so stand for its folder."""
    return not _explore(name, traits)[0].isdisjoint(("", "."))


def check_names(names: Segments, certain: frozenset[Trait], use: frozenset[Trait]) -> None:
    """Refuse what a server with the traits in `certain` cannot tell from another name."""
    if Trait.WINDOWS_NAMES in certain and any(map(_NOT_ON_WINDOWS.search, names)):
        raise Refusal(
            Reason.UNSAFE_NAME,
            'A name here may not end in a dot or a space, contain : < > " | * ? or a backslash, or '
            "look like a Windows short name or device.",
            detail="if the backend does not run on Windows, set the mount's `names: posix`",
        )
    if causes := changing(names, frozenset(t for t in certain & use if HABITS[t].lossy)):
        detail = f"the backend has {', '.join(sorted(causes))}"
        raise Refusal(Reason.UNSAFE_NAME, "The file server would change this name.", detail=detail)


def may_be_shortened(name: str) -> bool:
    return len(name.encode(errors="surrogateescape")) > _LONGEST_NAME


def unsafe_name(message: str, causes: Iterable[Trait]) -> Refusal:
    detail = f"not ruled out: {', '.join(sorted(causes))}; see `davgate doctor --write`"
    return Refusal(Reason.UNSAFE_NAME, message, detail=detail)
