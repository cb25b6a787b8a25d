"""The results of a review, for people."""

from collections.abc import Iterable, Sequence

from gateway.cli.policy.output import Row, count, say, some, table, write_csv
from gateway.policy import permissions
from gateway.policy.embedded_tests import Failure
from gateway.policy.review import (
    Branch,
    CitedRule,
    Diff,
    Explanation,
    Holder,
    Ruling,
    Standing,
    UntimelyRule,
)
from gateway.refusals import Reason

_STANDING = ("ALWAYS", "SOMETIMES", "DEPENDS ON", "RULES")
_STANDING_CSV = (*permissions.BITS, "depends_on", "rules")
_UNRULED: dict[str, str] = {
    Reason.ADMIN: "as an admin",
    Reason.DEFAULT_ALLOW: "by `default: allow`",
    Reason.NO_RULE: "no rule grants it",
    Reason.ACCOUNT_DISABLED: "the account is disabled",
    Reason.ACCOUNT_EXPIRED: "the account has expired",
    Reason.BAD_CREDENTIALS: "the account cannot log in",
}


def tests(file: str, total: int, failures: Sequence[Failure]) -> None:
    for failure in failures:
        name = f"{failure.name}: " if failure.name else ""
        say(f"{failure.file}:{failure.line}: {name}{failure.message}")
    verdict = count(len(failures), "failure") if failures else "all pass"
    say(f"{file}: {count(total, 'test')}, {verdict}" if total else f"{file}: valid, with no tests")


def explanation(found: Explanation) -> None:
    seen = "visible" if found.visible else "hidden"
    way = f", on the way to the grant of {found.way.label}" if found.way else ""
    say(f"{found.user or 'An anonymous caller'} at {found.path}: {seen}{way}", "")
    if found.root is None:
        say("Their root folder cannot be determined, so each of their requests is refused.", "")
    elif found.root != "/":
        reach = f"they see this path as {found.seen_as}" if found.seen_as else "this is outside it"
        say(f"Their root is {found.root}, and {reach}.", "")
    alike: dict[tuple[object, ...], list[Ruling]] = {}
    for ruling in found.rulings:
        alike.setdefault((ruling.reason, ruling.rule, ruling.lost), []).append(ruling)
    for rulings in alike.values():
        first, names = rulings[0], ", ".join(ruling.permission for ruling in rulings)
        say(f"{'allowed' if first.allowed else 'refused'}  {names}")
        say(
            f"  by     {_cited(first.rule)}" if first.rule else f"         {_UNRULED[first.reason]}"
        )
        for loser in first.lost:
            say(f"  over   {_cited(loser.rule)}", f"         ({loser.why})")
    if found.out_of_time:
        say("", "Rules that would apply at another time:")
    for each in found.out_of_time:
        say(f"  {_cited(each.rule)}", f"    ({each.why}; {_turned(each)})")
    if found.memberships:
        say("")
        table(("MEMBER OF", "HOW"), ((each.subject, each.how) for each in found.memberships))
    if others := found.for_others:
        say("", "Rules here for other people:", *(f"  {_cited(rule)}" for rule in others[:10]))
        say(*([f"  and {len(others) - 10:,} more; --json lists all"] if others[10:] else []))


def _turned(untimely: UntimelyRule) -> str:
    verb = "allow" if untimely.would_allow else "refuse"
    names = ", ".join(untimely.would_allow or untimely.would_refuse)
    return f"it would {verb} {names}" if names else "it would change nothing here"


def _cited(rule: CitedRule) -> str:
    place = f"{rule.file}:{rule.line}" if rule.file else "runtime rule"
    return f"{place if place.endswith(rule.label) else f'{rule.label} ({place})'}: {rule.text}"


def holders(path: str, found: Sequence[Holder], as_csv: bool) -> None:
    if as_csv:
        rows = ((path, each.who, each.kind, *_columns(each.standing)) for each in found)
        write_csv(("path", "who", "kind", *_STANDING_CSV), rows)
    elif found:
        table(("WHO", *_STANDING), ((each.who, *_cells(each.standing)) for each in found))
    else:
        say(f"Nobody has any permission at {path}.")


def branches(user: str, found: Sequence[Branch], as_csv: bool) -> None:
    if as_csv:
        rows = ((user, each.path, *_columns(each.standing)) for each in found)
        write_csv(("user", "path", *_STANDING_CSV), rows)
    elif found:
        table(("PATH", *_STANDING), ((_indented(each), *_cells(each.standing)) for each in found))
    else:
        say(f"{user} cannot log in, and so has no permissions.")


def _indented(branch: Branch) -> str:
    *_, above, name = ("", *branch.path.split("/"))
    return "  " * branch.depth + (f"**/{name}" if above == "**" else name or "/")


def _cells(standing: Standing) -> Row:
    nothing = "(sees the folder)" if standing.visible and not standing.sometimes else "-"
    return (
        ", ".join(standing.always) or nothing,
        ", ".join(standing.sometimes),
        "; ".join(standing.depends_on),
        ", ".join(standing.rules),
    )


def _columns(standing: Standing) -> Iterable[str]:
    always, sometimes = map(permissions.parse, (standing.always, standing.sometimes))
    for bit in permissions.BITS.values():
        yield "yes" if always & bit else "sometimes" if sometimes & bit else "no"
    yield "; ".join(standing.depends_on)
    yield "; ".join(standing.rules)


def differences(found: Diff) -> None:
    for change in found.changes:
        kind = "GAIN" if change.gain else "LOSS"
        say(
            f"{kind}  {', '.join(change.permissions)} at {change.where}",
            f"  who      {some(change.who)}",
            f"  example  {change.example}",
            f"  rule     {change.before} -> {change.after}",
            "",
        )
    if found.undecided:
        say("Not decided:", *(f"  {doubt}" for doubt in found.undecided), "")
    gains = sum(change.gain for change in found.changes)
    if found.changes or found.undecided:
        losses = len(found.changes) - gains
        say(f"Gains: {gains:,}. Losses: {losses:,}. Not decided: {len(found.undecided):,}.")
    else:
        say("Nobody gains or loses any permission.")
