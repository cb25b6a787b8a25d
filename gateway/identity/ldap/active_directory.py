"""Where Active Directory answers otherwise: principal names, and the groups of a Windows login.

`tokenGroups` has those groups whole: primary, nested, and wherever they lie. They alone get grants.
`memberOf` adds the distribution groups, which a deny may name too.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

from gateway.identity.credentials import strip_domain, with_domains
from gateway.identity.ldap import filters
from gateway.identity.ldap.connection import LdapEntry
from gateway.identity.ldap.directory import CONTESTED, OUTSIDE, Directory, check_count, nameless
from gateway.identity.ldap.filters import any_of, equals
from gateway.identity.ldap.layout import is_same_place
from gateway.identity.ldap.model import Group, Listing, Person, unavailable
from gateway.paths import fold
from gateway.refusals import Reason, Refusal

_ACCOUNT = "sAMAccountName"
_PRINCIPAL = "userPrincipalName"
_DISTRIBUTION = "it is a distribution group; see distribution_groups"
_THROUGH_LIST = "the user is in it only through a distribution group; see distribution_groups"
_LOCAL = "it is a built-in group, and no group_base names its place"
# A SID is 8 bytes of heading, then numbers of 4 bytes. The last is unique within its domain.
_BUILTIN = bytes.fromhex("010200000000000520000000")  # S-1-5-32
_BUILTIN_USERS = "545"
_DOMAIN_USERS = (513).to_bytes(4, "little")
_FIRST_NAME = re.compile(r"[^=]*=((?:\\.|[^,\\])*)")


class ActiveDirectory(Directory):
    @property
    def _root(self) -> str:
        return self.layout.root or self.layout.user_base

    @property
    def person_attributes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*super().person_attributes, _ACCOUNT, _PRINCIPAL)))

    def find(self, login: str) -> Person | None:
        holders = self._principals(login)
        return self._holder(holders) if holders else super().find(login)

    def find_claimed(self, login: str) -> Person | None:
        holders = self._principals(login)
        return self._holder(holders) if holders else super().find_claimed(login)

    def find_excluded(self, login: str, claimed: bool) -> Person | None:
        holders = self._principals(login) if claimed else []
        found = self._anyone(equals("distinguishedName", entry.dn) for entry in holders)
        if holders and not found:
            detail = f"{holders[0].dn!r} has this principal name, and no name_attribute"
            raise Refusal(Reason.NAME_CONFLICT, "Wrong user name or password.", detail=detail)
        return self._excluded(found) if found else super().find_excluded(login, claimed)

    def _principals(self, login: str) -> list[LdapEntry]:
        """In the whole domain: one who may not log in must not be taken for a namesake who may."""
        queries = [equals(_PRINCIPAL, login)] if "@" in login else []
        return self.connection.search(self._root, queries, _PRINCIPAL)

    def _holder(self, principals: list[LdapEntry]) -> Person | None:
        places = "".join(equals("distinguishedName", entry.dn) for entry in principals)
        entry = self._only(f"(&(|{places}){filters.for_anyone(self.layout.user_filter)})")
        return entry and self._confirmed(entry)

    def _aliases(self, entry: LdapEntry, name: str) -> set[str]:
        """`mary@other.example` may be the principal name of someone who is not `mary`."""
        own = {v for a in (*self.name_attributes, _ACCOUNT, _PRINCIPAL) for v in entry.texts(a)}
        guessed = {strip_domain(each, self.domains) for each in own}
        guessed |= with_domains(entry.text(_ACCOUNT) or name, self.domains)
        terms = (equals(_PRINCIPAL if "@" in each else _ACCOUNT, each) for each in guessed - own)
        others = self.connection.search(self._root, any_of(terms), _ACCOUNT, _PRINCIPAL)
        taken = {
            fold(o.text(a)) for o in others if o.dn != entry.dn for a in (_ACCOUNT, _PRINCIPAL)
        }
        return own | {each for each in guessed if fold(each) not in taken}

    def _unreadable(self, entry: LdapEntry) -> str:
        """Every account has both."""
        return next((a for a in ("userAccountControl", "accountExpires") if not entry.raw(a)), "")

    def listing(self, person: Person) -> Listing:
        attributes = ("tokenGroups", "memberOf", "objectSid", "primaryGroupID")
        user = self.connection.completed(self.connection.read(person.dn, *attributes))
        sids = user.raw("tokenGroups")
        if not sids:  # Everyone has a primary group.
            raise unavailable(
                f"tokenGroups of {person.dn!r} cannot be read: the bind account lacks the right "
                "to read it, or no global catalog answers"
            )
        check_count(person, len(sids))
        token = self._fetch(equals("objectSid", sid) for sid in sids)
        others, unseen = self._beyond(person, user, token)
        primary, direct = user.text("primaryGroupID"), set(user.texts("memberOf"))
        ways = {dn: "member" if dn in direct else "nested" for dn in (*token, *others, *unseen)}
        ways |= {dn: "primary" for dn, entry in token.items() if _rid(entry) == primary}
        groups = self._judged(token | others, ways, in_token=token)
        groups += [
            Group(_first_name(dn), dn, ways[dn], "its entry cannot be read") for dn in unseen
        ]
        if filters.beside_membership(self.settings.group_filter) is None:
            groups += super().listing(person).groups
        # SIDs of other domains, and former ones, have never had a name here.
        domain = _sid(user)[:-4]
        unnamed = set(sids) - set(map(_sid, token.values()))
        hidden = sum(sid[:-4] == domain or not domain for sid in unnamed)
        unknown = f"the bind account may not read {hidden} of the user's groups" if hidden else ""
        return Listing(person, tuple(groups), unknown)

    def groups_named(self, name: str) -> list[Group]:
        terms = filters.nested_by_name(self.layout.group_attribute, name)
        found = self._fetch([*terms, equals("cn", name), equals(_ACCOUNT, name)])
        security = {dn: entry for dn, entry in found.items() if _is_security(entry)}
        groups = self._judged(found, dict.fromkeys(found, ""), in_token=security)
        if filters.beside_membership(self.settings.group_filter) is None:
            groups += super().groups_named(name)
        return groups

    def _held_by(self, dns: Sequence[str]) -> tuple[list[str], str]:
        return [equals("memberOf", dn) for dn in dns], "(objectClass=group)"

    def is_primary_group(self, dn: str) -> bool:
        query = equals("primaryGroupID", _rid(self.connection.read(dn, "objectSid")))
        return bool(self.connection.sample(self.layout.user_base, query, 1, _ACCOUNT))

    def _fetch(
        self, terms: Iterable[str], base: str | None = None, rest: str = ""
    ) -> dict[str, LdapEntry]:
        attributes = {self.layout.group_attribute, "cn", _ACCOUNT, "objectSid", "groupType"}
        queries = list(any_of(terms, f"(objectClass=group){rest}"))
        if base:
            return {e.dn: e for e in self.connection.search(base, queries, *attributes)}
        # On a global catalog, `group_base` may lie in another domain than the users.
        root, apart = self._root, self.layout.group_base
        inside = apart is None or is_same_place(
            ",".join(apart.split(",")[-root.count(",") - 1 :]), root
        )
        bases = (root,) if inside or apart is None else (root, apart)
        found = (self.connection.search(b, queries, *attributes, "memberOf") for b in bases)
        return {entry.dn: entry for entries in found for entry in entries}

    def _beyond(
        self, person: Person, user: LdapEntry, token: Mapping[str, LdapEntry]
    ) -> tuple[dict[str, LdapEntry], set[str]]:
        """The groups that only `memberOf` leads to: those that can be read, and the rest."""
        found: dict[str, LdapEntry] = {}
        asked, level = set(token), [user, *token.values()]
        while wanted := {dn for entry in level for dn in entry.texts("memberOf")} - asked:
            asked |= wanted
            check_count(person, len(asked))
            more = self._fetch(equals("distinguishedName", dn) for dn in sorted(wanted))
            found |= more
            level = list(more.values())
        return found, asked - token.keys() - found.keys()

    def _judged(
        self,
        entries: Mapping[str, LdapEntry],
        ways: Mapping[str, str],
        in_token: Mapping[str, LdapEntry],
    ) -> list[Group]:
        """Each group under every name that a rule may call it by."""
        attribute, holders = self.layout.group_attribute, self._holders(entries.values())
        groups = []
        for dn, entry in entries.items():
            # These are about the controllers alone, and a policy may have its own Administrators.
            local = _sid(entry).startswith(_BUILTIN) and not (
                self.settings.group_base and dn in holders.get(entry.text(attribute), {})
            )
            if local and _rid(entry) == _BUILTIN_USERS:  # which holds everyone
                continue
            names = entry.texts(attribute)
            for name in dict.fromkeys((*names, *entry.texts("cn"), *entry.texts(_ACCOUNT))):
                flaw = self._flaw(entry, name, holders.get(name, {}), dn in in_token)
                flaw = _LOCAL if local else flaw or self._slashed(name)
                if name not in names:
                    flaw = f"grants must name it by its {attribute}, {entry.text(attribute)!r}"
                groups.append(Group(name, dn, ways[dn], flaw))
        return groups

    def _holders(self, entries: Iterable[LdapEntry]) -> dict[str, dict[str, LdapEntry]]:
        """By name, the groups that `group_base` and `group_filter` admit."""
        base, attribute = self.layout.group_base, self.layout.group_attribute
        rest = filters.beside_membership(self.settings.group_filter)
        if base is None or rest is None:
            return {}
        terms = (
            equals(attribute, name) if name else equals("distinguishedName", entry.dn)
            for entry in entries
            for name in entry.texts(attribute) or [""]
        )
        holders: dict[str, dict[str, LdapEntry]] = {}
        for dn, entry in self._fetch(terms, base, rest).items():
            if not entry.raw(attribute) and self._can_grant(entry):
                raise nameless(attribute, entry)
            for name in entry.texts(attribute):
                holders.setdefault(name, {})[dn] = entry
        return holders

    def _flaw(
        self, entry: LdapEntry, name: str, holders: Mapping[str, LdapEntry], in_token: bool
    ) -> str:
        if not self._can_grant(entry):
            return _DISTRIBUTION
        if not (in_token or self.settings.distribution_groups):
            return _THROUGH_LIST
        rivals = [dn for dn, other in holders.items() if dn != entry.dn and self._can_grant(other)]
        # Nobody can make another of these, so it needs no `group_base` to vouch for it.
        everyone = _sid(entry).endswith(_DOMAIN_USERS) and self.layout.group_base and not rivals
        if entry.dn not in holders and not everyone:
            return OUTSIDE if self.layout.group_base else "there is no group_base"
        # No two groups of a domain have one account name.
        rightful = fold(entry.text(_ACCOUNT)) == fold(name)
        return CONTESTED if rivals and not (rightful or self.settings.merge_groups) else ""

    def _can_grant(self, group: LdapEntry) -> bool:
        return self.settings.distribution_groups or _is_security(group)


def _is_security(group: LdapEntry) -> bool:
    """The top bit of a signed number. If it cannot be read, `tokenGroups` alone decides."""
    return group.text("groupType")[:1] in ("-", "")


def _sid(entry: LdapEntry) -> bytes:
    return b"".join(entry.raw("objectSid")[:1])


def _rid(entry: LdapEntry) -> str:
    return str(int.from_bytes(_sid(entry)[-4:], "little"))


def _first_name(dn: str) -> str:
    found = _FIRST_NAME.match(dn)
    return re.sub(r"\\(.)", r"\1", found[1]) if found else dn
