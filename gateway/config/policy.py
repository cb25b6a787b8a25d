"""Loading a policy from a file or a folder, and the group file that adds to it."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

from gateway.config.document import Document, parse_document
from gateway.config.misplaced import take_stray_rules, with_place
from gateway.config.policy_schema import policy_schema
from gateway.config.text import MAX_SIZE, read_text
from gateway.policy import Policy
from gateway.policy.language.group_file import NO_GROUPS, GroupFile, parse_groups
from gateway.policy.loader import PolicySource, read_policy
from gateway.problems import InvalidFile, Problem

if TYPE_CHECKING:
    from gateway.config.settings import Settings

__all__ = [
    "load_groups",
    "load_policy",
    "load_site_policy",
    "load_source",
    "policy_files",
    "policy_schema",
]


def load_groups(path: Path | None) -> GroupFile:
    """`path` is `auth.htgroup`. Raises InvalidFile."""
    return NO_GROUPS if path is None else parse_groups(read_text(path), str(path))


def load_policy(
    path: Path, groups: GroupFile = NO_GROUPS, warn: Callable[[Problem], None] = lambda _: None
) -> Policy:
    """Raises InvalidFile if the policy has a mistake, or if one of its own tests fails."""
    source = load_source(path, groups)
    for warning in source.warnings:
        warn(warning)
    if failures := source.failures():
        hint = "fix the rules or the test; `davgate policy explain` shows which rule decides"
        raise InvalidFile(
            Problem(each.file, each.line, f"a test fails: {each.message}", hint)
            for each in failures
        )
    return source.policy


def load_site_policy(settings: "Settings") -> Policy:
    """With the configured group file, as a gateway would load it. Raises InvalidFile."""
    return load_policy(settings.policy, load_groups(settings.auth.htgroup))


def load_source(path: Path, groups: GroupFile = NO_GROUPS) -> PolicySource:
    """The policy and its tests, which are not run. Raises InvalidFile."""
    texts, problems = _read(path)
    documents: list[Document] = []
    for file, text in texts.items():
        try:
            documents.append(parse_document(text, str(file)))
        except InvalidFile as invalid:
            problems += invalid.problems
    # With a file unread, the others would be blamed for each role that it defines.
    complete = not problems
    problems += [problem for document in documents for problem in document.problems]
    problems += [found for each in documents for found in take_stray_rules(each.data, each.file)]
    if complete:
        content = ascii([(file.name, text) for file, text in texts.items()])
        if groups is not NO_GROUPS:  # Decisions are cached under the revision.
            content += ascii((groups.lines, groups.missed))
        try:
            source = read_policy(documents, sha256(content.encode()).hexdigest()[:16], groups)
        except InvalidFile as invalid:
            schema = policy_schema()
            problems += [with_place(problem, schema) for problem in invalid.problems]
    if problems:
        raise InvalidFile(problems)
    return source


def policy_files(path: Path) -> list[Path]:
    """`path`, or the YAML files directly in it. Hidden ones are editors' and Kubernetes' own."""
    if not path.is_dir():
        return [path]
    try:
        files = [each for each in path.iterdir() if each.suffix.lower() in (".yaml", ".yml")]
    except OSError as error:
        problem = Problem(
            str(path), 0, f"cannot be read: {error.strerror}", "check its permissions"
        )
        raise InvalidFile([problem]) from None
    return sorted(file for file in files if not file.name.startswith("."))


def _read(path: Path) -> tuple[dict[Path, str], list[Problem]]:
    texts: dict[Path, str] = {}
    problems: list[Problem] = []
    size = 0
    for file in policy_files(path):
        try:
            texts[file] = read_text(file)
        except InvalidFile as invalid:
            problems += invalid.problems
        size += len(texts.get(file, ""))
        if size > MAX_SIZE:
            message = f"holds more than the limit of {MAX_SIZE:,} bytes"
            raise InvalidFile([Problem(str(path), 0, message, "keep only the policy in it")])
    if not texts and not problems:
        problems.append(Problem(str(path), 0, "contains no .yaml or .yml file", "check the path"))
    return texts, problems
