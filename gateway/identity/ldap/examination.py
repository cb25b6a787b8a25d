"""What an operator should know of a directory before anyone logs in. It only reads."""

from collections.abc import Iterator
from unicodedata import normalize

from gateway.identity.ldap import filters
from gateway.identity.ldap.client import LdapClient
from gateway.identity.ldap.connection import SearchFailed, ServerFault
from gateway.identity.ldap.directory import OUTSIDE, Directory
from gateway.identity.ldap.model import Person
from gateway.identity.report import SourceReport
from gateway.paths import fold
from gateway.policy.lint.names import NamesInUse
from gateway.refusals import Refusal

_SAMPLE = 25
# Of each kind. Every name costs a few searches.
_MAX_NAMES = 200


def examine(client: LdapClient, names: NamesInUse, alone: bool) -> SourceReport:
    """If the directory is `alone`, no other source can know a name that it lacks."""
    report, faults = SourceReport("ldap", ", ".join(client.settings.url)), []
    for url in client.settings.url:
        try:
            with client.directory(url) as directory:
                layout = directory.layout
                for base in filter(None, (layout.user_base, layout.group_base)):
                    directory.connection.sample(base, "(objectClass=*)", 1, "objectClass")
                if not report.details:
                    report.details = _details(directory)
                    _try_people(directory, report)
                    report.warnings += _of_groups(directory, names, alone)
                    report.warnings += _of_users(directory, names, alone)
        except ServerFault as fault:
            faults.append(f"{url}: {fault}")
        except Refusal as refusal:
            report.error = report.error or refusal.detail
    if report.details:
        report.warnings += faults
    else:
        report.error = report.error or "; ".join(faults)
    return report


def _details(directory: Directory) -> dict[str, str]:
    layout = directory.layout
    groups = f"below {layout.group_base}, named by {layout.group_attribute}"
    return {
        "server": layout.kind,
        "bound as": directory.settings.bind_dn or "anonymous",
        "users": f"below {layout.user_base}, named by {layout.name_attribute}",
        "groups": groups if layout.group_base else "none get grants, as there is no group_base",
        **({"domains": ", ".join(dict.fromkeys(directory.domains))} if directory.domains else {}),
    }


def _try_people(directory: Directory, report: SourceReport) -> None:
    layout, connection = directory.layout, directory.connection
    anyone, windows = filters.for_anyone(layout.user_filter), layout.kind == "Active Directory"
    queries = [anyone]
    if windows:  # Rights differ from one OU to the next, so look for where they are missing.
        anyone = f"(&{anyone}(!(objectClass=computer)))"
        queries = [f"(&{anyone}(!(&(userAccountControl=*)(accountExpires=*))))", anyone]
    found = (
        connection.sample(layout.user_base, q, _SAMPLE, *directory.person_attributes)
        for q in queries
    )
    entries = [entry for each in found for entry in each]
    if not entries:
        report.error = f"the bind account finds nobody below {layout.user_base} with {anyone}"
        return
    named = [entry for entry in entries if entry.raw(layout.name_attribute)] or entries
    people = [person for person in map(directory.person, named) if not person.barred]
    if hidden := next((person for person in people if person.unreadable), None):
        report.warnings.append(
            f"the bind account may not read {hidden.unreadable} of {hidden.dn!r}, so the keys and "
            "tokens of such users are refused: grant that right, or set assume_enabled: true"
        )
    _try_groups(directory, list(dict.fromkeys(people)), report)
    report.warnings += _of_layout(directory, anyone)


def _try_groups(directory: Directory, people: list[Person], report: SourceReport) -> None:
    refused, unknown = [], []
    for person in people:
        try:
            if why := directory.listing(person).unknown_groups:
                unknown.append(f"every group deny applies to {person.name!r}: {why}")
        except Refusal as refusal:
            refused.append(f"{person.name!r} cannot log in: {refusal.detail}")
    if refused and len(refused) == len(people):
        report.error, refused = refused[0], []
    for found in filter(None, (refused, unknown)):
        report.warnings.append(f"{found[0]} ({len(found)} of the {len(people)} people tried)")


