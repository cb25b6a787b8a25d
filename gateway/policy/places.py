"""Where a path leads in the rule trees.

A path can match several nodes at once, through wildcards and letter case. A `Place` is such a
set of nodes, with the matches further up that still cover it: a state of the trees' automaton,
built when a path first reaches it. All paths that reach one place are governed by the same rules,
so a step costs a few look-ups however many rules there are.
"""

from collections.abc import Hashable, Iterable, Iterator
from hashlib import blake2b
from typing import NamedTuple
from unicodedata import normalize

from gateway.paths import Segments, fold
from gateway.policy.memo import Memo
from gateway.policy.rules import Rule
from gateway.policy.tree import Node, Probe, Shelf

# How many references to nodes all places together may hold: some tens of megabytes.
_BUDGET = 400_000
# The longest path of a folder that is remembered. Clients choose these, so they are bounded too.
_FOLDER_LEVELS = 12
_FOLDER_LETTERS = 200
_ROUTES = 4  # for one folder
_ROUTE_SUBJECTS = 32

Probes = tuple[tuple[Probe, ...], tuple[Probe, ...]]  # by NFC name, and by folded name


def digest(text: str) -> str:
    return blake2b(text.encode("utf-8", "surrogatepass"), digest_size=16).hexdigest()


class Place:
    __slots__ = (
        "covering",
        "key",
        "level",
        "loops",
        "next",
        "nodes",
        "personal",
        "probes",
        "settled",
        "tests_uri",
    )

    def __init__(self, parent: "Place | None", matched: tuple[Node, ...]) -> None:
        # `level` stops growing where nothing changes any more (see `settled`). It only orders.
        self.level: int = parent.level + 1 if parent else 0
        ids = " ".join(sorted(node.id for node in matched))
        self.key: str = digest(f"{parent.key if parent else ''} {ids}")
        loops = [*(parent.loops if parent else ()), *(node.loop for node in matched if node.loop)]
        self.loops: tuple[Node, ...] = tuple(dict.fromkeys(loops))
        self.nodes = (*matched, *self.loops)
        # The nodes whose rules may cover this place, each with the deepest level that it matched.
        covering = (parent.covering if parent else {}) | dict.fromkeys(matched, self.level)
        self.covering: dict[Node, int] = {
            node: at for node, at in covering.items() if self.level - at <= node.reach
        }
        cased = [node.cased for node in self.nodes if node.cased]
        blind = [node.blind for node in self.nodes if node.blind]
        self.probes: Probes = (
            tuple(probe for edges in cased for probe in edges.probes),
            tuple(probe for edges in blind for probe in edges.probes),
        )
        self.personal = any(edges.personal for edges in cased + blind)
        self.tests_uri = any(node.tests_uri for node in self.covering)
        self.next: dict[tuple[Node, ...], Place] = {}
        # Whether a child that matches nothing is governed just as this place is.
        self.settled = len(self.nodes) == len(self.loops) and all(
            self.level - at > node.horizon for node, at in self.covering.items()
        )

    def shelved(self, shelf: Shelf, subjects: frozenset[str]) -> Iterator[Rule]:
        for node in self.nodes:
            yield from node.rules(shelf, subjects)

    def rules(self, subjects: frozenset[str]) -> dict[Rule, int]:
        """The rules that cover this place and name one of `subjects`, and where each matched."""
        return {
            rule: at
            for node, at in self.covering.items()
            for rule in node.rules(Shelf.HERE, subjects)
            if rule.depth is None or self.level - at <= rule.depth
        }


class Route(NamedTuple):
    """Where a folder lies for every caller with all of `having` and none of `lacking`.

    Such a caller enters and passes over the same nodes as the one who found it.
    """

    having: frozenset[str]
    lacking: frozenset[str]
    place: Place


