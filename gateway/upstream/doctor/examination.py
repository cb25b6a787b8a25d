"""One backend's profile, and what follows from it for its operator."""

import string
from contextlib import suppress
from ipaddress import ip_address

from gateway.dav.names import HABITS, LOOKUP, readings
from gateway.dav.traits import OF_THE_URL, Trait
from gateway.listings.errors import outside_the_mount
from gateway.listings.index import parse_index
from gateway.paths import Segments, encode, show
from gateway.refusals import Refusal
from gateway.upstream.doctor.experiments import Experiments
from gateway.upstream.doctor.interpreting import own_pages
from gateway.upstream.doctor.report import Report, ReportedFact
from gateway.upstream.doctor.scratch import SCRATCH, Scratch
from gateway.upstream.folders import list_folder
from gateway.upstream.mount import Mount
from gateway.upstream.probes import entries_in, head, propfind
from gateway.upstream.profile import Facts, SamplePath, overrides
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE, BackendSession
from gateway.upstream.spellings import PROBED, answers_any_name, finds
from gateway.upstream.survey import survey

# To deny one of these to a backend that has it opens a way around the policy.
_ALIASING = {*HABITS, *OF_THE_URL, Trait.EXTRA_PATH, Trait.ADDS_SUFFIXES, Trait.WINDOWS_NAMES}
# A running gateway measures these again and again, which a setting would stop.
_MEASURED = PROBED | {Trait.ADDS_SUFFIXES, Trait.MISSING_AS_207, Trait.GETS_ANYTHING}
_SHORT_LISTING = 1024 * 1024
_BLIND_SPOTS = (
    "Symlinks and hard links serve a file under another path, with that path's rules.",
    "Rewrite rules and precompressed siblings (NAME.gz) do the same.",
    "Trash, version and snapshot folders under unusual names contain copies that the originals' "
    "rules do not cover.",
    "Direct access to the backend, by another address or protocol, bypasses the policy.",
)


async def examine(mount: Mount, index_limit: int, *, write: bool = False) -> Report:
    report, backend = Report(mount.label, mount.url(mount.path, slash=True)), BackendSession(mount)
    try:
        if fault := await survey(backend):
            raise fault
        await _check_hrefs(backend)
        report.listing = await _listing(backend, index_limit)
        report.warnings += await _notable_folders(backend, index_limit)
        report.warnings += await _direct_access(mount)
        report.leaks += await own_pages(backend)
        report.wrote = write and await _experiment(backend, report)
        if not report.wrote:
            await _try_other_spellings(backend, report)
    except Refusal as refusal:
        report.error = "; ".join(filter(None, (refusal.detail or str(refusal), report.error)))
        if mount.settings.pass_login and mount.login is None and mount.logins.offered:
            report.error += "; with `pass_login`, only `doctor` and the probes use it"
        return report
    _describe(mount, report)
    return report


async def _check_hrefs(backend: BackendSession) -> None:
    root = backend.mount.path
    if backend.mount.profile.dav:
        with await propfind(backend, root, slash=True, depth=0) as reply:
            found = (
                [it async for it in entries_in(reply, backend, root)] if reply.status == 207 else []
            )
        if any(batch.unmapped for batch in found) and not any(batch.paths for batch in found):
            raise outside_the_mount()


async def _try_other_spellings(backend: BackendSession, report: Report) -> None:
    mount = backend.mount
    if (sample := mount.profile.observed.sample) is not None:
        report.leaks += await _unlisted_aliases(backend, sample)
    elif await answers_any_name(backend, mount.path):
        report.warnings.append(
            "It answers even for names that do not exist, so probes show little."
        )
    elif status := await root_refusal(backend):
        report.warnings.append(
            f"It showed neither a file nor a folder: the root gives {status}. Unless it has no "
            "listings at all, check the mount's `backend` and `login`."
        )


async def root_refusal(backend: BackendSession) -> int | None:
    """403 or 404, if the mount's root gives that and cannot be listed either."""
    root = backend.mount.path
    status = (await head(backend, root, slash=True)).status
    if status in (403, 404) and await list_folder(backend, root, _SHORT_LISTING) is None:
        return status
    return None


