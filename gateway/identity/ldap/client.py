"""The blocking conversation with an LDAP server. Nothing else imports ldap3."""

import math
import re
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import ldap3
from ldap3.core.exceptions import LDAPException

from gateway.config.auth import LdapSettings
from gateway.config.fields import read_secret
from gateway.identity.tls_trust import tls_context
from gateway.refusals import Reason, Refusal

T = TypeVar("T")

MAX_GROUPS = 5000
_PAUSE_SECONDS = 1
_STATE_ATTRIBUTES = (
    "userAccountControl",
    "accountExpires",
    "pwdAccountLockedTime",
    "nsAccountLock",
)
# RFC 4511 A.2. Beside invalidCredentials, servers use these for a locked or passwordless account.
_REJECTED = frozenset({19, 48, 49, 50, 53})
_SECONDS_FROM_1601_TO_1970 = 11_644_473_600


class Person(NamedTuple):
    dn: str
    name: str
    disabled: bool


class _ServerFault(Exception):
    """This server cannot be used now; a replica might."""


class _LdapTls(ldap3.Tls):
    """ldap3's own class turns off the standard host name check and sends no server name."""

    def __init__(self, context: ssl.SSLContext) -> None:
        super().__init__()
        self._context = context

    def wrap_socket(self, connection: Any, do_handshake: bool = False) -> None:
        connection.socket = self._context.wrap_socket(
            connection.socket, server_hostname=connection.server.host
        )


class LdapClient:
    """Each question gets a connection of its own, so threads share nothing that is bound."""

    def __init__(self, settings: LdapSettings) -> None:
        self._settings = settings
        self._tls = _LdapTls(tls_context(settings.ca_file))
        self._password = settings.bind_dn and read_secret(
            settings.bind_password_file, settings.bind_password_env
        )
        self._working_url = settings.url[0]
        self._outage = (0.0, "")

    def find(self, login: str) -> Person | None:
        """Who is meant by what a user typed."""

        def ask(connection: ldap3.Connection) -> Person | None:
            query = _fill(self._settings.user_filter, name=login)
            person = self._person(connection, query)
            # Two entries with one name would be one user to the policy.
            return person if person and person == self._named(connection, person.name) else None

        return self._ask(ask)

    def look_up(self, name: str) -> tuple[Person, frozenset[str]] | None:
        """Who has this name, and their groups."""

        def ask(connection: ldap3.Connection) -> tuple[Person, frozenset[str]] | None:
            person = self._named(connection, name)
            return (person, self._groups(connection, person)) if person else None

        return self._ask(ask)

    def log_in(self, person: Person, password: str) -> frozenset[str] | None:
        """The person's groups, or None if the password is wrong."""
        if not password:  # RFC 4513 5.1.2: that would be an anonymous bind, and succeed.
            return None

        def ask(connection: ldap3.Connection) -> frozenset[str] | None:
            groups = self._groups(connection, person)
            return groups if _bind(connection, person.dn, password) else None

        return self._ask(ask)

    def _ask(self, question: Callable[[ldap3.Connection], T]) -> T:
        until, detail = self._outage
        if monotonic() < until:  # Those in the queue need not each wait for a timeout.
            raise _unavailable(detail)
        faults = []
        for url in sorted(self._settings.url, key=lambda url: url != self._working_url):
            try:
                with self._connect(url) as connection:
                    self._working_url = url
                    return question(connection)
            except (LDAPException, OSError, _ServerFault) as error:
                faults.append(f"{url}: {error}")
        detail = "; ".join(faults)
        self._outage = (monotonic() + _PAUSE_SECONDS, detail)
        raise _unavailable(detail)

    @contextmanager
    def _connect(self, url: str) -> Iterator[ldap3.Connection]:
        settings = self._settings
        timeout = math.ceil(settings.timeout)
        server = ldap3.Server(
            url.rstrip("/"), tls=self._tls, get_info=ldap3.NONE, connect_timeout=timeout
        )
        connection = ldap3.Connection(
            server,
            auto_referrals=False,  # A referral would be sent our password.
            auto_escape=False,
            check_names=False,
            read_only=True,
            receive_timeout=timeout,
        )
        try:
            connection.open()
            if settings.starttls and not server.ssl and not connection.start_tls(False):
                raise _ServerFault("StartTLS was refused")
            if settings.bind_dn and not _bind(connection, settings.bind_dn, self._password or ""):
                raise _ServerFault("bind_dn or its password was refused")
            yield connection
        finally:
            with suppress(LDAPException, OSError):
                connection.unbind()
            if connection.socket:
                connection.socket.close()

    def _named(self, connection: ldap3.Connection, name: str) -> Person | None:
        # The rest of `user_filter` still applies: it may say who is allowed to log in at all.
        anyone = re.sub(r"\**\{name\}\**", "*", self._settings.user_filter)
        named = _fill(f"({self._settings.name_attribute}={{name}})", name=name)
        return self._person(connection, f"(&{named}{anyone})")

    def _person(self, connection: ldap3.Connection, query: str) -> Person | None:
        attribute = self._settings.name_attribute
        found = _search(connection, self._settings.user_base, query, attribute, *_STATE_ATTRIBUTES)
        if not found:
            return None
        if len(found) > 1:
            raise Refusal(
                Reason.NAME_CONFLICT,
                "Wrong user name or password.",
                detail=f"several directory entries have one name: {sorted(found)[:2]}",
            )
        [(dn, values)] = found.items()
        if not values[attribute]:
            raise _unavailable(f"the name_attribute {attribute} of {dn!r} cannot be read")
        return Person(dn, min(values[attribute]), entry_is_disabled(values, time.time()))

    def _groups(self, connection: ldap3.Connection, person: Person) -> frozenset[str]:
        """One search for each level of nesting."""
        base, attribute = self._settings.group_base, self._settings.group_attribute
        names: dict[str, list[str]] = {}
        members = [person.dn]
        while base and members:
            each = (_fill(self._settings.group_filter, dn=dn, name=person.name) for dn in members)
            found = _search(connection, base, f"(|{''.join(each)})", attribute)
            members = [dn for dn in found if dn not in names]
            names.update((dn, values[attribute]) for dn, values in found.items())
            if len(names) > MAX_GROUPS:
                raise _unavailable(f"{person.dn!r} is in more than {MAX_GROUPS} groups")
        if not all(names.values()):
            raise _unavailable(f"the group_attribute {attribute} of a group cannot be read")
        return frozenset(name for values in names.values() for name in values)


