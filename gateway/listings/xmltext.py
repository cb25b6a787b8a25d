"""Text that XML 1.0 can carry, made from what backends send and what names hold."""

import re
from html import escape
from urllib.parse import quote

DECLARATION = '<?xml version="1.0" encoding="utf-8"?>\n'
ILLEGAL = r"\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff"  # for use in a character class

_ILLEGAL = re.compile(f"[{ILLEGAL}]")
_SUSPECT = re.compile(
    r"<!\[CDATA\[.*?]]>|<!--.*?-->|<\?.*?\?>"  # in which & and ]]> mean nothing
    r"|&#(?:x0*(?P<hex>[0-9A-Fa-f]{1,5})|0*(?P<decimal>[0-9]{1,6}));"
    r"|&(?!(?:amp|lt|gt|quot|apos|#[0-9]+|#x[0-9A-Fa-f]+);)"
    r"|]]>",
    re.DOTALL,
)


def legal(text: str) -> str:
    """Percent-encode what XML forbids, so that an href still names the same file."""
    return _ILLEGAL.sub(_percent, text)


def as_text(name: str) -> str:
    """`name` as the content of an element."""
    return escape(legal(name), quote=False)


def repair(markup: str) -> str:
    """Mend the faults that a file name causes in a careless server's XML. Adds no markup."""
    markup = legal(markup)
    return _SUSPECT.sub(_mend, markup) if "&" in markup or "]]>" in markup else markup


def _percent(found: re.Match[str]) -> str:
    is_byte = "\udc80" <= found[0] <= "\udcff"
    return quote(found[0], errors="surrogateescape" if is_byte else "surrogatepass")


def _mend(found: re.Match[str]) -> str:
    if found.lastgroup is None:
        return found[0] if found[0].startswith("<") else escape(found[0])
    character = chr(int(found["hex"], 16) if found["hex"] else int(found["decimal"]))
    return legal(character) if _ILLEGAL.match(character) else found[0]
