"""Apache's `AuthGroupFile`, read as mod_authz_groupfile reads it. No I/O.

- What Apache would take for something that its author cannot have meant is refused, not repaired.
- Whoever may be meant as a member, but is not surely one, is *doubtful*: the group's denies bind
  them, and its grants do not reach them.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple
from unicodedata import category, normalize

from gateway.policy.language.subjects import group_name
from gateway.problems import InvalidFile, Mistake, Problem

_SPACE = " \t\v\f"
# As ap_getword_conf: a quote counts only at the start of a word.
_WORD = re.compile(
    r"""[ \t\v\f]*+(?:(?P<quote>["'])(?P<quoted>(?:\\.|(?!(?P=quote))[^\\])*+)(?P=quote)
    |(?P<bare>[^ \t\v\f]+))""",
    re.VERBOSE,
)
_UNIX_GROUP = re.compile(r"[x*!]?:\d+:").match
_NAMES_IN_COMMENT = re.compile(r"""["']([^"']+)["']|([^\s#,;()]+)""").findall
_HOW = "write NAME: USER USER, with a name that contains a space in double quotes"


class GroupLine(NamedTuple):
    number: int
    group: str
    members: tuple[str, ...]
    # The words after a # in mid-line, which are members to Apache and a comment to a reader.
    commented: tuple[str, ...] = ()
    nth: int = 0  # among the lines of its group

    @property
    def key(self) -> bytes:
        """As APR's tables compare: only ASCII letters have a case."""
        return self.group.encode().lower()

    @property
    def place(self) -> tuple[bytes, int]:
        """What tells it from the other lines, through edits."""
        return self.key, self.nth

    @property
    def named(self) -> tuple[str, ...]:
        return (*self.members, *self.commented)


@dataclass(frozen=True, slots=True)
class GroupFile:
    file: str = ""
    lines: tuple[GroupLine, ...] = ()
    ends_in_mid_line: bool = False
    # What an earlier reading had at its end, and this one may lack only by being cut short.
    missed: tuple[GroupLine, ...] = ()

    def memberships(self) -> Iterator[tuple[str, GroupLine]]:
        """Apache ignores the case of a group's name, so a line counts for each spelling in use."""
        spellings: dict[bytes, dict[str, None]] = {}
        for line in self.lines:
            spellings.setdefault(line.key, {})[line.group] = None
        return ((group, line) for line in self.lines for group in spellings[line.key])

    def doubtful(self) -> Iterator[tuple[str, str]]:
        """Each is a group and a user."""
        for line in self.missed:
            yield from ((line.group, user) for user in line.members)
        for line in self.lines:
            yield from ((line.group, user) for user in line.commented)

    def warnings(self) -> list[Problem]:
        message = "Apache reads the words after this # as members; here they count only for denies"
        hint = "put the comment on a line of its own"
        found = [
            Problem(self.file, each.number, message, hint) for each in self.lines if each.commented
        ]
        for group in dict.fromkeys(line.group for line in self.missed):
            message = f"may be cut short, so denies still apply to those who have left {group!r}"
            hint = f"if it is whole, end it with the line `{group}:` and a line break"
            found.append(Problem(self.file, 0, message, hint))
        return found

    def following(self, earlier: "GroupFile") -> "GroupFile":
        """This reading, in place of `earlier`. The first half of a group file is a valid one.

        So those who were on the last lines stay doubtful, unless the file goes on to a whole line
        that shows that it did not just stop short of them.
        """
        present = {(line.key, user) for line in self.lines for user in line.named}
        missed = []
        for line in self._not_reached(earlier):
            if gone := tuple(user for user in line.named if (line.key, user) not in present):
                missed.append(line._replace(members=gone, commented=()))
        lines = self.lines
        if stump := self._stump(missed, earlier):
            last = lines[-1]
            lines = (*lines[:-1], last._replace(members=last.members[:-1]))
            missed.insert(0, last._replace(members=(stump,)))
        return replace(self, lines=lines, missed=tuple(missed))

    def _not_reached(self, earlier: "GroupFile") -> list[GroupLine]:
        """The lines of `earlier` that come after all that this file has whole."""
        whole = self.lines[:-1] if self.ends_in_mid_line else self.lines
        reached = {line.place for line in whole}
        known = reversed((*earlier.lines, *earlier.missed))
        tail = list(takewhile(lambda line: line.place not in reached, known))
        # A new, empty line for a group, at the very end, says that it has no more.
        was_empty = {line.place for line in earlier.lines if not line.named}
        last = takewhile(lambda line: not line.named, reversed(whole))
        closed = {line.key for line in last if line.place not in was_empty}
        return [line for line in reversed(tail) if line.key not in closed]

    def _stump(self, missed: list[GroupLine], earlier: "GroupFile") -> str | None:
        """`anabel`, cut short, must not make a member of `ana`."""
        if not (self.ends_in_mid_line and (last := self.lines[-1]).members):
            return None
        word = last.members[-1]
        if any(line.key == last.key and word in line.members for line in earlier.lines):
            return None
        gone = (user for line in missed if line.key == last.key for user in line.members)
        return word if any(user.startswith(word) for user in gone) else None


NO_GROUPS = GroupFile()


def parse_groups(text: str, file: str) -> GroupFile:
    """`text` has \\n between its lines. Raises InvalidFile with every mistake."""
    if not text.strip():
        hint = "if there are no groups yet, put a # comment in it"
        raise InvalidFile([Problem(file, 0, "is empty, as if it were being written", hint)])
    lines, problems, open_ended = [], [], False
    seen = Counter[bytes]()
    for number, line, ended in _joined_lines(text):
        if line and not line.startswith("#"):
            try:
                parsed = _parse_line(number, line)
                lines.append(parsed._replace(nth=seen[parsed.key]))
                seen[parsed.key] += 1
                open_ended = not ended
            except Mistake as mistake:
                problems.append(Problem(file, number, mistake.message, mistake.hint))
    if problems:
        raise InvalidFile(problems)
    return GroupFile(file, tuple(lines), open_ended)


def _joined_lines(text: str) -> Iterator[tuple[int, str, bool]]:
    """Each with its number, and whether a line break ends it. A final backslash continues it."""
    physical, parts = text.split("\n"), list[str]()
    for number, line in enumerate(physical, 1):
        ended = number < len(physical)
        if ended and line.endswith("\\"):
            parts.append(line[:-1])
            continue
        if parts and not (ended or line):
            line = "\\"  # so that a file that stops here is refused
        # Joining two files that Notepad saved leaves a byte-order mark in the middle.
        yield number - len(parts), "".join((*parts, line)).lstrip("\ufeff").strip(_SPACE), ended
        parts.clear()


def _parse_line(number: int, line: str) -> GroupLine:
    # The line may be from a password file that was named by mistake, so no message repeats it.
    name, colon, rest = line.partition(":")
    group = group_name(normalize("NFC", name.rstrip(_SPACE)))
    if not (colon and group):
        raise Mistake("this line is not a group, a colon and its users", _HOW)
    if not group.isprintable() or group[0] in "\"'":
        raise Mistake("a group's name contains a quote or an invisible character", "remove it")
    if _UNIX_GROUP(rest):
        raise Mistake("this line is from /etc/group, which has another format", _HOW)
    if rest.startswith(("$1$", "$2", "$5$", "$6$", "$apr1$", "{SHA}", "{SSHA}")):
        raise Mistake(
            "this line contains a password's hash", "name the password file in `htpasswd`"
        )
    members, rest, at = list[str](), rest.lstrip(":"), 0
    while word := _WORD.match(rest, at):
        if (word["bare"] or "").startswith("#"):
            names = (a or b for a, b in _NAMES_IN_COMMENT(normalize("NFC", rest[at:])))
            return GroupLine(number, group, tuple(filter(None, members)), tuple(names))
        members.append(_member(word))
        at = word.end()
    return GroupLine(number, group, tuple(filter(None, members)))


def _member(word: re.Match[str]) -> str:
    if (bare := word["bare"]) is None:
        name = re.sub(rf"\\([\\{word['quote']}])", r"\1", word["quoted"])
    elif bare[0] in "\"'":
        raise Mistake("a quote is not closed", _HOW)
    elif bare.endswith("\\"):
        raise Mistake("nothing follows a backslash", "it continues a line only from its very end")
    elif "," in bare or ";" in bare or bare[0] in "[\u201c\u201d\u201e\u2018\u2019":
        raise Mistake(
            "users are separated by spaces only, with no commas, brackets or curly quotes", _HOW
        )
    elif not bare.isprintable():
        raise Mistake(
            "a name contains an invisible character, such as a no-break space", "type it again"
        )
    else:
        name = bare.replace("\\\\", "\\")
    if any(category(character) == "Cc" for character in name):
        raise Mistake("a name contains a control character", "remove it")
    return normalize("NFC", name)
