import os
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import click

from gateway.cli.options import config_option, json_option
from gateway.cli.policy import inputs, replaying, reports
from gateway.cli.policy.output import say, write_json
from gateway.config.policy import load_source
from gateway.dates import write_instant
from gateway.paths import Segments, show
from gateway.policy import NO_FACTS, Policy, review
from gateway.policy.decision import MARKS
from gateway.policy.embedded_tests import parse_plain_path
from gateway.problems import Mistake

F = TypeVar("F", bound=Callable[..., Any])

_FILE = click.Path(path_type=Path)


def _together(*options: Callable[[F], F]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return apply


_site_option = click.option(
    "--config",
    "-c",
    type=_FILE,
    help="Add this configuration's accounts, groups and runtime rules.",
)
_policy_options = _together(
    click.option(
        "--policy", "-p", "file", type=_FILE, help="A policy.  [default: that of davgate.yaml]"
    ),
    _site_option,
)
_request_options = _together(
    click.option("--ip", help="The client's address."),
    click.option("--time", help="Like 30d (ahead), 2030-02-28 or 2030-02-28T23:59+01:00."),
    click.option("--method", help="The HTTP method."),
    click.option("--protocol", type=click.Choice(["http", "https"], case_sensitive=False)),
    click.option("--user-agent", help="The User-Agent header."),
)
_file_options = _together(
    click.option("--owner", help="The owner of the file at PATH."),
    click.option(
        "--visibility",
        type=click.Choice(MARKS, case_sensitive=False),
        help="The visibility setting of the file at PATH.",
    ),
)
_group_option = _together(
    click.option(
        "--group",
        "-g",
        "groups",
        multiple=True,
        help="A group from the login source. Repeatable.",
    ),
    click.option(
        "--unknown-groups",
        is_flag=True,
        help="Treat the user's groups as unknown, as when a token has no groups claim.",
    ),
)
_csv_option = click.option("--csv", "as_csv", is_flag=True, help="Print CSV, for a spreadsheet.")


def _usual_config() -> Path:
    return Path(os.environ.get("DAVGATE_CONFIG") or "davgate.yaml")


def _open(
    file: Path | None, config: Path | None, about: Segments | None = None
) -> tuple[Policy, inputs.Site]:
    if file is None and config is None:
        config = _usual_config()
        if not config.exists():
            raise Mistake(f"there is no {config}", "give --policy FILE, or --config FILE")
    site = inputs.read_site(config, about)
    return site.load(file), site


def _one_format(as_json: bool, as_csv: bool) -> None:
    if as_json and as_csv:
        raise click.UsageError("Give --json or --csv, not both.")


@click.group("policy")
def command() -> None:
    """Test, explain, review and compare policies. No gateway needs to be running."""


@command.command()
@click.argument("policy", type=_FILE, required=False)
@config_option
@json_option
def test(policy: Path | None, config: Path, as_json: bool) -> None:
    """Run the tests of POLICY, or of the configured one.

    Exits 0 if all pass, 1 if one fails, and 2 if the policy is invalid.
    """
    policy = policy or inputs.configured_policy(config)
    source = load_source(policy, inputs.configured_groups(config))
    inputs.warn_of(source)
    failures = source.failures()
    if as_json:
        write_json({"tests": len(source.tests), "failures": failures})
    else:
        reports.tests(str(policy), len(source.tests), failures)
    raise SystemExit(1 if failures else 0)


@command.command()
@click.argument("user")
@click.argument("path")
@_policy_options
@_group_option
@_request_options
@click.option("--password", help="The folder password that the caller gives.")
@_file_options
@json_option
def explain(
    user: str,
    path: str,
    file: Path | None,
    config: Path | None,
    groups: tuple[str, ...],
    unknown_groups: bool,
    as_json: bool,
    **facts: Any,
) -> None:
    """Show how each permission of USER at PATH is decided. Write - for an anonymous caller.

    The time is now unless given. Any other condition is false unless you give its value.
    """
    given, place = inputs.read_caller(user, groups, unknown_groups), parse_plain_path(path)
    policy, site = _open(file, config, place)
    context = inputs.read_context(facts, policy, place)
    caller, barred, expires = site.meant(given, policy, context.time)
    at = time.time() if context.time is None else context.time
    (policy, expired), about = site.as_of(policy, at), inputs.read_file(facts) or NO_FACTS
    found = review.explain(policy, caller, place, context._replace(time=at), about, barred, expired)
    ends = None if expires is None else write_instant(expires)
    if as_json:
        write_json(asdict(found) | {"account_expires": ends})
    else:
        reports.explanation(found)
        if ends:
            say("", f"The account's expiry is {ends}. From then on, every request is refused.")


@command.command("who-can")
@click.argument("path")
@_policy_options
@_request_options
@_file_options
@json_option
@_csv_option
def who_can(
    path: str, file: Path | None, config: Path | None, as_json: bool, as_csv: bool, **facts: Any
) -> None:
    """List everyone who has a permission at PATH.

    A permission is listed under "sometimes" if it depends on a value that you did not give.
    """
    _one_format(as_json, as_csv)
    place = parse_plain_path(path)
    policy, site = _open(file, config)
    context, about = inputs.read_context(facts, policy, place), inputs.read_file(facts)
    accounts = site.accounts(review.candidates(policy, place), context.time)
    found = review.who_can(
        policy, place, now=time.time(), context=context, file=about, accounts=accounts
    )
    found = [holder for holder in found if site.outside_groups or holder.kind != "group"]
    if as_json:
        write_json(found)
    else:
        reports.holders(show(place), found, as_csv)


@command.command("what-can")
@click.argument("user")
@_policy_options
@_group_option
@_request_options
@json_option
@_csv_option
def what_can(
    user: str,
    file: Path | None,
    config: Path | None,
    groups: tuple[str, ...],
    unknown_groups: bool,
    as_json: bool,
    as_csv: bool,
    **facts: Any,
) -> None:
    """Show what USER may do, as a tree. Write - for an anonymous caller.

    Each line applies to its path and everything below it, unless a deeper line says otherwise.
    """
    _one_format(as_json, as_csv)
    given = inputs.read_caller(user, groups, unknown_groups)
    policy, site = _open(file, config)
    context = inputs.read_context(facts, policy, None)
    caller, barred, _ = site.meant(given, policy, context.time)
    found = [] if barred else review.what_can(policy, caller, now=time.time(), context=context)
    if as_json:
        write_json(found)
    else:
        reports.branches(caller.name or "anonymous", found, as_csv)


@command.command()
@click.argument("old", type=_FILE)
@click.argument("new", type=_FILE)
@_site_option
@click.option("--since", help="Compare requests from this time on.  [default: now]")
@click.option(
    "--strict", is_flag=True, help="Also exit 1 if a part of the policies could not be compared."
)
@json_option
def diff(
    old: Path, new: Path, config: Path | None, since: str | None, strict: bool, as_json: bool
) -> None:
    """Show who gains and who loses which permission, from OLD to NEW.

    Exits 1 if anyone gains, 2 if a policy is invalid, and otherwise 0.
    """
    site = inputs.read_site(config)
    before, after = site.load(old), site.load(new)
    now = inputs.read_since(since, after)
    found = review.diff(
        before, after, now=now, users=site.users, outside_groups=site.outside_groups
    )
    if as_json:
        write_json(found)
    else:
        reports.differences(found)
    raise SystemExit(1 if found.gains or (strict and found.undecided) else 0)


@command.command()
@click.argument("audit_log", type=click.Path(path_type=Path, allow_dash=True))
@click.argument("policy", type=_FILE)
@_site_option
@click.option(
    "--limit", "-n", type=click.IntRange(0), default=20, show_default=True, help="Requests to list."
)
@click.option("--json", "as_json", is_flag=True, help="Print each difference as a line of JSON.")
def replay(audit_log: Path, policy: Path, config: Path | None, limit: int, as_json: bool) -> None:
    """Show which requests in AUDIT_LOG would end differently under POLICY.

    The log may be compressed with gzip; - is standard input. Exits 1 if a request would, 2 if the
    log or the policy cannot be read, and otherwise 0.
    """
    site = inputs.read_site(config)
    if config is None:  # a record holds only the groups that its login told
        site = inputs.Site(groups=inputs.configured_groups(_usual_config()))
    totals = replaying.run(audit_log, site.load(policy), limit, as_json)
    raise SystemExit(1 if totals["allow"] or totals["deny"] else 0)
