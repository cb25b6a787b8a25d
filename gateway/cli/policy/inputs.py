"""What a review is about: the policy, the gateway around it, and the facts of a request."""

import asyncio
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click
from pydantic import ConfigDict, ValidationError

from gateway.cli import dates, names
from gateway.cli.output import warn
from gateway.config.document import load_document
from gateway.config.fields import FilePath, Section
from gateway.config.policy import load_groups, load_source
from gateway.paths import Segments
from gateway.policy import Caller, Context, Doubt, FileFacts, Policy, Rule
from gateway.policy.embedded_tests import matching_hashes, parse_group, parse_ip, parse_user
from gateway.policy.language.conditions import parse_method
from gateway.policy.language.group_file import NO_GROUPS, GroupFile
from gateway.policy.language.subjects import ANONYMOUS
from gateway.policy.lint.names import names_in_use
from gateway.policy.loader import PolicySource
from gateway.problems import InvalidFile, Mistake
from gateway.refusals import Reason

if TYPE_CHECKING:
    from gateway.config.settings import Settings
    from gateway.identity.inquiry import Finding
    from gateway.store.rule_records import RuleRecord, RuleTable


class Meant(NamedTuple):
    caller: Caller
    barred: Reason | None = None  # why they cannot log in
    expires: int | None = None


@dataclass(frozen=True)
class Site:
    """What a configuration adds to a policy. Without one, nothing is known."""

    policy_file: Path | None = None
    users: tuple[Caller, ...] = ()
    outside_groups: bool = True
    runtime_rules: "RuleTable | None" = None
    settings: "Settings | None" = None
    groups: GroupFile = NO_GROUPS
    records: "Sequence[RuleRecord]" = ()  # near the path that is asked about, the expired too

    def load(self, path: Path | None) -> Policy:
        """A policy whose own tests fail is loaded too: that is when it needs explaining."""
        path = path or self.policy_file
        if path is None:
            raise Mistake("no policy was named", "give --policy FILE, or --config FILE")
        source = load_source(path, self.groups)
        warn_of(source)
        if source.failures():
            click.echo(f"warning: {path} fails its own tests, so no gateway would use it", err=True)
        if self.runtime_rules is None:
            return source.policy
        from gateway.sharing.in_force import with_stored_rules

        return with_stored_rules(source.policy, self.runtime_rules, time.time())

    def as_of(self, policy: Policy, at: float) -> tuple[Policy, dict[Rule, float]]:
        """`policy` with the runtime rules of that time, and those that had expired by then."""
        if not self.records:
            return policy, {}
        from gateway.sharing.as_of import rules_as_of

        return rules_as_of(policy, self.records, at)

    def meant(self, given: Caller, policy: Policy, at: float | None) -> Meant:
        """Whom the sources take `given` for, at that time or else now."""
        warn(*(names.doubt_about_group(group, policy) for group in sorted(given.groups)))
        if given.name is None:
            return Meant(given)
        if self.settings is None:
            warn(names.doubt_about_user(given.name, policy))
            return Meant(given)
        found, hint = asyncio.run(_look_up(self.settings, given.name, policy, at))
        caller = found.identity.caller
        doubt = caller.doubt
        if found.state == "unavailable":
            going_on = "the groups that were given" if given.groups else "unknown groups"
            doubt = doubt._replace(unknown_groups="") if given.groups else doubt
            warn(f"going on with {going_on}: {found.why}")
        elif found.why:
            warn(names.with_hint(found.why, hint))
        doubt = doubt._replace(unknown_groups=doubt.unknown_groups or given.doubt.unknown_groups)
        caller = Caller(caller.name, caller.groups | given.groups, doubt)
        return Meant(caller, found.barred, found.expires)

    def accounts(self, named: Iterable[str], at: float | None) -> dict[str, Caller | None]:
        """For `review.who_can`."""
        findings = self._inquire({*named, *(user.name or "" for user in self.users)}, at)
        if not findings:
            return {}
        from gateway.identity.inquiry import reviewed

        if down := next((f for f in findings.values() if f.state == "unavailable"), None):
            warn(f"some users are shown without their groups: {down.why}")
        return reviewed(findings)

    def _inquire(self, named: Iterable[str], at: float | None) -> "dict[str, Finding]":
        if self.settings is None:
            return {}
        from gateway.identity.inquiry import inquire_all
        from gateway.identity.management.accounts import open_users

        async def ask(settings: "Settings") -> "dict[str, Finding]":
            async with open_users(settings) as users:
                return await inquire_all(users, named, at)

        return asyncio.run(ask(self.settings))


