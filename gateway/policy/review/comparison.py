"""Who gains and who loses what, from one policy to another.

Callers, paths and requests are each sorted into the classes that the rules near the edit can tell
apart, and both engines decide one member of each. So every change that is reported is real. Where
the classes cannot all be listed, the result says so.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache, lru_cache
from itertools import islice
from typing import NamedTuple

from gateway.paths import Segments, is_name, show, within
from gateway.policy import permissions
from gateway.policy.decision import NO_CONTEXT, Caller, Context, Decision, FileFacts
from gateway.policy.engine.policy import Policy
from gateway.policy.engine.scenarios import files, guesses, scenarios
from gateway.policy.language.conditions import values_of
from gateway.policy.language.overlap import SOME_NAME
from gateway.policy.language.patterns import Pattern, nfc
from gateway.policy.language.rules import Rule
from gateway.policy.language.subjects import ANONYMOUS
from gateway.policy.review.diff_report import AccessChange, Diff, Example
from gateway.policy.review.diff_scope import ADMIN, DiffScope
from gateway.policy.review.people import OTHERS, People, members_of
from gateway.policy.review.sample_paths import RulePath, regions
from gateway.refusals import Reason

# How many requests are decided before a comparison gives up: some tens of seconds' worth.
_BUDGET = 500_000
_MEMBERSHIPS = 256

_METHODS = dict(
    zip(
        permissions.BITS.values(),
        ("PROPFIND", "GET", "COPY", "PUT", "PUT", "DELETE", "MOVE", "MOVE", "PUT"),
        strict=True,
    )
)
_UNRULED = {Reason.ADMIN: "admins", Reason.DEFAULT_ALLOW: "default: allow"}


class _DecidingRule(NamedTuple):
    gain: bool
    where: str
    before: str
    after: str
    respelled: bool  # only because a rule ignores letter case


class _SampleRequest(NamedTuple):
    caller: Caller
    path: Segments
    context: Context
    file: FileFacts


class _FoundChange(NamedTuple):
    cause: _DecidingRule
    mask: int
    request: _SampleRequest


def diff(
    old: Policy,
    new: Policy,
    *,
    now: float,
    users: Iterable[Caller] = (),
    outside_groups: bool = True,
    budget: int = _BUDGET,
    checkpoint: Callable[[], None] = lambda: None,
) -> Diff:
    """The changes to requests from `now` on.

    `users` are compared besides those that the policies name. With `outside_groups`, an identity
    source may know further users, and may put any user in any group. After about `budget`
    requests it gives up, and says so. `checkpoint` is called often, and may end it by raising.
    """
    people = People((old, new), users)
    comparison = _Comparison(DiffScope(old, new, people, outside_groups), now, budget, checkpoint)
    comparison.compare(Caller(None), [ANONYMOUS])
    comparison.compare(people.stranger, [OTHERS])
    for alike in comparison.scope.classes():
        comparison.compare(alike[0], [caller.name or "" for caller in alike])
    found = comparison.result(unknown_users=outside_groups)
    return replace(found, undecided=(*found.undecided, *_moved_roots(old, new)))


def _moved_roots(old: Policy, new: Policy) -> Iterator[str]:
    """No right changes with a root, but which of them a caller's URLs lead to."""

    def written(policy: Policy) -> dict[str, set[str]]:
        paths: dict[str, set[str]] = {}
        for root in policy.roots:
            for subject in root.who:
                paths.setdefault(subject, set()).add(root.path.text)
        return paths

    before, after = written(old), written(new)
    for subject in sorted(before.keys() | after.keys()):
        ends = [" and ".join(sorted(each.get(subject, ["none"]))) for each in (before, after)]
        if ends[0] != ends[1]:
            yield f"what {subject} can reach, whose root changes from {ends[0]} to {ends[1]}"


