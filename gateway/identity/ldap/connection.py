"""One blocking connection to an LDAP server. Nothing else imports ldap3."""

import math
import ssl
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import ldap3
from ldap3.core.exceptions import LDAPException

from gateway.config.auth import LdapSettings
from gateway.identity.ldap import causes

_PAGED = "1.2.840.113556.1.4.319"  # RFC 2696
_PASSWORD_POLICY = "1.3.6.1.4.1.42.2.27.8.5.1"
_PAGE_SIZE = 500
_MAX_ENTRIES = 20_000
# Result codes, from RFC 4511 A.2.
_SIZE_LIMIT = 4
_NO_PAGING = frozenset({11, 12, 53})
_OUT_OF_SIGHT = frozenset({32, 50})
_SERVER_TROUBLE = frozenset({51, 52, 80})
# Beside invalidCredentials, servers use these for a locked or passwordless account.
_REJECTED = frozenset({19, 48, 49, 50, 53})
# To a comparison: it holds, it does not, or it may not be made.
_IS_THERE = frozenset({5, 6, 50})
# OpenSSL's verification codes: for another host name or address, and for an unknown authority.
_OTHER_NAME = frozenset({62, 64})
_UNKNOWN_ISSUER = frozenset({2, 18, 19, 20, 21})


class ServerFault(Exception):
    """This server cannot be used now; a replica might."""


class SearchFailed(Exception):
    """Also when a limit cut the answer short: a missing group could lift a deny."""

    def __init__(self, base: str, result: dict[str, Any]) -> None:
        super().__init__(f"search below {base}: {result['description']}")
        self.out_of_sight = result["result"] in _OUT_OF_SIGHT


class LdapEntry(NamedTuple):
    dn: str
    attributes: dict[str, list[bytes]]  # by lower-case name

    def raw(self, attribute: str) -> list[bytes]:
        return self.attributes.get(attribute.lower(), [])

    def texts(self, attribute: str) -> list[str]:
        return [value.decode(errors="replace") for value in self.raw(attribute)]

    def text(self, attribute: str) -> str:
        return min(self.texts(attribute), default="")


class _Tls(ldap3.Tls):
    """ldap3's own class turns off the standard host name check and sends no server name."""

    def __init__(self, context: ssl.SSLContext) -> None:
        super().__init__()
        self._context = context
        self.failure: OSError | None = None  # ldap3 passes on only a repr of it

    def wrap_socket(self, connection: Any, do_handshake: bool = False) -> None:
        try:
            connection.socket = self._context.wrap_socket(
                connection.socket, server_hostname=connection.server.host
            )
        except OSError as error:
            self.failure = error
            raise


