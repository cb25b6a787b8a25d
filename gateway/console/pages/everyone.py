"""What the pages for everyone show, and what their forms do."""

import shlex
from typing import Any

from gateway.console import changes, questions, reach
from gateway.console.inputs import Fields, path_of, words
from gateway.console.visit import Visit
from gateway.identity.keys import KeyRequest
from gateway.paths import Segments
from gateway.policy.patterns import escape
from gateway.problems import Mistake
from gateway.refusals import Refusal


async def overview(visit: Visit, _: Fields) -> dict[str, Any]:
    return await reach.me(visit)


async def keys(visit: Visit, query: Fields) -> dict[str, Any]:
    user = query.get("user", visit.me.name)
    return {"listed": await changes.list_keys(visit, None if user == "*" else user)}


async def make_key(visit: Visit, form: Fields) -> dict[str, Any]:
    made = await changes.make_key(visit, _key_request(form, link=False))
    return made | {"rclone": _rclone(visit, made["secret"])}


async def make_link(visit: Visit, form: Fields) -> dict[str, Any]:
    await visit.require_known(path_of(form.get("path")))
    return await changes.make_key(visit, _key_request(form, link=True))


def _key_request(form: Fields, *, link: bool) -> KeyRequest:
    paths, allow = [form["path"]] if "path" in form else [], words(form.get("allow", ""))
    return KeyRequest.parse(paths, allow, form.get("expires"), form.get("label", ""), link=link)


async def revoke(visit: Visit, form: Fields) -> None:
    await changes.revoke_key(visit, form.get("id", ""))


async def connect(visit: Visit, _: Fields) -> dict[str, Any]:
    return {"address": f"{visit.origin}/", "rclone": _rclone(visit, "YOUR_KEY")}


def _rclone(visit: Visit, secret: str) -> str:
    """Without --obscure, rclone takes a password as long as a key for one already obscured."""
    settings = (f"url={visit.origin}/", f"user={visit.me.name}", f"pass={secret}")
    return f"rclone config create davgate webdav {shlex.join(settings)} --obscure"


async def sharing(visit: Visit, query: Fields) -> dict[str, Any]:
    if "path" not in query:
        reachable = (await reach.me(visit))["reach"]
        return {"managed": [each["path"] for each in reachable if "manage" in each["allow"]]}
    path = path_of(query["path"])
    uses_marks = any(rule.tests("visibility") for rule in visit.exchange.policy.rules)
    return {
        **await questions.who_can(visit, path),
        "rules": await changes.runtime_rules(visit, path),
        "uses_marks": uses_marks,
        "marking": await _marking(visit, path) if uses_marks else None,
    }


async def _marking(visit: Visit, path: Segments) -> dict[str, Any] | None:
    """None where there is nothing to mark: an admin may share a path that is not there yet."""
    try:
        return await changes.visibility(visit, path)
    except Refusal as refusal:
        if refusal.status != 404:
            raise
        return None


async def grant(visit: Visit, form: Fields) -> None:
    path, kind, name = path_of(form.get("path")), form.get("kind"), form.get("name", "").strip()
    await visit.require_manager(path)
    if kind not in ("user", "group") or not name:
        raise Mistake("name a person or a group")
    rule = {"path": escape(path), "who": f"{kind}:{name}", "allow": words(form.get("allow", ""))}
    await changes.add_rule(visit, rule | {"expires": form.get("expires")})


async def remove(visit: Visit, form: Fields) -> None:
    await changes.remove_rule(visit, form.get("id", ""))


async def mark(visit: Visit, form: Fields) -> None:
    await changes.set_visibility(visit, path_of(form.get("path")), form.get("visibility", ""))
