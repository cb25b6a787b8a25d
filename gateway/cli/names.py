"""Warnings about users and groups that may be mistyped. None is an error: a directory or a provider
may know the name, now or later."""

from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from gateway.policy import Policy
from gateway.policy.language.subjects import group_name, names_of
from gateway.policy.lint.names import names_in_use
from gateway.problems import InvalidFile, resembling

if TYPE_CHECKING:
    from gateway.config.settings import Settings
    from gateway.identity.users import Users


async def doubtful_subjects(
    settings: "Settings", policy: Policy, subjects: Iterable[str]
) -> list[str]:
    """For the subjects of a new rule, which `policy` does not hold yet."""
    from gateway.identity.management.accounts import open_users

    subjects, names = set(subjects), names_in_use(policy)
    outside = bool(settings.auth.ldap or settings.auth.prefixes)
    groups = names.defined | (names.granted | names.refused if outside else set())
    doubts = []
    for group in sorted(names_of("group", subjects) - groups):
        otherwise = "it counts only if a login source gives it" if outside else "it has no members"
        doubts.append(f"the group {group!r} is not known; {resembling(group, groups) or otherwise}")
    if typed := sorted(names_of("user", subjects)):
        with suppress(InvalidFile):  # which is for `check` to tell
            async with open_users(settings) as users:
                doubts += [await _doubt_of_source(users, name, groups) for name in typed]
    return doubts


async def _doubt_of_source(users: "Users", name: str, groups: frozenset[str]) -> str:
    from gateway.identity.inquiry import inquire
    from gateway.identity.management.suggestions import resembling_user

    found = await inquire(users, name)
    if found.state == "unavailable":
        return f"the user {name!r} could not be looked up: {found.why}"
    if found.source is None:
        hint = (
            f"did you mean group:{name}?" if name in groups else await resembling_user(users, found)
        )
        return with_hint(f"no source knows the user {name!r}", hint)
    if (own := found.identity.name) != name:
        return f"a grant needs the name as its source spells it; did you mean {own!r}?"
    return found.why if found.barred else ""


def doubt_about_user(name: str, policy: Policy) -> str:
    """With no source to ask, a name that the policy lacks is odd only beside one that it has."""
    named = names_in_use(policy).users
    hint = "" if name in named else resembling(name, named)
    return hint and with_hint(f"the policy does not name the user {name!r}", hint)


def doubt_about_group(group: str, policy: Policy) -> str:
    """For a group that a caller is supposed to be in."""
    names, group = names_in_use(policy), group_name(group)
    named = names.defined | names.granted | names.refused
    if any(f"{group}/".startswith(f"{each}/") for each in named):
        return ""
    hint = resembling(group, named)
    return hint and with_hint(f"the policy does not name the group {group!r}", hint)


def with_hint(message: str, hint: str) -> str:
    return f"{message}; {hint}" if hint else message
