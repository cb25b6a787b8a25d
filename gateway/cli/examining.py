"""The part of `davgate doctor` that is about the store, the identity sources and one user."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from textwrap import fill

from gateway.cli.output import warn
from gateway.config.policy import load_groups, load_source
from gateway.config.settings import Settings
from gateway.dates import write_instant
from gateway.identity.inquiry import Finding, inquire
from gateway.identity.last_logins import latest
from gateway.identity.management import accounts
from gateway.identity.management.examination import examine_sources
from gateway.identity.management.suggestions import resembling_user
from gateway.identity.report import SourceReport
from gateway.policy import Policy, review
from gateway.policy.lint.names import NamesInUse, names_in_use
from gateway.problems import InvalidFile
from gateway.sharing.in_force import with_stored_rules
from gateway.store.accounts import LastLogin
from gateway.store.examination import StoreReport
from gateway.store.runtime_rules import saved_rules


@dataclass(frozen=True, slots=True)
class ReportedGroup:
    name: str
    source: str  # an identity source, "htgroup" or "policy"
    origin: str
    grants: bool  # if not, only denies and forbids count it
    note: str = ""


@dataclass(frozen=True, slots=True)
class UserReport:
    typed: str
    name: str | None
    source: str | None
    origin: str | None  # of the name
    state: str
    why: str | None
    aliases: list[str]
    groups: list[ReportedGroup]
    unknown_groups: str | None
    expires: str | None
    hint: str | None  # if the name may be misspelt


def _policy(settings: Settings) -> Policy | None:
    try:
        return load_source(settings.policy, load_groups(settings.auth.htgroup)).policy
    except InvalidFile as invalid:
        file = invalid.problems[0].file
        warn(
            f"going on without the policy and its groups, as {file} is faulty; see `davgate check`"
        )
        return None


def names_of(settings: Settings, policy: Policy) -> NamesInUse:
    """With those of the runtime rules. Why they cannot be read is for the store's part to tell."""
    with suppress(InvalidFile):
        policy = with_stored_rules(policy, saved_rules(settings.state_dir), time.time())
    return names_in_use(policy)


async def sources(settings: Settings) -> list[SourceReport]:
    policy = _policy(settings)
    names = names_of(settings, policy) if policy else NamesInUse()
    reports = await examine_sources(settings.auth, names)
    for report in reports:
        if report.source == "proxy":
            report.details["believed from"] = ", ".join(map(str, settings.trusted_proxies))
    return reports


async def user(settings: Settings, typed: str) -> UserReport:
    async with accounts.open_users(settings) as users:
        found = await inquire(users, typed)
        hint = await resembling_user(users, found)
    identity = found.identity
    last = latest(login for login in found.logins if login.name == identity.name)
    groups = list(_groups(found))
    if policy := _policy(settings):
        for each in review.explain(policy, identity.caller, ()).memberships:
            kind, _, name = each.subject.partition(":")
            if kind == "group" and each.sure and name not in {g.name for g in groups if g.grants}:
                filed = (name, identity.name) in policy.principals.filed
                place = ("htgroup", str(settings.auth.htgroup)) if filed else ("policy", each.how)
                groups.append(ReportedGroup(name, *place, True))
    origins = {
        "ldap": found.listing.person.dn if found.listing else None,
        "htpasswd": str(settings.auth.htpasswd),
    }
    return UserReport(
        typed,
        identity.name,
        found.source,
        origins.get(found.source or "") or (_last_login(last) if last else None),
        found.state,
        found.why or None,
        sorted(identity.doubt.aliases),
        sorted(groups, key=lambda group: (not group.grants, group.name.casefold())),
        identity.doubt.unknown_groups or None,
        None if found.expires is None else write_instant(found.expires),
        hint or None,
    )


def _groups(found: Finding) -> Iterator[ReportedGroup]:
    for group in found.listing.groups if found.listing else ():
        yield ReportedGroup(
            group.name, "ldap", f"{group.how}, {group.dn}", not group.flaw, group.flaw
        )
    identity = found.identity
    for login in found.logins:
        for name in (login.groups | login.doubtful) & (identity.groups | identity.doubt.groups):
            grants = name in identity.groups
            note = "" if grants else "the last login did not confirm it"
            spelling = "" if login.name == identity.name else f", as {login.name}"
            yield ReportedGroup(name, login.source, _last_login(login) + spelling, grants, note)


def _last_login(last: LastLogin) -> str:
    return time.strftime("the login of %Y-%m-%d %H:%M UTC", time.gmtime(last.seen or last.last))


def user_lines(report: UserReport) -> list[str]:
    facts = {
        "name": report.name,
        "source": report.source and f"{report.source}, {report.origin}",
        "state": f"{report.state}: {report.why}" if report.why else report.state,
        "hint": report.hint,
        "expires": report.expires,
        "also known as": ", ".join(report.aliases),
    }
    lines = [report.typed, *(f"  {key:<14} {value}" for key, value in facts.items() if value)]
    for grants, title in (
        (True, "Groups"),
        (False, "Groups that count only for deny and forbid rules"),
    ):
        groups = [group for group in report.groups if group.grants is grants]
        width = min(32, max((len(group.name) for group in groups), default=0))
        lines += [f"  {title}:"] if groups else []
        for group in groups:
            note = f" ({group.note})" if group.note else ""
            lines.append(f"    {group.name:<{width}}  {group.source}: {group.origin}{note}")
    if report.unknown_groups and report.state == "active":
        lines.append(
            f"  Every group deny applies, as the groups are unknown: {report.unknown_groups}"
        )
    elif not report.groups and report.state == "active":
        lines.append("  In no group.")
    return lines


def lines(title: str, report: SourceReport | StoreReport) -> list[str]:
    width = max((10, *map(len, report.details)))
    found = [f"{title} -> {report.where}"]
    found += [f"  cannot be used: {report.error}"] if report.error else []
    found += [f"  {key:<{width}} {value}" for key, value in report.details.items()]
    return found + noted("Found", report.warnings)


def noted(title: str, texts: list[str]) -> list[str]:
    found = [f"  {title}:"] if texts else []
    for text in texts:
        wrapped = fill(
            text,
            96,
            initial_indent="    - ",
            subsequent_indent="      ",
            break_long_words=False,
            break_on_hyphens=False,
        )
        found += wrapped.split("\n")
    return found