class _Comparison:
    def __init__(
        self, scope: DiffScope, now: float, budget: int, checkpoint: Callable[[], None]
    ) -> None:
        self.scope = scope
        self._checkpoint = checkpoint
        self._budget = self._left = budget
        self._regions = lru_cache(maxsize=16)(self._search)
        self._scenarios = cache(lambda asked: scenarios(asked, now, NO_CONTEXT))
        self._rows: dict[tuple[_DecidingRule, int], dict[str, _SampleRequest]] = {}
        self._undecided: dict[str, None] = {}
        # What being in some groups changes for anyone, and so is not said again for each user.
        self._of_members: dict[frozenset[str], dict[_DecidingRule, int]] = {}

    def compare(self, caller: Caller, names: Sequence[str]) -> None:
        """`caller` stands for all of `names`."""
        told: dict[frozenset[str], dict[_DecidingRule, int]] = {}
        for path in self._paths(caller):
            rules = [policy.covering(path, caller.name) for policy in self.scope.policies]
            for groups in self._memberships(caller, [*rules[0], *rules[1]]):
                known = [said for some, said in told.items() if some <= groups]
                if groups:
                    known += [said for some, said in self._of_members.items() if some <= groups]
                mine = told.setdefault(groups, {})
                member = Caller(caller.name, caller.groups | groups)
                for cause, mask, request in self._differences(member, path, rules):
                    for said in (mine, *known):
                        mask &= ~said.get(cause, 0) & ~said.get(cause._replace(respelled=False), 0)
                    if mask:
                        mine[cause] = mine.get(cause, 0) | mask
                        self._tell(_FoundChange(cause, mask, request), names, groups)
        if names == [OTHERS]:
            self._of_members = told

    def _doubt(self, text: str) -> None:
        self._undecided[text] = None

    def _paths(self, caller: Caller) -> Iterator[Segments]:
        tracks = self.scope.tracks(caller) if self._left > 0 else ()
        self._left -= len(tracks) // 8  # about what listing them cost
        for path in self._regions(tracks):
            if self._left > 0:
                yield path
                yield from self._guessed_paths(path, caller.name)
        if self._left <= 0:
            self._doubt(f"The comparison stopped after {self._budget:,} requests, unfinished.")

    def _search(self, tracks: tuple[RulePath, ...]) -> list[Segments]:
        found = regions(tracks, self._budget // 10)
        self._left -= found.visited
        if not found.complete:
            self._doubt("The paths of the rules combine in too many ways; not all were compared.")
        return found.paths

    def _guessed_paths(self, path: Segments, user: str | None) -> Iterator[Segments]:
        """Paths below `path` in which the `uri` expressions there may be found."""
        policies = (policy for policy in self.scope.policies if "uri" in policy.condition_keys)
        conditions = (c for p in policies for r in p.covering(path, user) for c in r.conditions)
        for expression in sorted(set(values_of(conditions, "uri"))):
            for text in guesses(expression):
                names = tuple(filter(None, text.split("/")))
                if names and all(map(is_name, names)):
                    yield (
                        names if text.startswith("/") else (*path, SOME_NAME + names[0], *names[1:])
                    )

    def _memberships(self, caller: Caller, rules: Sequence[Rule]) -> list[frozenset[str]]:
        if caller.name is None or self.scope.is_ordinary(caller, rules):
            return [frozenset()]
        found = list(islice(self.scope.memberships(rules), _MEMBERSHIPS + 1))
        if len(found) > _MEMBERSHIPS:
            self._doubt("Directory groups combine in too many ways; not all were compared.")
        return sorted(dict.fromkeys(found), key=len)

    def _differences(
        self, caller: Caller, path: Segments, covering: Sequence[Iterable[Rule]]
    ) -> Iterator[_FoundChange]:
        scope = self.scope
        sides = scope.subjects(caller)
        named = [
            (policy, rule)
            for policy, rules, subjects in zip(scope.policies, covering, sides, strict=True)
            for rule in sorted(rules, key=lambda rule: rule.label)
            if not rule.who.isdisjoint(subjects)
        ]
        rules = [rule for _, rule in named]
        self._left -= 1
        at_stake = permissions.ALL if scope.everywhere else 0
        for rule in scope.changed.intersection(rules):
            at_stake |= rule.permissions
        if not at_stake or ADMIN in sides[0] & sides[1]:
            return
        named = [(policy, rule) for policy, rule in named if rule.permissions & at_stake]
        self._doubt_expressions(rule for _, rule in named)
        found = self._scenarios(tuple((p, each) for p, rule in named for each in rule.conditions))
        if not found.complete:
            self._doubt(f"The conditions at {show(path)} combine in too many ways to compare all.")
        for context in found.contexts:
            self._checkpoint()
            for file in files(rules, caller.name):
                self._left -= 1
                request = _SampleRequest(caller, path, context, file)
                for cause, mask in _causes(request, *self._decide(request), rules).items():
                    yield _FoundChange(cause, mask, request)

    def _decide(self, request: _SampleRequest) -> tuple[Decision, Decision]:
        caller, path, context, file = request
        old, new = (policy.view(caller, context) for policy in self.scope.policies)
        return old.decide(path, file), new.decide(path, file)

    def _doubt_expressions(self, rules: Iterable[Rule]) -> None:
        for rule in rules:
            for condition in rule.conditions:
                if condition.key in ("uri", "user_agent"):
                    self._doubt(
                        f"At {rule.path.text} the outcome depends on an expression ({condition}), "
                        "which was tried on a few samples only."
                    )

    def _tell(self, found: _FoundChange, names: Sequence[str], groups: frozenset[str]) -> None:
        row = self._rows.setdefault((found.cause, found.mask), {})
        for name in names:
            who = name
            if groups:
                who = f"{'anyone' if name == OTHERS else name + ', if'} in {members_of(groups)}"
            row.setdefault(who, found.request)
        for group in sorted(groups):
            self._doubt(f"Only the login source knows who else is in group:{group}.")

    def result(self, unknown_users: bool) -> Diff:
        old, new = self.scope.policies
        if old.options.timezone != new.options.timezone and "hours" in (
            old.condition_keys & new.condition_keys
        ):
            self._doubt("The timezone changed; `hours` were compared for the next weeks only.")
        for rule in self.scope.namesakes() if unknown_users else ():
            self._doubt(
                f"At {rule.path.text}, an unknown account could be named like a folder or file "
                "that another rule names."
            )
        changes = [self._change(cause, mask, row) for (cause, mask), row in self._rows.items()]
        changes.sort(key=lambda change: (not change.gain, change.where, change.who))
        return Diff(tuple(changes), tuple(self._undecided))

    def _change(
        self, cause: _DecidingRule, mask: int, row: dict[str, _SampleRequest]
    ) -> AccessChange:
        """Known users come first, so that the example is about one of them if it can be."""
        everyone = sorted(row, key=lambda who: (who == ANONYMOUS, " " in who, who))
        request = row[everyone[0]]
        method = _METHODS[mask & -mask]
        natural = request._replace(context=request.context._replace(method=method))
        before, after = self._decide(natural)
        holder = after if cause.gain else before
        if (before.allowed ^ after.allowed) & holder.allowed & mask == mask:
            request = natural
        where = f"{cause.where}, in another letter case" if cause.respelled else cause.where
        words, example = permissions.summary(mask), _example(request)
        return AccessChange(
            cause.gain, tuple(everyone), words, where, example, cause.before, cause.after
        )


def _causes(
    request: _SampleRequest, before: Decision, after: Decision, rules: Sequence[Rule]
) -> dict[_DecidingRule, int]:
    """The permissions that differ, by the pair of rules that decided them."""
    found: dict[_DecidingRule, int] = {}
    for bit in permissions.BITS.values() if before.allowed != after.allowed else ():
        if (before.allowed ^ after.allowed) & bit:
            grounds = before.grounds(bit), after.grounds(bit)
            if any(reason is Reason.ADMIN for reason, _ in grounds):
                texts = ["admins" if r is Reason.ADMIN else "the rules" for r, _ in grounds]
            else:
                texts = [label or _UNRULED.get(reason, "no rule") for reason, label in grounds]
            paths = [rule.path for rule in rules if rule.label in texts]
            stems = (path.stem(request.caller.name or "") for path in paths)
            respelled = not all(within(tuple(map(nfc, request.path)), stem) for stem in stems)
            cause = _DecidingRule(
                bool(after.allowed & bit), _where(paths), texts[0], texts[1], respelled
            )
            found[cause] = found.get(cause, 0) | bit
    return found


def _where(paths: Sequence[Pattern]) -> str:
    """Where the deciding rules meet."""
    if not paths:
        return "/"
    deepest = max(paths, key=lambda path: (path.fixed, len(path.segments)))
    patterns = (path.text for path in paths if not path.exact and path.text != deepest.text)
    return " within ".join((*islice(patterns, 1), deepest.text))


def _example(request: _SampleRequest) -> Example:
    caller, path, context, file = request
    time = None if context.time is None else datetime.fromtimestamp(context.time, UTC).isoformat()
    return Example(
        context.method or "GET",
        show(path),
        caller.name,
        tuple(sorted(caller.groups)),
        context.ip,
        time,
        context.protocol,
        context.user_agent,
        tuple(sorted(map(Policy.fingerprint, context.passwords))),
        file.owner,
        None if file.visibility == "unset" else file.visibility,
    )
