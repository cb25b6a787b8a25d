"""What the pages for everyone show, and what their forms do."""

import shlex
from typing import Any

from gateway.console import changes, questions, reach
from gateway.console.inputs import Fields, words
from gateway.console.request import ConsoleRequest
from gateway.identity.access_keys import KeyRequest
from gateway.paths import Segments
from gateway.policy.language.patterns import escape
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal


async def overview(request: ConsoleRequest, _: Fields) -> dict[str, Any]:
    return await reach.me(request)


async def keys(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    user = query.get("user", request.me.name)
    return {"listed": await changes.list_keys(request, None if user == "*" else user)}


async def make_key(request: ConsoleRequest, form: Fields) -> dict[str, Any]:
    made = await changes.make_key(request, _key_request(form, link=False))
    return made | {"rclone": _rclone(request, made["secret"])}


async def make_link(request: ConsoleRequest, form: Fields) -> dict[str, Any]:
    await request.require_known(request.path_of(form.get("path")))
    return await changes.make_key(request, _key_request(form, link=True))


def _key_request(form: Fields, *, link: bool) -> KeyRequest:
    paths, allow = [form["path"]] if "path" in form else [], words(form.get("allow", ""))
    expires, label, password = form.get("expires"), form.get("label", ""), form.get("password")
    return KeyRequest.parse(paths, allow, expires, label, link=link, password=password)


async def revoke(request: ConsoleRequest, form: Fields) -> None:
    await changes.revoke_key(request, form.get("id", ""))


async def connect(request: ConsoleRequest, _: Fields) -> dict[str, Any]:
    return {"address": request.address, "rclone": _rclone(request, "YOUR_KEY")}


def _rclone(request: ConsoleRequest, secret: str) -> str:
    """Without --obscure, rclone takes a password as long as a key for one already obscured."""
    settings = (f"url={request.address}", f"user={request.me.name}", f"pass={secret}")
    return f"rclone config create davgate webdav {shlex.join(settings)} --obscure"


async def sharing(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    if "path" not in query:
        reachable = (await reach.me(request))["reach"]
        return {"managed": [each["path"] for each in reachable if "manage" in each["allow"]]}
    path = request.path_of(query["path"])
    uses_marks = any(rule.tests("visibility") for rule in request.policy.rules)
    return {
        **await _holders(request, path),
        "rules": await changes.runtime_rules(request, path),
        "uses_marks": uses_marks,
        "marking": await _marking(request, path) if uses_marks else None,
    }


async def _holders(request: ConsoleRequest, path: Segments) -> dict[str, Any]:
    """Rules that are too costly to review must not close the page on which they are removed."""
    try:
        return await questions.who_can(request, path)
    except Refusal as refusal:
        if refusal.reason is not Reason.OVERLOADED:
            raise
        return {"path": request.show(path), "unreviewed": refusal.message}


async def _marking(request: ConsoleRequest, path: Segments) -> dict[str, Any] | None:
    """None where there is nothing to mark: an admin may share a path that is not there yet."""
    try:
        return await changes.visibility(request, path)
    except Refusal as refusal:
        if refusal.status != 404:
            raise
        return None


async def grant(request: ConsoleRequest, form: Fields) -> None:
    path, kind, name = (
        request.path_of(form.get("path")),
        form.get("kind"),
        form.get("name", "").strip(),
    )
    await request.require_manager(path)
    if kind not in ("user", "group") or not name:
        raise Mistake("name a person or a group")
    rule = {
        "path": escape(request.paths_as.seen(path)),
        "who": f"{kind}:{name}",
        "allow": words(form.get("allow", "")),
    }
    await changes.add_rule(request, rule | {"expires": form.get("expires")})


async def remove(request: ConsoleRequest, form: Fields) -> None:
    await changes.remove_rule(request, form.get("id", ""))


async def mark(request: ConsoleRequest, form: Fields) -> None:
    await changes.set_visibility(
        request, request.path_of(form.get("path")), form.get("visibility", "")
    )
