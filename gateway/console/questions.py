"""Why someone may do something, who may, and how a folder looks to them.

Rules name other people and other paths, so only an admin is shown them.
"""

from dataclasses import asdict, dataclass, replace
from ipaddress import ip_address
from typing import Any

from gateway.console import backend_lookup
from gateway.console.inputs import Fields, words
from gateway.console.reach import memberships
from gateway.console.request import ConsoleRequest
from gateway.dates import parse_moment
from gateway.identity.inquiry import Finding, reviewed
from gateway.identity.model import ANONYMOUS, Identity
from gateway.paths import Segments, show
from gateway.policy import NO_FACTS, Caller, Context, FileFacts, View, review
from gateway.policy.permissions import ALL, BITS, LIST, READ, names
from gateway.problems import Mistake
from gateway.proxy.authorization.access import Access
from gateway.proxy.authorization.entry_filter import EntryFilter
from gateway.proxy.authorization.rights import unowned
from gateway.refusals import Reason
from gateway.sharing.as_of import rules_as_of
from gateway.upstream.probes import Kind

# What an admin may suppose about a request.
SUPPOSITIONS = ("user", "anonymous", "groups", "ip", "time", "method", "protocol", "user_agent")

PAGE_SIZE = 500


@dataclass(frozen=True, slots=True)
class Persona:
    """Someone whom an admin asks about. `account` says whether they could log in."""

    identity: Identity
    account: str  # anonymous, or the state of a `Finding`
    context: Context
    barred: Reason | None = None
    why: str = ""

    @property
    def caller(self) -> Caller:
        return self.identity.caller


async def persona(request: ConsoleRequest, query: Fields) -> Persona:
    request.require_admin()
    context, name = _context(request, query), query.get("user")
    if "anonymous" in query:
        if query["anonymous"] != "true" or name or "groups" in query:
            raise Mistake("`anonymous` can only be true, and goes with no user or groups")
        return Persona(ANONYMOUS, "anonymous", context)
    found = Finding(request.me)
    if name is not None and name != request.me.name:
        found = await request.services.authenticator.inquire(name, context.time)
    groups = found.identity.groups.union(words(query.get("groups", "")))
    identity = replace(found.identity, groups=groups)
    return Persona(identity, found.state, context, found.barred, found.why)


def _context(request: ConsoleRequest, query: Fields) -> Context:
    own, ip = request.context, query.get("ip")
    protocol = query.get("protocol", own.protocol)
    if protocol not in ("http", "https"):
        raise Mistake(f"{protocol!r} is not a protocol", "use http or https")
    try:
        ip = ip and str(ip_address(ip.strip()))
    except ValueError:
        raise Mistake(f"{ip!r} is not an address", "write it like 192.0.2.7") from None
    zone = request.policy.options.timezone
    now = request.record.time
    time = parse_moment(query["time"], now, "ahead", zone) if "time" in query else own.time
    return Context(time, ip, query.get("method", "GET").upper(), protocol, query.get("user_agent"))


async def explain(request: ConsoleRequest, path: Segments, query: Fields) -> dict[str, Any]:
    supposed = {(name, query[name]) for name in SUPPOSITIONS if name in query}
    if not request.admin and supposed <= {("user", request.me.name)}:
        return await _explain_own(request, path)
    who, policy = await persona(request, query), request.policy
    records = await request.store.rules.with_expired(path)
    at = request.record.time if who.context.time is None else who.context.time
    then, expired = await request.analyse(lambda _: rules_as_of(policy, records, at))
    file = await _strictest_facts(request, then.view(who.caller, who.context), path)
    found = await request.analyse(
        lambda _: review.explain(then, who.caller, path, who.context, file, who.barred, expired)
    )
    answer = asdict(found)
    answer["allow"] = [ruling.permission for ruling in found.rulings if ruling.allowed]
    return answer | {"account": who.account, "why": who.why, "file": file._asdict()}


async def _explain_own(request: ConsoleRequest, path: Segments) -> dict[str, Any]:
    await request.require_known(path)
    verdict = await request.access.verdict(path, ALL)
    rulings = [
        {
            "permission": name,
            "allowed": bool(verdict.allowed & bit),
            "reason": verdict.grounds(bit)[0],
        }
        for name, bit in BITS.items()
    ]
    return {
        "user": request.me.name,
        "path": request.show(path),
        "visible": verdict.visible,
        "allow": names(verdict.allowed),
        "rulings": rulings,
    }


