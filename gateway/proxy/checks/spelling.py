"""Names for which the backend may act on a path that no verdict has covered.

A verdict covers every reading of a name. What is left for this module is to keep the facts behind
the readings fresh, and the aliases that cannot be listed: those must prove to be real names.
"""

import time
from contextlib import suppress

from gateway.dav import names
from gateway.dav.methods import READS
from gateway.dav.reserved import holds_reserved
from gateway.dav.traits import Trait
from gateway.paths import Segments, show
from gateway.policy.permissions import LIST
from gateway.proxy.authorization.readings import other_paths
from gateway.proxy.checks.existence import is_listed
from gateway.proxy.checks.suffixes import is_served_for_another
from gateway.proxy.request import AuthenticatedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.mount import Mount
from gateway.upstream.probes import AboutAnotherPath, Kind, is_missing, kind_of
from gateway.upstream.profile import Profile, overrides
from gateway.upstream.session import BackendSession
from gateway.upstream.spellings import PROBED, finds
from gateway.upstream.survey import probe_again, survey

# Seconds for which a probe's answer stands, and before an unknown fact is looked for again.
_FRESH, _RETRY = 1, 5


async def check_spelling(
    request: AuthenticatedRequest, backend: BackendSession, path: Segments, use: frozenset[Trait]
) -> None:
    """Comes before the verdict on `path`. One who has no right there causes no probe."""
    mount, access = backend.mount, request.access
    inner, decision = path[len(mount.path) :], access.view.decide(path)
    concerned = bool(decision.allowed or decision.varies or decision.visible)
    plain = names.is_plain("/".join(inner))
    if not plain:
        _check_reserved(request, inner, mount.profile)
        if concerned and not access.admin:
            await _measure(request, backend, path)
        names.check_names(inner, mount.profile.certain, use)
        other_paths(request.services.mounts, mount, path, use)
        await _check_creatable(request, backend, path)
    if not concerned or (access.admin and (plain or not mount.may_have_trash)):
        return
    if access.admin:  # a short name or a wildcard could stand for the trash
        top = path[: len(mount.path) + 1]
        if _may_match_others(top[-1], mount.profile) and await _is_alias(request, backend, top):
            raise _alias(request, path, f"{show(top)} is not listed under that name")
        return
    for length in range(len(mount.path) + 1, len(path) + 1):
        if await _is_alias(request, backend, path[:length]):
            raise _alias(request, path, f"{show(path[:length])} is not listed under that name")
    if not plain and (other := await _found_despite_profile(request, backend, path)):
        raise _alias(request, path, f"the backend interprets this name as {show(other)}")
    if inner and await is_served_for_another(request, backend, path):
        raise _alias(request, path, "the backend adds a suffix to this name")


def _check_reserved(request: AuthenticatedRequest, inner: Segments, profile: Profile) -> None:
    """Under every habit, whatever was measured: nobody has a use for a name so like ours."""
    readings = [inner]
    for habits in (names.DESTINATION & profile.possible, names.DESTINATION):
        with suppress(Refusal):  # too many to list, which refuses them where it matters
            readings += names.readings(inner, habits)
    if any(map(holds_reserved, readings)):
        detail = "the name is reserved for the gateway's trash and unfinished copies"
        if request.method in READS:
            raise request.access.absence(Reason.RESERVED_NAME, detail)
        raise request.access.refusal(Reason.RESERVED_NAME, "This name is reserved.", detail)


def _alias(request: AuthenticatedRequest, path: Segments, detail: str) -> Refusal:
    if request.method not in READS:
        message = "The file server would interpret this name as another one."
        return Refusal(Reason.UNSAFE_NAME, message, detail=detail)
    request.record.detail = detail
    return request.access.missing(path)


