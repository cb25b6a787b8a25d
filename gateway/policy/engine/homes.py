"""Which folders are a caller's homes."""

from collections.abc import Iterable

from gateway.paths import Segments, has_extension, is_name
from gateway.policy.engine.view import View
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.permissions import CREATE


def gives_home(rule: Rule) -> bool:
    path = rule.path
    return (
        path.personal
        and path.exact
        and rule.effect is Effect.ALLOW
        and bool(rule.permissions & CREATE)
        and not _is_for_a_file(rule)
    )


def _is_for_a_file(rule: Rule) -> bool:
    """As /reports/{user}.pdf is. A folder of that name would keep its user from uploading."""
    return rule.depth == 0 or has_extension(rule.path.stem("_")[-1])


def homes_of(view: View, rules: Iterable[Rule]) -> tuple[Segments, ...]:
    """`rules` give homes. Each must apply to the caller now, and no other may overrule it."""
    requester, name = view.requester, view.requester.user
    if name is None or not is_name(name):
        return ()
    paths = {rule.path.stem(name) for rule in rules if requester.cases(rule, ())}
    return tuple(sorted(path for path in paths if view.decide(path).allowed & CREATE))