async def _facts(request: ConsoleRequest, path: Segments) -> tuple[FileFacts, ...]:
    if not request.policy.uses_files:
        return (NO_FACTS,)
    facts = await request.access.facts(path)
    owned = any(file.owner for file in facts)
    if owned and await backend_lookup.kind(request, path) is not Kind.FILE:
        return unowned(facts)
    return facts


async def _strictest_facts(request: ConsoleRequest, view: View, path: Segments) -> FileFacts:
    """There are several while a change to the file is in flight, and then doubt refuses."""
    facts = await _facts(request, path)
    return min(facts, key=lambda file: view.decide(path, file).allowed.bit_count())


def known_callers(request: ConsoleRequest) -> list[Caller]:
    """Accounts that no rule need name. Sources that can be listed give no groups."""
    return [Caller(name) for name in sorted(request.services.authenticator.known_users() or ())]


async def who_can(request: ConsoleRequest, path: Segments) -> dict[str, Any]:
    await request.require_manager(path)
    policy, now, users = request.policy, request.record.time, known_callers(request)
    facts = await _facts(request, path)
    file = facts[0] if len(facts) == 1 else None
    named = await request.analyse(lambda _: review.candidates(policy, path))
    named.update(user.name or "" for user in users)
    findings = await request.services.authenticator.inquire_all(named)
    found = await request.analyse(
        lambda checkpoint: review.who_can(
            policy,
            path,
            now=now,
            users=users,
            file=file,
            accounts=reviewed(findings),
            checkpoint=checkpoint,
        )
    )
    holders = []
    for holder in found:
        standing = asdict(holder.standing)
        if not request.admin:
            del standing["rules"], standing["visible"]
            # Only the kind of each condition: a `uri` expression may spell a hidden name.
            standing["depends_on"] = sorted({term.split()[0] for term in standing["depends_on"]})
        holders.append({"who": holder.who, "kind": holder.kind, **standing})
    outage = any(each.state == "unavailable" for each in findings.values())
    return {"path": request.show(path), "holders": holders, "confirmed": not outage}


async def folder_as(
    request: ConsoleRequest, who: Persona, path: Segments, page: int
) -> dict[str, Any]:
    """The real entries of a folder, each judged by the code that filters `who`'s listings."""
    request.require_admin()
    policy = request.policy
    kind = await backend_lookup.kind(request, path)
    found = await backend_lookup.entries(request, path) if kind is Kind.FOLDER else {}
    ordered = sorted(found, key=lambda name: (not found[name], name.casefold(), name))
    listed = ordered[(page - 1) * PAGE_SIZE : page * PAGE_SIZE]

    view = policy.view(who.caller, who.context._replace(method="PROPFIND"))
    # A copy, as what is asked on another's behalf is no part of this request's own record.
    record, services = replace(request.record), request.services
    login = request.access.login
    access = services.access(view, who.identity, record, login)
    shown = await EntryFilter(access, path).names(path, listed)
    facts: list[tuple[FileFacts, ...]] = [(NO_FACTS,)] * len(listed)
    if policy.uses_files and listed:
        facts = await request.access.facts_in(path, listed)
    rows = [
        _row(access, (*path, name), files, who.barred, folder=found[name], visible=visible)
        for name, visible, files in zip(listed, shown, facts, strict=True)
    ]
    return {
        "user": who.identity.name,
        "account": who.account,
        "why": who.why,
        "admin": view.admin,
        **memberships(policy, who.caller),
        "kind": kind.name.lower(),
        "visible": not who.barred and (await access.verdict(path, LIST)).visible,
        "entries": rows,
        "total": len(found),
        "cut": len(found) > services.settings.limits.walk_entries,
    }


def _row(
    access: Access,
    path: Segments,
    files: tuple[FileFacts, ...],
    barred: Reason | None,
    *,
    folder: bool,
    visible: bool,
) -> dict[str, Any]:
    verdict = access.judge(path, unowned(files) if folder else files)
    if barred:
        verdict, visible = verdict.limited(0, False, barred), False
    elif verdict.visible and not visible:  # a macOS sidecar, or a name with other readings
        verdict = verdict.limited(~READ, False, Reason.PROTECTED_CONTENT)
    reason, rule = verdict.grounds(verdict.allowed & -verdict.allowed if visible else LIST)
    return {
        "name": path[-1],
        "path": show(path),
        "folder": folder,
        "visible": visible,
        "allow": names(verdict.allowed),
        "reason": reason,
        "rule": rule,
    }