def entry_is_disabled(values: dict[str, list[str]], now: float) -> bool:
    """By an administrator. A lockout after wrong passwords, which anyone can cause, is not."""
    flags, expires, locked_at, locked = (next(iter(values[a]), "") for a in _STATE_ATTRIBUTES)
    ticks = int(expires or 0)
    return (
        bool(int(flags or 0) & 2)  # Active Directory
        or 0 < ticks < (now + _SECONDS_FROM_1601_TO_1970) * 10**7
        or locked_at == "000001010000Z"  # OpenLDAP's password policy
        or locked.lower() == "true"  # 389 Directory Server and FreeIPA
    )


def _fill(template: str, **values: str) -> str:
    """In one pass, so that a value that looks like a placeholder stays a value."""
    pattern = r"\{(" + "|".join(values) + r")\}"
    return re.sub(pattern, lambda found: _escape(values[found[1]]), template)


def _escape(value: str) -> str:
    """More than RFC 4515 demands: ldap3 takes `>=` or `~=` inside a value for the operator."""
    return "".join(
        chr(byte) if bytes([byte]).isalnum() else f"\\{byte:02x}" for byte in value.encode()
    )


def _bind(connection: ldap3.Connection, dn: str, password: str) -> bool:
    # As bytes, or ldap3 would apply SASLprep and change some passwords.
    if connection.rebind(dn, password.encode(), ldap3.SIMPLE, read_server_info=False):
        return True
    if connection.result["result"] in _REJECTED:
        return False
    raise _ServerFault(f"bind: {connection.result['description']}")


def _search(
    connection: ldap3.Connection, base: str, query: str, *attributes: str
) -> dict[str, dict[str, list[str]]]:
    connection.search(base, query, attributes=attributes)
    if connection.result["result"] != 0:
        # Also when a size limit cut the answer short: a missing group could lift a deny.
        raise _unavailable(f"search below {base}: {connection.result['description']}")
    return {
        entry["dn"]: {
            name: [
                value.decode(errors="replace") for value in entry["raw_attributes"].get(name, ())
            ]
            for name in attributes
        }
        for entry in connection.response or ()
        if entry["type"] == "searchResEntry"
    }


def _unavailable(detail: str) -> Refusal:
    message = "The directory cannot be asked now. Try again shortly."
    return Refusal(
        Reason.IDENTITY_UNAVAILABLE, message, detail=detail, headers={"Retry-After": "5"}
    )