class LdapConnection:
    def __init__(self, ldap: Any) -> None:
        self._ldap = ldap
        self._page_size: int | None = _PAGE_SIZE
        # The bases below which a search was referred to another server, which is never asked.
        self.referred: set[str] = set()

    def bind(self, dn: str, password: str) -> str | None:
        """Why it was refused, or None if it was not."""
        if not password:  # RFC 4513 5.1.2: that would be an anonymous bind, and succeed.
            return causes.WRONG_PASSWORD
        ldap, controls = self._ldap, [(_PASSWORD_POLICY, False, None)]
        # As bytes, or ldap3 would apply SASLprep and change some passwords.
        if ldap.rebind(
            dn, password.encode(), ldap3.SIMPLE, read_server_info=False, controls=controls
        ):
            return None
        diagnostic = ldap.result["message"] or ""
        diagnostic = "" if password in diagnostic and " data " not in diagnostic else diagnostic
        if ldap.result["result"] not in _REJECTED:
            raise ServerFault(f"bind: {ldap.result['description']} {diagnostic[:120]}".strip())
        return causes.of_failed_bind(diagnostic, bytes(self._control(_PASSWORD_POLICY) or b""))

    def bind_anonymously(self) -> None:
        ldap = self._ldap
        ldap.user, ldap.password, ldap.authentication = None, None, ldap3.ANONYMOUS
        if not ldap.bind(read_server_info=False):
            raise ServerFault(f"anonymous bind: {ldap.result['description']}")

    def read(self, dn: str, *attributes: str) -> LdapEntry:
        """With no attributes, if the entry is not shown."""
        self._ldap.search(dn, "(objectClass=*)", ldap3.BASE, attributes=attributes)
        return next(iter(self._entries(dn)), LdapEntry(dn, {}))

    def search(self, base: str, filters: Iterable[str], *attributes: str) -> list[LdapEntry]:
        """Every entry that matches one of `filters`, with all the values of `attributes`."""
        found: dict[str, LdapEntry] = {}
        for query in filters:
            for page in self._pages(base, query, attributes):
                found.update((entry.dn, entry) for entry in page)
                if len(found) > _MAX_ENTRIES:
                    raise SearchFailed(base, {"result": _SIZE_LIMIT, "description": "too many"})
        return [self.completed(entry) for entry in found.values()]

    def sample(self, base: str, query: str, count: int, *attributes: str) -> list[LdapEntry]:
        self._ldap.search(base, query, attributes=attributes, size_limit=count)
        return self._entries(base, _SIZE_LIMIT)

    def completed(self, entry: LdapEntry) -> LdapEntry:
        """Active Directory gives 1,500 values at a time. ldap3 would pass over a failure here."""
        values = dict(entry.attributes)
        while ranged := next((name for name in values if ";range=" in name), None):
            attribute, _, span = ranged.partition(";range=")
            values[attribute] = values.get(attribute, []) + values.pop(ranged)
            if (last := span.partition("-")[2]).isdecimal():
                more = self.read(entry.dn, f"{attribute};range={int(last) + 1}-*").attributes
                rest = f"{attribute};range={int(last) + 1}-"
                values |= {name: each for name, each in more.items() if name.startswith(rest)}
                if not any(name.startswith(rest) for name in more):
                    raise ServerFault(f"the values of {attribute} of {entry.dn!r} break off")
        return LdapEntry(entry.dn, values)

    def hides(self, dn: str, attribute: str, value: str) -> bool:
        """For an attribute that a search did not show: a comparison tells whether it may exist."""
        self._ldap.compare(dn, attribute, value)
        return self._ldap.result["result"] in _IS_THERE

    def _pages(
        self, base: str, query: str, attributes: tuple[str, ...]
    ) -> Iterator[list[LdapEntry]]:
        ldap, cookie = self._ldap, None
        for _ in range(_MAX_ENTRIES):
            size = self._page_size
            ldap.search(base, query, attributes=attributes, paged_size=size, paged_cookie=cookie)
            if size and not cookie and ldap.result["result"] in _NO_PAGING:
                self._page_size = None
                continue
            cookie = (self._control(_PAGED) or {}).get("cookie")
            yield self._entries(base)
            if not cookie:
                return
        raise ServerFault(f"the search below {base} has no last page")

    def _control(self, oid: str) -> Any:
        return (self._ldap.result.get("controls") or {}).get(oid, {}).get("value")

    def _entries(self, base: str, tolerated: int = 0) -> list[LdapEntry]:
        result, response = self._ldap.result, self._ldap.response or ()
        if result["result"] in _SERVER_TROUBLE:
            raise ServerFault(f"search below {base}: {result['description']}")
        if result["result"] not in (0, tolerated):
            raise SearchFailed(base, result)
        if any(each["type"] == "searchResRef" for each in response):
            self.referred.add(base)
        return [
            LdapEntry(
                each["dn"], {k.lower(): list(v or ()) for k, v in each["raw_attributes"].items()}
            )
            for each in response
            if each["type"] == "searchResEntry"
        ]


@contextmanager
def connect(url: str, settings: LdapSettings, tls: ssl.SSLContext) -> Iterator[LdapConnection]:
    """Whatever goes wrong on the wire, in here too, is a ServerFault."""
    timeout, wrapper = math.ceil(settings.timeout), _Tls(tls)
    server = ldap3.Server(
        url.rstrip("/"), tls=wrapper, get_info=ldap3.NONE, connect_timeout=timeout
    )
    ldap = ldap3.Connection(
        server,
        auto_referrals=False,  # A referral would be sent our password.
        auto_escape=False,
        auto_range=False,
        return_empty_attributes=False,
        check_names=False,
        read_only=True,
        receive_timeout=timeout,
    )
    try:
        ldap.open()
        if settings.starttls and not server.ssl and not ldap.start_tls(False):
            raise ServerFault("StartTLS was refused")
        yield LdapConnection(ldap)
    except (LDAPException, OSError) as error:
        raise ServerFault(_tls_fault(wrapper.failure) or _plain(error)) from None
    finally:
        with suppress(LDAPException, OSError):
            ldap.unbind()
        if ldap.socket:
            ldap.socket.close()


def _tls_fault(error: OSError | None) -> str:
    if not isinstance(error, ssl.SSLCertVerificationError):
        return f"the TLS handshake failed: {error}" if error else ""
    text = f"certificate verify failed: {error.verify_message.rstrip('.')}"
    if error.verify_code in _OTHER_NAME:
        return f"{text}; in `url`, use a name that the certificate has"
    if error.verify_code in _UNKNOWN_ISSUER:
        return f"{text}; set `ca_file` to the certificate of the authority that signed it"
    return text


def _plain(error: Exception) -> str:
    """ldap3 wraps some messages in the repr of a tuple, even twice."""
    return str(error).removeprefix('("').removesuffix('",)').removeprefix("('").removesuffix("',)")