def _of_layout(directory: Directory, anyone: str) -> Iterator[str]:
    layout, settings, connection = directory.layout, directory.settings, directory.connection
    if layout.kind != "Active Directory":
        try:
            connection.sample(layout.root or layout.user_base, "(objectClass=*)", 1, "objectClass")
            seen = layout.root is not None
        except SearchFailed:
            seen = False
        if layout.group_base and not seen:
            yield (
                "the bind account cannot search the whole tree, so a deny misses those who are in "
                "its group only by way of one outside group_base"
            )
        return
    unset = settings.user_filter and "computer_logins" not in settings.model_fields_set
    computers = f"(&{filters.for_anyone(layout.user_filter)}(objectClass=computer))"
    if unset and connection.sample(layout.user_base, computers, 1, "objectClass"):
        yield (
            "user_filter finds computer accounts, which cannot log in: set computer_logins to true "
            "to let them, and otherwise to false"
        )
    by_default = settings.user_base and not settings.name_attribute
    if by_default and connection.sample(layout.user_base, f"(&{anyone}(uid=*))", 1, "uid"):
        yield "users are named by sAMAccountName; to name them by their uid, set name_attribute"


def _of_groups(directory: Directory, names: NamesInUse, alone: bool) -> Iterator[str]:
    for name in sorted(names.granted | names.refused)[:_MAX_NAMES]:
        found = directory.groups_named(name)
        groups = [group for group in found if fold(group.name.removeprefix("/")) == fold(name)]
        own, memberless = name in names.defined, directory.memberless(name)
        for dn in memberless:
            yield f"the bind account sees no members of {dn!r}, so group:{name} misses them"
        for group in found if name in names.granted else ():
            if not group.flaw and group.name.startswith(f"{name}/"):
                yield f"the grants to group:{name} reach {group.dn!r} too, as it is nested by name"
        for group in groups if name in names.refused else ():
            yield from _of_unlisted_members(directory, name, group.dn)
        if not (found or memberless) and alone and not own and directory.layout.group_base:
            yield f"the policy names the group {name!r}, which the directory does not show"
        for group in groups:
            flaw = group.flaw or (f"it is spelled {group.name!r}" if group.name != name else "")
            # The policy's own group is none the worse for a namesake that it was not meant to have.
            if flaw and name in names.granted and not (own and flaw == OUTSIDE):
                yield f"the grants to group:{name} do not reach the members of {group.dn!r}: {flaw}"
            if flaw and name in names.refused:
                yield (
                    f"rules against group:{name} apply to the members of {group.dn!r}, "
                    f"though {flaw}"
                )


def _of_unlisted_members(directory: Directory, name: str, dn: str) -> Iterator[str]:
    """Whom a `group_base` might be thought to leave out."""
    if directory.settings.group_base is None:
        return
    try:
        ways = [f"the members of {each!r}" for each in directory.outside_members(dn)[:1]]
    except SearchFailed:  # which `_of_layout` tells of
        ways = []
    ways += ["those whose primary group it is"] if directory.is_primary_group(dn) else []
    for way in ways:
        yield f"rules against group:{name} also apply to {way}, even outside group_base"


def _of_users(directory: Directory, names: NamesInUse, alone: bool) -> Iterator[str]:
    for name in sorted(names.users)[:_MAX_NAMES]:
        try:
            person = directory.find_claimed(name)
        except Refusal as refusal:
            yield f"the policy names the user {name!r}: {refusal.detail}"
            continue
        if fault := _fault(name, person, alone):
            yield f"the policy names the user {name!r}, {fault}"


def _fault(name: str, person: Person | None, alone: bool) -> str:
    if person is None:
        return "whom the directory does not show" if alone else ""
    if person.name != name and normalize("NFC", person.name) == name:
        return f"whom the directory spells {person.name!a}, not in Unicode's form NFC: fix that"
    if person.name != name:
        return (
            f"who is {person.name!r} in the directory: denies apply to them, but grants "
            "need that name"
        )
    return f"who {person.barred}" if person.barred else ""
