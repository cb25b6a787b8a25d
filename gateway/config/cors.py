"""The other sites whose pages and extensions may use the files."""

import re
from contextlib import suppress
from functools import cached_property
from typing import Annotated

from pydantic import AfterValidator, Field

from gateway.config.fields import Many, Section
from gateway.problems import Mistake

_LABEL = r"[a-z0-9_-]+"
_ORIGIN = re.compile(
    rf"([a-z][a-z0-9+.-]*)://(\*|(?:\*\.)?{_LABEL}(?:\.{_LABEL})*|\[[0-9a-f:.]+\])(:(?:[0-9]{{1,5}}|\*))?"
).fullmatch
_USUAL_PORTS = {"http": ":80", "https": ":443"}


def _origin(text: str) -> str:
    """As a browser sends it."""
    written = text.strip().lower().removesuffix("/")
    with suppress(UnicodeError):
        written = re.sub(r"[^./:]+", lambda label: label[0].encode("idna").decode(), written)
    found = _ORIGIN(written)
    if written == "*" or (found and found[2] == "*" and found[1] in _USUAL_PORTS):
        hint = "list the sites, as in https://vault.example or https://*.example.com"
        raise Mistake(f"{text!r} would let every site act from your users' browsers", hint)
    if found is None:
        hint = 'write it without a path, like https://vault.example or "moz-extension://*"'
        raise Mistake(f"{text!r} is not an origin", hint)
    return written.removesuffix(_USUAL_PORTS.get(found[1], ""))


class CorsSettings(Section):
    origins: Annotated[Many[Annotated[str, AfterValidator(_origin)]], Field(min_length=1)]
    """Each is scheme://host[:port]. A * stands for subdomains, a port or an extension's id."""

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        escaped = "|".join(map(re.escape, self.origins)).replace(r":\*", "(?::[0-9]{1,5})?")
        return re.compile(escaped.replace(r"\*", rf"{_LABEL}(?:\.{_LABEL})*"))

    def admits(self, origin: str) -> bool:
        return origin.isascii() and self._pattern.fullmatch(origin.lower()) is not None