async def _measure(request: AuthenticatedRequest, backend: BackendSession, path: Segments) -> None:
    """A backend can be replaced without a sign, so a fact is measured when access hangs on it."""
    mount = backend.mount
    inner, profile = path[len(mount.path) :], mount.profile
    wild = {Trait.EXPANDS_WILDCARDS} if names.WILDCARD.search("/".join(inner)) else set()
    traits = (names.changing(inner, names.LOOKUP) & PROBED | wild) - profile.certain
    traits -= overrides(mount.settings).keys()
    if not traits or mount.settings.dialect != "auto":
        return
    others, ruled_otherwise = [], True
    with suppress(Refusal):
        others = [mount.path + each for each in names.readings(inner, names.LOOKUP)]
        ruled_otherwise = bool(wild) or any(
            _is_ruled_otherwise(request, mount, path, other) for other in others
        )
    narrowed = request.policy.uses_files or request.access.scope is not None
    if not (ruled_otherwise or narrowed or request.method not in READS):
        return
    now = time.time()
    if traits & profile.possible:
        if now - mount.surveyed > _RETRY:
            await survey(backend, others)
            return
        traits -= profile.possible
    if profile.dialect.known or not ruled_otherwise:
        traits = frozenset(each for each in traits if now - mount.probed.get(each, 0) > _FRESH)
    if traits:
        await probe_again(backend, traits, others)


def _is_ruled_otherwise(
    request: AuthenticatedRequest, mount: Mount, path: Segments, other: Segments
) -> bool:
    view = request.access.view
    return view.key(other) != view.key(path) or mount.history_root(other) is not None


async def _found_despite_profile(
    request: AuthenticatedRequest, backend: BackendSession, path: Segments
) -> Segments | None:
    """A more closely held reading that probes have ruled out, but that this very path leads to.

    They ask in one folder, and a proxy may hand another folder to another server.
    """
    mount, inner = backend.mount, path[len(backend.mount.path) :]
    measured = (names.LOOKUP & PROBED).difference(overrides(mount.settings))
    if mount.settings.dialect != "auto" or not names.changing(inner, measured):
        return None
    others: set[Segments] = set()
    with suppress(Refusal):  # they cannot be listed, and `_measure` has just asked
        others = {mount.path + each for each in names.readings(inner, measured)}
    others -= set(mount.readings(path, names.LOOKUP))
    suspects = sorted(each for each in others if _is_ruled_otherwise(request, mount, path, each))
    if not suspects or await is_missing(backend, path):
        return None
    for length in range(len(mount.path) + 1, len(path) + 1):
        if names.is_plain(path[length - 1]):
            continue
        listed = await is_listed(request, backend, path[:length])
        if listed:
            continue
        for other in suspects:
            if listed is False or await finds(backend, path, other):
                return other
    return None


async def _check_creatable(
    request: AuthenticatedRequest, backend: BackendSession, path: Segments
) -> None:
    """Some names break listings or are stored as others. They may be used, but never made."""
    mount = backend.mount
    rewritten = names.trigger(mount.profile.certain & {Trait.MAPS_PICTURES})
    for length in range(len(mount.path) + 1, len(path) + 1):
        here = path[:length]
        if names.CONTROL.search(here[-1]) or rewritten(here[-1]):
            visible = (await request.access.verdict(here, LIST)).visible
            if visible and await is_listed(request, backend, here):
                continue
            detail = f"{show(here)} contains a control character, and is not listed"
            # One who has not logged in must be asked to, as for any other name.
            if request.method in READS or request.access.identity.name is None:
                raise request.access.absence(Reason.UNSAFE_NAME, detail)
            message = "A new name may not contain a control character, or a symbol for one."
            raise Refusal(Reason.UNSAFE_NAME, message, detail=detail)


async def _is_alias(request: AuthenticatedRequest, backend: BackendSession, path: Segments) -> bool:
    """Whether something answers to this name that its folder does not list so."""
    profile, name = backend.mount.profile, path[-1]
    wild = _may_match_others(name, profile)
    vanishes = not names.is_plain(name) and names.may_vanish(name, names.LOOKUP & profile.possible)
    by_case = Trait.FOLDS_CASE in profile.certain and request.policy.options.case == "sensitive"
    if not (wild or vanishes or by_case):
        return False
    try:
        kind = await kind_of(backend, path)
    except AboutAnotherPath:
        return True
    if kind is Kind.MISSING or (kind is Kind.FILE and not (wild or by_case)):
        return False
    listed = await is_listed(request, backend, path)
    # Where no listing can tell, a server that minds case at least has no short names.
    minds_case = Trait.FOLDS_CASE not in profile.possible
    if listed is None and minds_case and not (vanishes or names.WILDCARD.search(name)):
        return False
    return not listed


def _may_match_others(name: str, profile: Profile) -> bool:
    short = Trait.WINDOWS_NAMES in profile.possible and names.SHORT_NAME.search(name)
    wildcard = Trait.EXPANDS_WILDCARDS in profile.possible and names.WILDCARD.search(name)
    return bool(short or wildcard)