async def _experiment(backend: BackendSession, report: Report) -> bool:
    """Returns whether anything could be written."""
    mount, before = backend.mount, backend.mount.profile.facts
    if not mount.profile.dav:
        report.warnings.append("Nothing was written: without WebDAV there is no scratch folder.")
        return False
    scratch = Scratch(backend)
    experiments = Experiments(scratch)
    try:
        async with scratch:
            try:
                await experiments.begin()
            except Refusal as refusal:
                report.warnings.append(f"Nothing could be written: {refusal.detail or refusal}.")
                return False
            await experiments.run()
            report.leaks += await _unlisted_aliases(backend, experiments.sample)
    finally:
        if (left := scratch.left_behind) is not None:
            report.error = f"the scratch folder {show(left)} could not be removed: delete it"
    mount.learn(experiments.facts)
    if before[Trait.HIDES_NAMES].value is None and Trait.HIDES_NAMES in mount.profile.certain:
        report.leaks.append(
            "PROPFIND leaves out some names, so COPY, MOVE and DELETE of a folder can reach "
            "protected files unseen. Set `hides_names: true` under the mount's `facts`."
        )
    report.leaks += experiments.strays + experiments.interpreted
    report.warnings += experiments.troubles
    report.settings = _worth_keeping(before, mount.profile.facts)
    return True


def _worth_keeping(before: Facts, after: Facts) -> dict[str, bool]:
    return {
        trait.value: fact.value
        for trait, fact in after.items()
        if fact.value is not None and fact.value != before[trait].value and trait not in _MEASURED
    }


def _describe(mount: Mount, report: Report) -> None:
    profile = mount.profile
    report.server, report.dialect = profile.observed.server or None, profile.dialect.name
    report.dav, report.offered = _own_classes(mount), ", ".join(profile.classes) or None
    report.supplied = _supplied(mount)
    report.login = mount.logins.scheme if mount.login else None
    for trait, (value, evidence) in profile.facts.items():
        report.facts[trait.value] = ReportedFact(value, trait.meaning, evidence)
    for trait, setting in overrides(mount.settings).items():
        seen = profile.observed.facts.get(trait)
        if seen is not None and seen.value and not setting.value:
            text = f"{trait.meaning} That is ruled out by {setting.evidence}, but {seen.evidence}."
            (report.leaks if trait in _ALIASING else report.warnings).append(text)
    report.warnings += _from_profile(mount)
    report.blind_spots += _BLIND_SPOTS


def _own_classes(mount: Mount) -> str | None:
    observed = mount.profile.observed
    stated = [name.strip() for line in observed.classes for name in line.split(",")]
    return ", ".join(dict.fromkeys(["1", *stated])) if observed.dav else None


def _supplied(mount: Mount) -> dict[str, str]:
    """By the key under the mount's `complete` that turns each off."""
    profile, wanted = mount.profile, mount.settings.complete
    supplied = profile.supplied

    def lacks(*traits: Trait) -> bool:
        return profile.dav and not profile.possible.isdisjoint(traits)

    repairs = (
        (profile.dav and supplied.repairs, "whole PROPFIND answers"),
        (supplied.copies, "Depth and Overwrite in COPY and MOVE"),
        (wanted.statuses and lacks(Trait.MAKES_PARENTS), "409 for a missing parent"),
    )
    statuses = "; ".join(text for applies, text in repairs if applies)
    parts = (
        ("propfind", supplied.propfind, "read-only WebDAV, made from the index pages"),
        ("locks", supplied.locks, "LOCK and UNLOCK"),
        ("properties", wanted.properties and lacks(Trait.DROPS_PROPERTIES), "dead properties"),
        (
            "preconditions",
            wanted.preconditions and lacks(Trait.IGNORES_CONDITIONS, Trait.OMITS_ETAGS),
            "If-Match and If-None-Match, and ETags for files that have none",
        ),
        ("statuses", bool(statuses), statuses),
        (
            "folders",
            wanted.folders and lacks(Trait.HIDES_DOTFILES),
            "COPY, MOVE and DELETE of folders that may contain unlisted dot-files",
        ),
    )
    return {key: text for key, applies, text in parts if applies}


async def _unlisted_aliases(backend: BackendSession, sample: SamplePath) -> list[str]:
    """Spellings that lead to the sample by a habit for which the gateway has no readings."""
    if sample.is_folder:
        return []
    *folder, name = sample.path
    marks = string.punctuation.replace("/", "")
    spellings = [f"{name}{mark}x" for mark in marks]
    spellings += [name[0] + mark + name[1:] for mark in f"{marks}\u0301"]
    spellings.append(f"{name}~")
    leaks = []
    for spelling in spellings:
        path: Segments = (*folder, spelling)
        foreseen = (name,) in readings((spelling,), LOOKUP) or "*" in spelling
        if not foreseen and await finds(backend, path, sample.path):
            leaks.append(
                f"It serves {encode(sample.path)} for {encode(path)}, so a rule for one name "
                "does not cover the other. Turn that off in the backend."
            )
    return leaks[:3]


