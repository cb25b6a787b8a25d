"""The nine permissions, as bits of a plain int so that a whole verdict is one value."""

from collections.abc import Iterable

from gateway.problems import Mistake, suggest

LIST = 1
DOWNLOAD = 2
COPY = 4
CREATE = 8
MODIFY = 16
DELETE = 32
RENAME = 64
MOVE = 128
MANAGE = 256

READ = LIST | DOWNLOAD | COPY
WRITE = CREATE | MODIFY | DELETE | RENAME | MOVE
ALL = READ | WRITE | MANAGE

BITS = {
    "list": LIST,
    "download": DOWNLOAD,
    "copy": COPY,
    "create": CREATE,
    "modify": MODIFY,
    "delete": DELETE,
    "rename": RENAME,
    "move": MOVE,
    "manage": MANAGE,
}
BUNDLES = {"all": ALL, "read": READ, "write": WRITE}
WORDS = BUNDLES | BITS


def names(mask: int) -> tuple[str, ...]:
    """Each permission in `mask`."""
    return tuple(name for name, bit in BITS.items() if mask & bit)


def summary(mask: int) -> tuple[str, ...]:
    """`mask` in the fewest words, as a person would write it in a rule."""
    words = []
    for word, bits in WORDS.items():
        if mask & bits == bits:
            words.append((bits & -bits, word))
            mask &= ~bits
    return tuple(word for _, word in sorted(words))


def parse(words: Iterable[str]) -> int:
    """The mask of some permissions and bundles, in any letter case. Raises Mistake."""
    mask = 0
    for word in [words] if isinstance(words, str) else words:
        bits = WORDS.get(word.strip().lower())
        if bits is None:
            hint = f"write a list as [{word}]" if "," in word else suggest(word, WORDS)
            raise Mistake(f"unknown permission {word!r}", hint)
        mask |= bits
    return mask
