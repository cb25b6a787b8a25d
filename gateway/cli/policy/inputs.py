"""What a review is about: the policy, the gateway around it, and the facts of a request."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.config.policy import load_source
from gateway.paths import Segments
from gateway.policy import Caller, Context, FileFacts, Policy
from gateway.policy.embedded_tests import matching_hashes, parse_group, parse_ip, parse_user
from gateway.policy.language.conditions import parse_method
from gateway.policy.language.subjects import ANONYMOUS
from gateway.policy.language.times import parse_instant
from gateway.problems import InvalidFile, Mistake

if TYPE_CHECKING:
    from gateway.config.settings import Settings
    from gateway.store.runtime_rules import RuleSet


@dataclass(frozen=True)
class Site:
    """What a configuration adds to a policy. Without one, nothing is known."""

    policy_file: Path | None = None
    users: tuple[Caller, ...] = ()
    outside_groups: bool = True
    runtime_rules: "RuleSet | None" = None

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
        from gateway.sharing.stored import with_stored_rules

        return with_stored_rules(source.policy, self.runtime_rules)


def read_site(config: Path | None) -> Site:
    if config is None:
        return Site()
    from gateway.config.settings import load_settings
    from gateway.identity.sources import SourceLoader

    settings = load_settings(config)
    auth = settings.auth
    accounts = SourceLoader(auth).load().htpasswd
    users = tuple(map(Caller, sorted(accounts.names if accounts else ())))
    outside = bool(auth.ldap or auth.prefixes)
    return Site(settings.policy, users, outside, asyncio.run(_runtime_rules(settings)))


async def _runtime_rules(settings: "Settings") -> "RuleSet | None":
    from gateway.store.connect import open_store

    if settings.redis is None and not settings.state_dir.exists():
        return None  # It has never run.
    async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
        if not store.durable.informed:
            hint = "give --policy FILE, and no --config, to go on without them"
            raise Mistake(f"the runtime rules cannot be read: {store.problem}", hint)
        if store.state != "up":
            click.echo(f"warning: using the last known runtime rules: {store.problem}", err=True)
        return store.rules.snapshot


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


def read_caller(user: str, groups: tuple[str, ...]) -> Caller:
    name = None if user == "-" else parse_user(user)
    if user.lower() == ANONYMOUS:
        click.echo(f"warning: {user} is taken for an account; write - for no login", err=True)
    if name == "":
        raise Mistake("the user's name is empty", "write - for an anonymous caller")
    if groups and name is None:
        raise Mistake("an anonymous caller has no groups", "name a user")
    return Caller(name, frozenset(map(parse_group, groups)))


def read_time(text: str | None, policy: Policy) -> float:
    return time.time() if text is None else parse_instant(text, policy.options.timezone or UTC)


def read_context(facts: Mapping[str, Any], policy: Policy, path: Segments | None) -> Context:
    """Whatever is not given stays None."""
    return Context(
        None if facts["time"] is None else read_time(facts["time"], policy),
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
