"""Keeps the secrets of access keys out of every log, wherever in a request a client has put one."""

import re

# Also one that was escaped for a URL or Markdown, or cut short, as little would be left to guess.
_JOINT = r"(?:\\|%(?:25)*5C){0,4}(?:_|%(?:25)*5F)"
_SECRET = re.compile(rf"(dgk{_JOINT}[0-9a-f-]{{12,25}}{_JOINT})[0-9a-f]{{24,48}}", re.IGNORECASE)


def redact(text: str) -> str:
    """The key's id stays, so that it can be revoked."""
    return _SECRET.sub(r"\1...", text)
