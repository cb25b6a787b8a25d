"""What the pages for admins show, and what their forms do."""

from contextlib import suppress
from typing import Any

import yaml

from gateway.console import changes, health, locks, questions
from gateway.console.inputs import Fields, count_of, path_of, words
from gateway.console.request import ConsoleRequest
from gateway.paths import show
from gateway.policy import Effect
from gateway.policy.language.subjects import names_of
from gateway.problems import Mistake
from gateway.refusals import Refusal

# To find stale rules takes a proof for each, and a question to the directory for each author.
_CHECKED_UNASKED = 200
_ROWS = 200
_SUGGESTIONS = 1000
_EXTRAS = frozenset({"id", "except", "depth", "when", "unless"})


def _supposed(query: Fields) -> Fields:
    """On a page, an empty user field is a caller who has not logged in."""
    if "user" in query:
        return query
    if "groups" in query:
        raise Mistake("only a user can be in groups", "give any user name")
    return {**query, "anonymous": "true"}


def _user_names(request: ConsoleRequest) -> list[str]:
    policy = request.policy
    named = [policy.principals.admins, *policy.principals.members.values()]
    subjects = set().union(*named, *(rule.who for rule in policy.rules))
    accounts = request.services.authenticator.known_users() or ()
    return sorted(names_of("user", subjects).union(accounts))[:_SUGGESTIONS]


async def browse(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    path = path_of(query.get("path", "/"))
    number = count_of(query, "page", default=1, most=1_000_000)
    who = await questions.persona(request, _supposed(query))
    return {
        **await questions.folder_as(request, who, path, number),
        "path": show(path),
        "crumbs": [(name, show(path[:depth])) for depth, name in enumerate(path, start=1)],
        "number": number,
        "page_size": questions.PAGE_SIZE,
        "users": _user_names(request),
    }


async def explain(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    answer = await questions.explain(request, path_of(query.get("path", "/")), _supposed(query))
    # Permissions that were decided in the same way share a row.
    rows: dict[str, dict[str, Any]] = {}
    for ruling in answer["rulings"]:
        row = rows.setdefault(repr(ruling | {"permission": ""}), ruling | {"permissions": []})
        row["permissions"].append(ruling["permission"])
    return answer | {"rows": list(rows.values()), "users": _user_names(request)}


async def who_can(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    return await questions.who_can(request, path_of(query.get("path", "/")))


async def rules(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    wanted = query.get("q", "").strip().casefold()

    def matching(listed: list[dict[str, Any]], name: str) -> list[dict[str, Any]]:
        return [each for each in listed if wanted in f"{each[name]} {each['text']}".casefold()]

    removing = query.get("remove")
    runtime = await changes.runtime_rules(request, None)
    if checked := "stale" in query:
        runtime = await changes.with_staleness(request, runtime)
    elif len(runtime) <= _CHECKED_UNASKED:
        with suppress(Refusal):  # this is the page on which costly rules are removed
            runtime, checked = await changes.with_staleness(request, runtime, seconds=1), True
    stale = [rule for rule in runtime if "stale" in rule]
    return {
        "runtime": matching(stale if "stale" in query else runtime, "id"),
        "stale": len(stale) if checked else None,
        "file": matching(changes.file_rules(request), "label"),
        "removal": removing and await changes.preview_removing(request, removing),
        "most": _ROWS,
    }


async def preview(request: ConsoleRequest, form: Fields) -> dict[str, Any]:
    return await changes.preview_adding(request, _rule(form))


async def save(request: ConsoleRequest, form: Fields) -> None:
    await changes.add_rule(request, _rule(form))


def _rule(form: Fields) -> dict[str, Any]:
    effect = form.get("effect", "")
    if effect not in tuple(Effect):
        raise Mistake("choose allow, deny or forbid")
    return {
        "path": form.get("path", ""),
        "who": words(form.get("who", "")),
        effect: words(form.get("permissions", "")),
        "expires": form.get("expires"),
        **_extras(form.get("more", "")),
    }


def _extras(text: str) -> dict[str, Any]:
    try:
        # Every value stays text, as in a policy file: 09:00 is not a number.
        extras = yaml.load(text, yaml.BaseLoader) or {}
    except (yaml.YAMLError, RecursionError):
        extras = None
    if not (isinstance(extras, dict) and extras.keys() <= _EXTRAS):
        hint = "write it like `when: {ip: 10.0.0.0/8}`"
        raise Mistake(
            f"the conditions must be YAML, with keys from {', '.join(sorted(_EXTRAS))}", hint
        )
    return extras


async def list_locks(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    return await locks.list_locks(request, query)


async def break_lock(request: ConsoleRequest, form: Fields) -> None:
    await locks.break_lock(request, form.get("id", ""))


async def refusals(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    return {"records": await health.refusals(request, query.get("q", ""), _ROWS), "most": _ROWS}


async def status(request: ConsoleRequest, _: Fields) -> dict[str, Any]:
    return await health.status(request)
