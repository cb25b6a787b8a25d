"""Reads a guide as a list of steps. Every fenced block is one of these, or an error.

| Block | Is |
|---|---|
| `sh` | Commands. A `text` block after it is all that they print |
| `console` | Commands after `$ `, each with what it prints, if that is shown |
| Any other | Part of a file. Its first line says which file, and where: see `EDIT` |

In prose, `**Stop the gateway**` is a step too. In output, `…` stands for the rest of a value or
line, and alone on a line for any lines. Times and ids are examples, and match others like them.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
PAGES = {
    page.stem: page
    for page in (DOCS / "getting-started/first-gateway.md", *sorted(DOCS.glob("guides/*.md")))
}
EDIT = re.compile(r'# (\S+): (?:(a new file)|add at the end|add below the line "(.+)")\n')
_PART = re.compile(
    r"^## (?P<heading>.*)|^ *```(?P<language>\w*)\n(?P<body>(?s:.*?))^ *```$"
    r"|\*\*Stop the gateway\*\*",
    re.M,
)
_TIME = r"\d{4}-\d\d-\d\dT[\d:.]+Z"
_ID = r"\d{8}-\d{6}-[0-9a-f]{12}|[0-9a-f]{48}|[0-9a-f]{12}"


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Commands:
    lines: tuple[str, ...]
    shown: str | None = None


@dataclass(frozen=True)
class Edit:
    file: str
    text: str
    new: bool
    below: str | None


class StopGateway:
    pass


def read(name: str, section: str = "") -> list:
    text = PAGES[name].read_text(encoding="utf-8")
    if section:
        [text] = re.findall(rf"^## {section}\n.*?(?=^## |\Z)", text, re.M | re.S)
    return parse(text)


def parse(text: str) -> list:
    steps = []
    for part in _PART.finditer(text):
        language, body = part["language"], part["body"]
        if part["heading"]:
            steps.append(Heading(part["heading"]))
        elif body is None:
            steps.append(StopGateway())
        elif language == "sh":
            steps.append(Commands(tuple(body.replace("\\\n", "").splitlines())))
        elif language == "console":
            before, *typed = re.split(r"(?m)^\$ ", body.replace("\\\n", ""))
            assert not before, f"output of no command:\n{body}"
            for line, _, shown in (each.partition("\n") for each in typed):
                steps.append(Commands((line,), shown or None))
        elif language == "text":
            last = steps.pop() if steps else None
            assert isinstance(last, Commands), f"output of no command:\n{body}"
            assert last.shown is None, f"output of no command:\n{body}"
            steps.append(replace(last, shown=body))
        else:
            edit = EDIT.match(body)
            assert edit, f"the first line must say which file this goes in, and where:\n{body}"
            steps.append(Edit(edit[1], body, bool(edit[2]), edit[3]))
    return steps


def match(shown: str, printed: str) -> dict[str, str] | None:
    """If `printed` is what the page shows: the real id for each of its examples."""
    pattern, examples = "", []
    for piece in re.split(rf"(^…\n|…|{_TIME}|{_ID})", shown, flags=re.M):
        if piece in ("…\n", "…"):
            pattern += r"(?:.*\n)*?" if piece == "…\n" else ".*"
        elif re.fullmatch(_TIME, piece):
            pattern += _TIME
        elif re.fullmatch(_ID, piece):
            pattern += f"({_ID})"
            examples.append(piece)
        else:
            pattern += re.escape(piece)
    found = re.fullmatch(pattern, printed)
    return found and dict(zip(examples, found.groups(), strict=True))