async def _listing(backend: BackendSession, limit: int) -> str:
    mount = backend.mount
    instead = "the gateway makes its own page" if mount.profile.dav else "it is refused"
    with await backend.send("GET", mount.path, True, READABLE) as reply:
        if reply.status != 200:
            own = f", so {instead}" if mount.profile.dav else ""
            return f"none: GET of the root gives {reply.status}{own}"
        if "ETag" in reply.headers and mount.profile.dialect.known:
            return "not seen: the root has an index file"
        try:
            body, kind = await read_whole(reply, limit), reply.headers.get("Content-Type", "")
            index = parse_index(body, kind, mount.path, mount.prefixes)
        except Refusal as refusal:
            return f"cannot be filtered, so {instead}: {refusal.detail}"
    unknown = "unknown HTML, shown as the gateway's own page"
    return unknown if index.format == "html" else index.format


def _from_profile(mount: Mount) -> list[str]:
    profile = mount.profile
    hides_dotfiles = profile.dav and Trait.HIDES_DOTFILES in profile.possible
    findings = (
        (
            not profile.dialect.known,
            "This server is of no known kind, so some requests cost a further probe.",
        ),
        (
            not profile.dav and not profile.supplied.propfind,
            "It does not speak WebDAV, and `complete.propfind` is off: browsers and plain HTTP "
            "clients only.",
        ),
        (
            profile.dav and not profile.locks,
            "It has no locks, and `complete.locks` is off: Office and Finder will not save.",
        ),
        (
            hides_dotfiles and mount.settings.complete.folders,
            "PROPFIND may leave out dot-files, so a DELETE of a folder that the policy cannot "
            "prove safe leaves a leftover in the trash until `davgate trash purge`. If no rule "
            "protects a dot-file, set `hides_dotfiles: false`.",
        ),
        (
            hides_dotfiles and not mount.settings.complete.folders,
            "PROPFIND may leave out dot-files, so a folder operation that the policy cannot prove "
            "safe is refused. If no rule protects a dot-file, set `hides_dotfiles: false`.",
        ),
        (
            profile.dav
            and Trait.WRITES_IN_PLACE in profile.possible
            and mount.settings.spool is False,
            "It may write in place and `spool` is off: an interrupted upload destroys "
            "the old file.",
        ),
        (
            Trait.ADDS_SUFFIXES in profile.certain,
            "MultiViews is on, or something like it: a file is also served under its name without "
            "the extension. The gateway checks for that, which costs requests. Turn it off.",
        ),
        (
            Trait.FOLDS_CASE in profile.certain,
            "Names ignore letter case. With `case: sensitive` in the policy, each request must "
            "then list its folders.",
        ),
    )
    return [text for found, text in findings if found]


async def _notable_folders(backend: BackendSession, limit: int) -> list[str]:
    mount = backend.mount
    listed = [child.name for child in await list_folder(backend, mount.path, limit) or ()]
    leftovers = [name for name in sorted(listed) if name.startswith(SCRATCH)]
    notes = [f"Another `doctor --write` has left {name}: delete it." for name in leftovers]
    return _history(mount, listed) + notes


def _history(mount: Mount, listed: list[str]) -> list[str]:
    found = [name for name in listed if mount.is_history((*mount.path, name))]
    if not found:
        return []
    closed = "They are closed to those from whom anything is hidden."
    state = (
        "`history` is open: forbid them in the policy."
        if mount.settings.history == "open"
        else closed
    )
    return [f"These may contain copies of protected files: {', '.join(sorted(found))}. {state}"]


async def _direct_access(mount: Mount) -> list[str]:
    url, target = mount.settings.backend, mount.target(mount.path, slash=True)
    with await mount.pool.send("HEAD", target, mount.host + READABLE) as reply:
        if reply.status in (401, 403):
            return []
    local = url.host == "localhost"
    with suppress(ValueError):
        local = ip_address(url.host).is_loopback
    who = "Any process on this machine" if local else f"Whoever can reach {url.authority}"
    return [f"{who} has direct access to the backend: it asks for no login."]
