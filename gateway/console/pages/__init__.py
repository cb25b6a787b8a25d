"""The pages. Each has a template of its name, and works without scripts.

A form is posted to its own page, with `do` naming the action. If that fails, the page is shown
again with the reason and with what was typed.
"""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NamedTuple

from aiohttp import web

from gateway.console.inputs import Fields, as_refusal, read_form, read_query
from gateway.console.pages import admins, everyone
from gateway.console.render import render, url
from gateway.console.request import ConsoleRequest, require_own_form
from gateway.paths import Segments
from gateway.problems import Mistake
from gateway.proxy.transfer.own_responses import redirect
from gateway.refusals import Reason, Refusal

# Is given the query and the form together. Returns what to show once, or None for a change.
Action = Callable[[ConsoleRequest, Fields], Awaitable[dict[str, Any] | None]]


class Page(NamedTuple):
    show: Callable[[ConsoleRequest, Fields], Awaitable[dict[str, Any]]]
    actions: Mapping[str, Action] = {}
    for_admins: bool = False


PAGES = {
    "": Page(everyone.overview),
    "keys": Page(
        everyone.keys,
        {"key": everyone.make_key, "link": everyone.make_link, "revoke": everyone.revoke},
    ),
    "connect": Page(everyone.connect),
    "sharing": Page(
        everyone.sharing,
        {"grant": everyone.grant, "remove": everyone.remove, "mark": everyone.mark},
    ),
    "browse": Page(admins.browse, for_admins=True),
    "explain": Page(admins.explain, for_admins=True),
    "who-can": Page(admins.who_can, for_admins=True),
    "rules": Page(
        admins.rules,
        {"preview": admins.preview, "save": admins.save, "remove": everyone.remove},
        for_admins=True,
    ),
    "locks": Page(admins.list_locks, {"break": admins.break_lock}, for_admins=True),
    "refusals": Page(admins.refusals, for_admins=True),
    "health": Page(admins.status, for_admins=True),
}


async def serve(request: ConsoleRequest, route: Segments) -> web.StreamResponse:
    name = "/".join(route)
    page = PAGES.get(name)
    if page is None:
        raise Refusal(Reason.NOT_FOUND)
    if page.for_admins:
        request.require_admin()
    query, form = read_query(request), await _form(request, page)
    outcome = result = refusal = None
    if form:
        try:
            outcome = await page.actions[form["do"]](request, {**query, **form})
        except (Mistake, Refusal) as error:
            refusal = as_refusal(error)
        if not (outcome or refusal):
            request.note_allowed()
            kept = {key: query.get(key) for key in ("path", "user", "limit", "page")}
            return redirect(request, 303, url(request.urls, name, **kept, done=form["do"]))
    try:
        result = await page.show(request, query)
    except (Mistake, Refusal) as error:
        refusal = refusal or as_refusal(error)
    _note(request, None if outcome else refusal)
    values: dict[str, Any] = {"query": query, "form": form, "outcome": outcome, "result": result}
    values |= {"refusal": refusal, "request_id": request.record.request_id}
    return await render(request, name, values, refusal.status if refusal else 200)


async def _form(request: ConsoleRequest, page: Page) -> Fields:
    if request.method in ("GET", "HEAD"):
        return {}
    if request.method != "POST" or not page.actions:
        allowed = "GET, HEAD, POST" if page.actions else "GET, HEAD"
        raise Refusal(Reason.METHOD_NOT_ALLOWED, headers={"Allow": allowed})
    require_own_form(request)
    form = await read_form(request)
    if form.get("do") not in page.actions:
        raise Mistake("this page has no such form")
    return form


def _note(request: ConsoleRequest, refusal: Refusal | None) -> None:
    if refusal is None:
        request.note_allowed()
        return
    record = request.record
    record.decision, record.reason, record.rule = "deny", refusal.reason, refusal.rule
    record.detail = refusal.detail or refusal.message
