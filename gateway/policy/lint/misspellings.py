"""Names in a policy that are probably misspelt."""

from collections.abc import Collection, Iterator

from gateway.paths import fold
from gateway.policy.engine.policy import Policy
from gateway.policy.language.subjects import DEFAULT_PROFILE, KEYWORDS
from gateway.problems import Problem


def doubtful_names(
    policy: Policy, users: Collection[str] | None, groups: Collection[str] | None
) -> Iterator[Problem]:
    """Each name once, where it is first written."""
    principals = policy.principals
    places = dict(principals.places)
    for rule in policy.rules:
        for subject in sorted(rule.subjects - set(KEYWORDS)):
            places.setdefault(subject, (rule.file, rule.line))
    for root in policy.roots:
        for subject in sorted(root.who - set(KEYWORDS)):
            places.setdefault(subject, (root.file, root.line))
    known = {f"profile:{name}" for name in (DEFAULT_PROFILE, *principals.profiles.values())}
    known |= {f"user:{name}" for name in users or ()}
    for subject in (*principals.members, *(f"group:{g.removeprefix('/')}" for g in groups or ())):
        known |= {each for each in principals.implied(subject) if each.startswith("group:")}
        known.add(subject)
    spellings: dict[str, str] = {}
    for subject in (*sorted(known), *places):
        spellings.setdefault(fold(subject), subject)
    unlisted = {"user": users is None, "group": groups is None}
    for subject, place in places.items():
        kind, _, name = subject.partition(":")
        twin = spellings[fold(subject)]
        if twin != subject and (subject not in known or kind != "user"):
            other = twin.partition(":")[2]
            message = f"the {kind} {name!r} differs from {other!r} only in letter case"
            yield Problem(*place, message, "a grant needs the exact name: spell them alike")
        elif subject not in known and not unlisted.get(kind):
            yield Problem(*place, *_unknown(kind, name, known))


def _unknown(kind: str, name: str, known: Collection[str]) -> tuple[str, str]:
    if kind == "profile":
        return f"no user has the profile {name!r}", "give it to one under `users`"
    message = f"no login source knows the {kind} {name!r}"
    if kind == "group":
        return message, "check the spelling, or define it under `groups`"
    if meant := next((k for k in ("group", "role") if f"{k}:{name}" in known), None):
        return message, f"did you mean {meant}:{name}?"
    return message, "check the spelling, or add the account with `davgate user add`"
