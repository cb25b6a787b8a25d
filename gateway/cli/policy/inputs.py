"""What a review is about: the policy, the gateway around it, and the facts of a request."""

import asyncio
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.cli import dates
from gateway.config.policy import load_source
from gateway.paths import Segments
from gateway.policy import Caller, Context, Doubt, FileFacts, Policy
from gateway.policy.embedded_tests import matching_hashes, parse_group, parse_ip, parse_user
from gateway.policy.language.conditions import parse_method
from gateway.policy.language.subjects import ANONYMOUS
from gateway.problems import InvalidFile, Mistake, printable
from gateway.refusals import Reason

if TYPE_CHECKING:
    from gateway.config.settings import Settings
    from gateway.identity.inquiry import Finding
    from gateway.store.rule_records import RuleTable


@dataclass(frozen=True)
class Site:
    """What a configuration adds to a policy. Without one, nothing is known."""

    policy_file: Path | None = None
    users: tuple[Caller, ...] = ()
    outside_groups: bool = True
    runtime_rules: "RuleTable | None" = None
    settings: "Settings | None" = None

    def load(self, path: Path | None) -> Policy:
        """A policy whose own tests fail is loaded too: that is when it needs explaining."""
        path = path or self.policy_file
        if path is None:
            raise Mistake("no policy was named", "give --policy FILE, or --config FILE")
        source = load_source(path)
        if source.failures():
            click.echo(f"warning: {path} fails its own tests, so no gateway would use it", err=True)
        if self.runtime_rules is None:
            return source.policy
        from gateway.sharing.in_force import with_stored_rules

        return with_stored_rules(source.policy, self.runtime_rules, time.time())

    def meant(self, given: Caller) -> tuple[Caller, Reason | None]:
        """Whom the sources take `given` for, and why that user cannot log in, if they cannot."""
        found = self._inquire([given.name]).get(given.name) if given.name else None
        if found is None:
            return given, None
        caller = found.identity.caller
        doubt = caller.doubt
        if found.state == "unavailable":
            going_on = "the groups that were given" if given.groups else "unknown groups"
            doubt = doubt._replace(unknown_groups="") if given.groups else doubt
            _warn(f"going on with {going_on}: {found.why}")
        elif found.why:
            _warn(found.why)
        doubt = doubt._replace(unknown_groups=doubt.unknown_groups or given.doubt.unknown_groups)
        return Caller(caller.name, caller.groups | given.groups, doubt), found.barred

    def accounts(self, names: Iterable[str]) -> dict[str, Caller | None]:
        """For `review.who_can`."""
        findings = self._inquire({*names, *(user.name or "" for user in self.users)})
        if not findings:
            return {}
        from gateway.identity.inquiry import reviewed

        if down := next((f for f in findings.values() if f.state == "unavailable"), None):
            _warn(f"some users are shown without their groups: {down.why}")
        return reviewed(findings)

    def _inquire(self, names: Iterable[str]) -> "dict[str, Finding]":
        if self.settings is None:
            return {}
        from gateway.identity.inquiry import inquire_all
        from gateway.identity.management.accounts import open_users

        async def ask(settings: "Settings") -> "dict[str, Finding]":
            async with open_users(settings) as users:
                return await inquire_all(users, names)

        return asyncio.run(ask(self.settings))


def _warn(text: str) -> None:
    click.echo(printable(f"warning: {text}"), err=True)


def read_site(config: Path | None) -> Site:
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
    return Site(settings.policy, users, outside, asyncio.run(_runtime_rules(settings)), settings)


async def _runtime_rules(settings: "Settings") -> "RuleTable | None":
    from gateway.store.connect import open_store

    if settings.redis is None and not settings.state_dir.exists():
        return None  # It has never run.
    async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
        if not store.durable.informed:
            hint = "give --policy FILE, and no --config, to go on without them"
            raise Mistake(f"the runtime rules cannot be read: {store.problem}", hint)
        if store.state != "up":
            click.echo(f"warning: using the last known runtime rules: {store.problem}", err=True)
        return store.rules.table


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


def read_caller(user: str, groups: tuple[str, ...], unknown: bool) -> Caller:
    name = None if user == "-" else parse_user(user)
    if user.lower() == ANONYMOUS:
        click.echo(f"warning: {user} is taken for an account; write - for no login", err=True)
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
