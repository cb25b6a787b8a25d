"""Write locks as RFC 4918 has them (sections 6, 7 and 9.10): what each covers, and its XML."""

import math
import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import sha256
from typing import NamedTuple

from gateway.dav.properties import DAV, is_harmless, portable, root_of
from gateway.paths import Segments, composed, fold_path, within
from gateway.refusals import Reason, Refusal
from gateway.urls import UrlMap

USUAL_SECONDS = 3600  # for `Infinite` too: a client that crashes must not shut others out for good
LONGEST_SECONDS = 86400
LONGEST_OWNER = 2048  # characters

SUPPORTED = "".join(
    f"<D:lockentry><D:lockscope><D:{scope}/></D:lockscope>"
    "<D:locktype><D:write/></D:locktype></D:lockentry>"
    for scope in ("exclusive", "shared")
)

_SECONDS = re.compile(r"\s*second-([0-9]{1,20})\s*(?:,|$)", re.IGNORECASE).match


class LockInfo(NamedTuple):
    shared: bool
    owner: str  # the client's own `owner` element, or nothing


class Touch(NamedTuple):
    """What a request changes: `path`, and if it is `deep` all below it too."""

    path: Segments
    deep: bool = False


@dataclass(frozen=True, slots=True)
class Lock:
    """`holder` is who may use its token, and `user` what admins are told of them."""

    token: str
    path: Segments
    is_folder: bool
    deep: bool
    shared: bool
    holder: str
    user: str | None
    owner: str
    created: float
    expires: float
    folds_case: bool  # its backend may take other letter cases for the same names
    at_backend: bool = False  # the backend enforces it, and the gateway only knows whose it is

    def _comparable(self, path: Segments) -> Segments:
        return fold_path(path) if self.folds_case else composed(path)

    def covers(self, path: Segments) -> bool:
        root, path = self._comparable(self.path), self._comparable(path)
        return within(path, root) if self.deep else path == root

    def lies_in(self, folder: Segments) -> bool:
        """At it, or below it."""
        return within(self._comparable(self.path), self._comparable(folder))

    def bears_on(self, touch: Touch) -> bool:
        return self.covers(touch.path) or (touch.deep and self.lies_in(touch.path))

    def excludes(self, other: "Lock") -> bool:
        return not (self.shared and other.shared) and self.bears_on(Touch(other.path, other.deep))

    @property
    def id(self) -> str:
        """For logs and admins, who must be able to name it without its token."""
        return sha256(self.token.encode(errors="replace")).hexdigest()[:12]

    def href(self, urls: UrlMap) -> str:
        return urls.href(self.path, self.is_folder)

    def markup(self, now: float, urls: UrlMap, prefix: str = "D:") -> str:
        """Its `activelock`. DAV: must be bound to `prefix`, which ends in its colon."""
        head = (
            "<D:activelock><D:locktype><D:write/></D:locktype>"
            f"<D:lockscope><D:{'shared' if self.shared else 'exclusive'}/></D:lockscope>"
            f"<D:depth>{'infinity' if self.deep else 0}</D:depth>"
        )
        tail = (
            f"<D:timeout>Second-{max(1, math.ceil(self.expires - now))}</D:timeout>"
            f"<D:locktoken><D:href>{self.token}</D:href></D:locktoken>"
            f"<D:lockroot><D:href>{self.href(urls)}</D:href></D:lockroot></D:activelock>"
        )
        return with_prefix(head, prefix) + self.owner + with_prefix(tail, prefix)


def new_token() -> str:
    return f"opaquelocktoken:{uuid.uuid4()}"


def with_prefix(markup: str, prefix: str) -> str:
    """For our own markup, which is written with `D:`."""
    return markup.replace("<D:", f"<{prefix}").replace("</D:", f"</{prefix}")


def parse_lockinfo(body: bytes) -> LockInfo:
    root = root_of(body, "lockinfo")
    scopes = [each.tag for each in root.iterfind(f"{DAV}lockscope/*")]
    if scopes not in ([DAV + "exclusive"], [DAV + "shared"]):
        raise Refusal(Reason.BAD_BODY, "A lock's scope must be exclusive or shared.")
    if [each.tag for each in root.iterfind(f"{DAV}locktype/*")] != [DAV + "write"]:
        raise Refusal(Reason.BAD_BODY, "A lock's type must be write.")
    element = root.find(DAV + "owner")
    owner = "" if element is None else portable(element)
    if len(owner) > LONGEST_OWNER:
        raise Refusal(Reason.BAD_BODY, f"A lock's owner may have {LONGEST_OWNER} characters.")
    if owner and not is_harmless(owner):
        raise Refusal(Reason.BAD_BODY, "The namespaces in a lock's owner must be URIs.")
    return LockInfo(scopes == [DAV + "shared"], owner)


def parse_timeout(value: str | None) -> int:
    """The seconds to grant. A server need not honour the header, so a bad one is no error."""
    found = _SECONDS(value or "")
    return min(max(1, int(found[1])), LONGEST_SECONDS) if found else USUAL_SECONDS


def parse_token(value: str | None) -> str:
    """Windows sometimes leaves the brackets out."""
    token = (value or "").strip().removeprefix("<").removesuffix(">")
    if not token:
        raise Refusal(Reason.BAD_HEADER, "UNLOCK needs a Lock-Token header.")
    return token


def obstacles(locks: Iterable[Lock], touch: Touch, submitted: Iterable[Lock]) -> list[Lock]:
    """Those of `locks` that stop a write. Of the shared locks on a resource, any one will do."""
    own = list(submitted)

    def is_met(lock: Lock) -> bool:
        top = touch.path if lock.covers(touch.path) else lock.path
        below = touch.deep and lock.deep
        shares = (each.shared and each.covers(top) and (each.deep or not below) for each in own)
        return lock in own or (lock.shared and any(shares))

    return [lock for lock in locks if lock.bears_on(touch) and not is_met(lock)]
