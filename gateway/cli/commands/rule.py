import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from gateway.cli import dates
from gateway.cli.options import config_option, json_option
from gateway.cli.output import echo_result, warn
from gateway.cli.tables import echo_table
from gateway.problems import Mistake

if TYPE_CHECKING:
    from gateway.config.settings import Settings
    from gateway.policy import Policy
    from gateway.sharing import RuleBook

T = TypeVar("T")

_COLUMNS = ("id", "author", "created", "expires")
_EFFECTS = ("allow", "deny", "forbid")


@click.group("rule")
def command() -> None:
    """Manage runtime rules, which are kept in Redis and need no reload."""


@command.command()
@click.option("--path", required=True, help="A path or a pattern, as in the policy.")
@click.option("--who", required=True, multiple=True, help="Like ana or group:staff. Repeatable.")
@click.option(
    "--allow", multiple=True, metavar="PERMISSIONS", help="Repeat it, or separate them with commas."
)
@click.option("--deny", multiple=True, metavar="PERMISSIONS", help="In place of --allow.")
@click.option("--forbid", multiple=True, metavar="PERMISSIONS", help="In place of --allow.")
@click.option(
    "--except",
    "except_",
    multiple=True,
    metavar="WHO",
    help="A user or group that the rule does not apply to.",
)
@click.option("--depth", metavar="N", help="0 is the path itself, and 1 adds its children.")
@click.option("--when", multiple=True, metavar="KEY=VALUE", help="Like ip=10.0.0.0/8. Repeatable.")
@click.option(
    "--unless",
    multiple=True,
    metavar="KEY=VALUE",
    help="A condition under which the rule does not apply.",
)
@click.option("--expires", metavar="TIME", help=f"{dates.EXPIRY_HELP}  [default: never]")
@click.option("--id", "id_", help="A name for the rule.  [default: a random one]")
@config_option
@json_option
def add(config: Path, as_json: bool, expires: str | None, **parts: Any) -> None:
    """Add a rule. It is in force on every gateway within 2 seconds."""
    from gateway.cli.names import doubtful_subjects
    from gateway.policy.language.subjects import parse_subject
    from gateway.sharing import describe

    if sum(bool(parts[effect]) for effect in _EFFECTS) != 1:
        raise click.UsageError("Give exactly one of --allow, --deny and --forbid.")
    for effect in _EFFECTS:
        parts[effect] = tuple(word.strip() for words in parts[effect] for word in words.split(","))
    for clause in ("when", "unless"):
        parts[clause] = _clause(parts[clause])
    body = {
        key.rstrip("_"): _plain(value)
        for key, value in parts.items()
        if value not in (None, (), {})
    }
    ends = None if expires is None else dates.expiry(expires)

    async def added(book: "RuleBook", settings: "Settings", policy: "Policy") -> dict[str, Any]:
        rule = await book.add(body, ends)
        subjects = map(parse_subject, (*parts["who"], *parts["except_"]))
        warn(*await doubtful_subjects(settings, policy, subjects))
        return describe(rule)

    rule = _with_book(config, "rule_add", added)
    until = f", until {rule['expires']}" if rule["expires"] else ""
    echo_result(as_json, rule, f"Added {rule['id']}: {rule['text']}{until}")


@command.command("list")
@click.option("--path", default="/", help="Only the rules at and below this folder.")
@click.option(
    "--stale",
    is_flag=True,
    help="Only the rules that their authors would no longer be allowed to add.",
)
@config_option
@json_option
def list_(path: str, stale: bool, config: Path, as_json: bool) -> None:
    """List the runtime rules, oldest first."""
    from gateway.identity.inquiry import inquire_all
    from gateway.identity.management.accounts import open_users
    from gateway.paths import parse_path

    try:
        folder = parse_path(path)
    except ValueError as error:
        raise Mistake(str(error)) from None

    async def listed(book: "RuleBook", settings: "Settings", _: "Policy") -> list[dict[str, Any]]:
        rules = await book.rules(folder)
        if not stale:
            return rules
        async with open_users(settings) as users:
            rules = await book.with_staleness(rules, partial(inquire_all, users))
        return [rule for rule in rules if "stale" in rule]

    rules = _with_book(config, "rule_list", listed)
    if as_json:
        click.echo(dumps(rules, indent=2))
        return
    rows = [
        [*(rule[name] or "never" for name in _COLUMNS), _rule_and_remark(rule)] for rule in rules
    ]
    echo_table([[*map(str.upper, _COLUMNS), "RULE"], *rows])


def _rule_and_remark(rule: dict[str, Any]) -> str:
    remark = rule.get("stale") or rule.get("problem")
    return f"{rule['text']}  ({remark})" if remark else rule["text"]


@command.command()
@click.argument("rule_id", metavar="ID")
@config_option
@json_option
def remove(rule_id: str, config: Path, as_json: bool) -> None:
    """Remove a runtime rule."""
    from gateway.sharing import describe

    rule = describe(_with_book(config, "rule_remove", lambda book, *_: book.remove(rule_id)))
    echo_result(as_json, rule, f"Removed {rule['id']}: {rule['text']}")


def _clause(conditions: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    clause: dict[str, tuple[str, ...]] = {}
    for condition in conditions:
        key, equals, value = condition.partition("=")
        if not equals:
            raise Mistake(f"{condition!r} is not a condition", "write it like ip=10.0.0.0/8")
        clause[key] = (*clause.get(key, ()), value)
    return clause


def _plain(value: object) -> object:
    """As one would write it in the policy."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return value[0] if len(value) == 1 else list(value)
    return value


def _with_book(
    config: Path, action: str, job: Callable[["RuleBook", "Settings", "Policy"], Awaitable[T]]
) -> T:
    from gateway.config.policy import load_site_policy
    from gateway.config.settings import load_settings
    from gateway.sharing import OPERATOR, ActivePolicies, RuleBook
    from gateway.store.connect import open_store
    from gateway.telemetry.audit import operator, record_change

    settings = load_settings(config)
    policy = load_site_policy(settings)

    def audit(change: dict[str, Any]) -> None:
        record_change(settings.audit_log, action, change)

    async def run() -> T:
        async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
            store.durable.require()
            book = RuleBook(store, ActivePolicies(store, policy), OPERATOR, operator(), audit)
            return await job(book, settings, policy)

    return asyncio.run(run())
