"""A lock never goes along with content, and ends when its resource does (RFC 4918 7.6, 9.6).

A lock at a path whose content is replaced stays: editors save by moving a file onto their own.
Locks must also end while the store is down, and they expire, so they do not wait for the journal.
"""

from gateway.dav.locks import Lock
from gateway.paths import Segments
from gateway.store.locks import LockTable


def ending(table: LockTable, replaced: Segments | None, vacated: Segments | None) -> list[Lock]:
    gone = [each for each in table.around(vacated) if each.lies_in(vacated)] if vacated else []
    if replaced:
        inside = (each for each in table.around(replaced) if each.lies_in(replaced))
        gone += [each for each in inside if len(each.path) > len(replaced)]
    return gone