def warn_of(source: PolicySource) -> None:
    warn(*(f"{each.file}:{each.line}: {each.message}; {each.hint}" for each in source.warnings))


async def _look_up(
    settings: "Settings", name: str, policy: Policy, at: float | None
) -> "tuple[Finding, str]":
    from gateway.identity.inquiry import inquire
    from gateway.identity.management.accounts import open_users
    from gateway.identity.management.suggestions import resembling_user

    async with open_users(settings) as users:
        found = await inquire(users, name, at)
        return found, await resembling_user(users, found, names_in_use(policy).users)


def read_site(config: Path | None, about: Segments | None = None) -> Site:
    if config is None:
        return Site()
    from gateway.config.settings import load_settings
    from gateway.identity.htpasswd.source import Htpasswd

    settings = load_settings(config)
    auth = settings.auth
    file = Htpasswd(auth.htpasswd) if auth.htpasswd else None
    users = tuple(
        Caller(name, doubt=Doubt(exact_name=len(file.spellings(name)) > 1))
        for name in sorted(file.names if file else ())
        if file
    )
    outside = bool(auth.ldap or auth.prefixes)
    rules, records = asyncio.run(_runtime_rules(settings, about))
    groups = load_groups(auth.htgroup)
    return Site(settings.policy, users, outside, rules, settings, groups, records)


async def _runtime_rules(
    settings: "Settings", about: Segments | None
) -> "tuple[RuleTable | None, list[RuleRecord]]":
    from gateway.store.connect import open_store

    if settings.redis is None and not settings.state_dir.exists():
        return None, []  # It has never run.
    async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
        if not store.durable.informed:
            hint = "give --policy FILE, and no --config, to go on without them"
            raise Mistake(f"the runtime rules cannot be read: {store.problem}", hint)
        if store.state != "up":
            click.echo(f"warning: using the last known runtime rules: {store.problem}", err=True)
        return store.rules.table, [] if about is None else await store.rules.with_expired(about)


def configured_policy(config: Path) -> Path:
    from gateway.config.settings import load_settings

    try:
        return load_settings(config).policy
    except InvalidFile:
        if not config.exists():
            raise Mistake(
                f"there is no {config}", "name the policy: davgate policy test FILE"
            ) from None
        raise


class _GroupSetting(Section):
    model_config = ConfigDict(extra="ignore")
    htgroup: FilePath | None = None


class _AuthSetting(Section):
    model_config = ConfigDict(extra="ignore")
    auth: _GroupSetting = _GroupSetting()


def configured_groups(config: Path) -> GroupFile:
    """Nothing else of the configuration need be sound, or there: this may run far from a site."""
    try:
        data, context = load_document(config).data, {"folder": config.parent}
        path = _AuthSetting.model_validate(data, context=context).auth.htgroup
    except (InvalidFile, ValidationError):
        return NO_GROUPS
    return load_groups(path)


def read_caller(user: str, groups: tuple[str, ...], unknown: bool) -> Caller:
    name = None if user == "-" else parse_user(user)
    if user.lower() == ANONYMOUS:
        click.echo(f"warning: {user} is treated as a user name; write - for no login", err=True)
    if name == "":
        raise Mistake("the user's name is empty", "write - for an anonymous caller")
    if (groups or unknown) and name is None:
        raise Mistake("an anonymous caller has no groups", "name a user")
    doubt = Doubt(unknown_groups="--unknown-groups says so" if unknown else "")
    return Caller(name, frozenset(map(parse_group, groups)), doubt)


def read_time(text: str | None, policy: Policy) -> float | None:
    if text is None:
        return None
    moment = dates.ahead(text, policy.options.timezone)
    dates.echo_understood("--time", text, moment)
    return moment


def read_since(text: str | None, policy: Policy) -> float:
    if text is None:
        return time.time()
    moment = dates.ago(text, policy.options.timezone)
    dates.echo_understood("--since", text, moment)
    return moment


def read_context(facts: Mapping[str, Any], policy: Policy, path: Segments | None) -> Context:
    """Whatever is not given stays None."""
    return Context(
        read_time(facts["time"], policy),
        None if facts["ip"] is None else parse_ip(facts["ip"]),
        None if facts["method"] is None else parse_method(facts["method"]),
        facts["protocol"],
        facts["user_agent"],
        matching_hashes(policy, path, facts.get("password")),
    )


def read_file(facts: Mapping[str, Any]) -> FileFacts | None:
    if facts["owner"] is None and facts["visibility"] is None:
        return None
    return FileFacts(facts["owner"] and parse_user(facts["owner"]), facts["visibility"] or "unset")
