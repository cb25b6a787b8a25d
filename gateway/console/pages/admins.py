"""What the pages for admins show, and what their forms do."""

from typing import Any

import yaml

from gateway.console import changes, health, questions
from gateway.console.inputs import Fields, count_of, path_of, words
from gateway.console.visit import Visit
from gateway.paths import show
from gateway.policy import Effect
from gateway.policy.subjects import names_of
from gateway.problems import Mistake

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


def _user_names(visit: Visit) -> list[str]:
    policy = visit.exchange.policy
    named = [policy.directory.admins, *policy.directory.members.values()]
    subjects = set().union(*named, *(rule.who for rule in policy.rules))
    accounts = visit.exchange.services.authenticator.known_users() or ()
    return sorted(names_of("user", subjects).union(accounts))[:_SUGGESTIONS]


async def browse(visit: Visit, query: Fields) -> dict[str, Any]:
    path = path_of(query.get("path", "/"))
    number = count_of(query, "page", default=1, most=1_000_000)
    who = await questions.persona(visit, _supposed(query))
    return {
        **await questions.folder_as(visit, who, path, number),
        "path": show(path),
        "crumbs": [(name, show(path[:depth])) for depth, name in enumerate(path, start=1)],
        "number": number,
        "page_size": questions.PAGE_SIZE,
        "users": _user_names(visit),
    }


async def explain(visit: Visit, query: Fields) -> dict[str, Any]:
    answer = await questions.explain(visit, path_of(query.get("path", "/")), _supposed(query))
    # Permissions that were decided in the same way share a row.
    rows: dict[str, dict[str, Any]] = {}
    for ruling in answer["rulings"]:
        row = rows.setdefault(repr(ruling | {"permission": ""}), ruling | {"permissions": []})
        row["permissions"].append(ruling["permission"])
    return answer | {"rows": list(rows.values()), "users": _user_names(visit)}


async def who_can(visit: Visit, query: Fields) -> dict[str, Any]:
    return await questions.who_can(visit, path_of(query.get("path", "/")))


async def rules(visit: Visit, query: Fields) -> dict[str, Any]:
    wanted = query.get("q", "").strip().casefold()

    def matching(listed: list[dict[str, Any]], name: str) -> list[dict[str, Any]]:
        return [each for each in listed if wanted in f"{each[name]} {each['text']}".casefold()]

    removing = query.get("remove")
    return {
        "runtime": matching(await changes.runtime_rules(visit, None), "id"),
        "file": matching(changes.file_rules(visit), "label"),
        "removal": removing and await changes.preview_removing(visit, removing),
        "most": _ROWS,
    }


async def preview(visit: Visit, form: Fields) -> dict[str, Any]:
    return await changes.preview_adding(visit, _rule(form))


async def save(visit: Visit, form: Fields) -> None:
    await changes.add_rule(visit, _rule(form))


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


async def refusals(visit: Visit, query: Fields) -> dict[str, Any]:
    return {"records": await health.refusals(visit, query.get("q", ""), _ROWS), "most": _ROWS}


async def status(visit: Visit, _: Fields) -> dict[str, Any]:
    return await health.status(visit)