class Atlas:
    """The places found so far, shared by all callers, and forgotten when they grow too many."""

    def __init__(self, roots: Iterable[Node]) -> None:
        self._roots = tuple(roots)
        self.personal_probes: Memo[tuple[tuple[Node, ...], str], Probes] = Memo(16_384)
        self._forget()

    def _forget(self) -> None:
        self.root = Place(None, self._roots)
        # Requests come folder by folder, so most need only their last step.
        self.folders: Memo[Hashable, tuple[Route, ...]] = Memo(16_384)
        self._size = 0

    def enter(self, place: Place, matched: tuple[Node, ...]) -> Place:
        if self._size > _BUDGET:
            self._forget()
        child = Place(place, matched)
        self._size += 4 + len(child.nodes) + len(child.covering)
        place.next[matched] = child
        return child


class Walker:
    """Follows paths for one caller, passing over the branches that hold no rule for them."""

    __slots__ = ("_atlas", "_subjects", "_user")

    def __init__(self, atlas: Atlas, subjects: frozenset[str], user: str | None) -> None:
        self._atlas = atlas
        self._subjects = subjects
        self._user = user

    def locate(self, path: Segments) -> Place:
        if not path:
            return self._atlas.root
        folder, subjects, folders = path[:-1], self._subjects, self._atlas.folders
        for having, lacking, place in folders.get(folder) or folders.get((self._user, folder), ()):
            if having <= subjects and subjects.isdisjoint(lacking):
                return self.step(place, path[-1])
        return self.step(self._locate_folder(folder), path[-1])

    def _locate_folder(self, folder: Segments) -> Place:
        place, personal, subjects = self._atlas.root, False, self._subjects
        met: list[Node] = []
        for name in folder:
            personal |= place.personal
            place = self.step(place, name, met)
        if len(folder) > _FOLDER_LEVELS or sum(map(len, folder)) > _FOLDER_LETTERS:
            return place
        passed = [node.subjects for node in met if subjects.isdisjoint(node.subjects)]
        if sum(map(len, passed)) <= _ROUTE_SUBJECTS:
            shared = filter(None, (subjects & node.subjects for node in met))
            # One subject for each node, and a wide one such as `authenticated` if there is one.
            having = frozenset(min(each, key=lambda s: (":" in s, s)) for each in shared)
            route = Route(having, frozenset[str]().union(*passed), place)
            key, folders = (self._user, folder) if personal else folder, self._atlas.folders
            folders.keep(key, (*folders.get(key, ())[1 - _ROUTES :], route))
        return place

    def step(self, place: Place, name: str, met: list[Node] | None = None) -> Place:
        """`met` collects the nodes that matched, whoever their rules are for."""
        cased, blind = self.probes(place) if place.personal else place.probes
        matched: tuple[Node, ...] = ()
        plain = name.isascii()
        if not plain:
            name = normalize("NFC", name)
        for probe in cased:
            if found := probe(name):
                matched += found
        if blind:
            folded = name.lower() if plain else fold(name)
            for probe in blind:
                if found := probe(folded):
                    matched += found
            if len(folded) != len(name):
                also = [n for probe in blind for n in probe(blind_spellings(name)[1]) or ()]
                matched = tuple(dict.fromkeys((*matched, *also)))
        if met is not None:
            met += matched
        for node in matched:
            if self._subjects.isdisjoint(node.subjects):
                matched = tuple([n for n in matched if not self._subjects.isdisjoint(n.subjects)])
                break
        if place.settled and not matched:
            return place  # not by way of `next`: that cycle would keep a replaced policy in memory
        return place.next.get(matched) or self._atlas.enter(place, matched)

    def probes(self, place: Place) -> Probes:
        user = self._user
        if user is None or not place.personal:
            return place.probes
        memo = self._atlas.personal_probes
        if probes := memo.get((place.nodes, user)):
            return probes
        cased = [p for node in place.nodes if node.cased for p in node.cased.probes_for(user)]
        blind = [p for node in place.nodes if node.blind for p in node.blind.probes_for(user)]
        probes = (*place.probes[0], *cased), (*place.probes[1], *blind)
        return memo.keep((place.nodes, user), probes)


def blind_spellings(name: str) -> tuple[str, ...]:
    """Folding makes two letters of some (ß, ss), and a `?` in a deny must still match those."""
    folded = fold(name)
    if len(folded) == len(name):
        return (folded,)
    return folded, "".join(each if len(fold(each)) != 1 else fold(each) for each in name)
