"""Where a path leads in the rule trees.

A path can match several nodes at once, through wildcards and letter case. A `MatchState` is such a
set of nodes, with the matches further up that still cover it. A state of this automaton is
built when a path first reaches it. All paths that reach one state are governed by the same rules,
so a step costs a few look-ups however many rules there are.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from hashlib import blake2b
from itertools import accumulate
from typing import NamedTuple
from unicodedata import normalize

from gateway.memo import Memo
from gateway.paths import Segments, fold, has_simple_case, show
from gateway.policy.engine.rule_tree import Lookup, Relation, RuleNode
from gateway.policy.language.matching import LONGEST_SEARCHED
from gateway.policy.language.rules import Rule

# How many references to nodes all states together may hold: some tens of megabytes.
_BUDGET = 400_000
# The longest path of a folder that is remembered. Clients choose these, so they are bounded too.
_FOLDER_LEVELS = 12
_FOLDER_LETTERS = 200
_ROUTES = 4  # for one folder
_ROUTE_SUBJECTS = 32

Lookups = tuple[tuple[Lookup, ...], tuple[Lookup, ...]]  # by NFC name, and by folded name


def digest(text: str) -> str:
    return blake2b(text.encode("utf-8", "surrogatepass"), digest_size=16).hexdigest()


class MatchState:
    __slots__ = (
        "covering",
        "key",
        "level",
        "lookups",
        "loops",
        "next",
        "nodes",
        "personal",
        "settled",
        "uris",
    )

    def __init__(self, parent: "MatchState | None", matched: tuple[RuleNode, ...]) -> None:
        # `level` stops growing where nothing changes any more (see `settled`). It only orders.
        self.level: int = parent.level + 1 if parent else 0
        ids = " ".join(sorted(node.id for node in matched))
        self.key: str = digest(f"{parent.key if parent else ''} {ids}")
        loops = [*(parent.loops if parent else ()), *(node.loop for node in matched if node.loop)]
        self.loops: tuple[RuleNode, ...] = tuple(dict.fromkeys(loops))
        self.nodes = (*matched, *self.loops)
        # The nodes whose rules may cover this state, each with the deepest level that it matched.
        covering = (parent.covering if parent else {}) | dict.fromkeys(matched, self.level)
        self.covering: dict[RuleNode, int] = {
            node: at for node, at in covering.items() if self.level - at <= node.reach
        }
        cased = [node.cased for node in self.nodes if node.cased]
        blind = [node.blind for node in self.nodes if node.blind]
        self.lookups: Lookups = (
            tuple(lookup for edges in cased for lookup in edges.lookups),
            tuple(lookup for edges in blind for lookup in edges.lookups),
        )
        self.personal = any(edges.personal or edges.refusing for edges in cased + blind)
        self.uris = tuple([node.uris for node in self.covering if node.uris])
        self.next: dict[tuple[RuleNode, ...], MatchState] = {}
        # Whether a child that matches nothing is governed just as this state is.
        self.settled = len(self.nodes) == len(self.loops) and all(
            self.level - at > node.horizon for node, at in self.covering.items()
        )

    def found_in(self, path: Segments) -> tuple[str, ...] | None:
        """The `uri` expressions of the rules here that are found in `path`. None if it is too
        long to be searched for those of a runtime rule, which any manager may have written."""
        text = normalize("NFC", show(path))
        if len(text) > LONGEST_SEARCHED and any(
            rule.tests("uri") and not rule.file
            for node in self.covering
            for rules in node.relations[Relation.HERE].values()
            for rule in rules
        ):
            return None
        return tuple([found for uris in self.uris for found in uris.found_in(text)])

    def repeats(self, parent: "MatchState") -> bool:
        """Whether the same name again would only match again what it has just matched."""
        return self is parent or (
            set(self.nodes) == set(parent.nodes)
            and all(
                at == self.level or self.level - at > n.horizon for n, at in self.covering.items()
            )
        )

    def related(self, relation: Relation, subjects: frozenset[str]) -> Iterator[Rule]:
        for node in self.nodes:
            yield from node.rules(relation, subjects)

    def rules(self, subjects: frozenset[str]) -> dict[Rule, int]:
        """The rules that cover this state and name one of `subjects`, and where each matched."""
        return {
            rule: at
            for node, at in self.covering.items()
            for rule in node.rules(Relation.HERE, subjects)
            if rule.depth is None or self.level - at <= rule.depth
        }


class FolderState(NamedTuple):
    """Where a folder lies for every caller with all of `having` and none of `lacking`.

    Such a caller enters and passes over the same nodes as the one who found it.
    """

    having: frozenset[str]
    lacking: frozenset[str]
    state: MatchState


class Automaton:
    """The states found so far, shared by all callers, and forgotten when they grow too many."""

    def __init__(self, roots: Iterable[RuleNode]) -> None:
        self._roots = tuple(roots)
        self.personal_lookups: Memo[tuple[tuple[RuleNode, ...], Hashable], Lookups] = Memo(16_384)
        self._forget()

    def _forget(self) -> None:
        self.root = MatchState(None, self._roots)
        # Requests come folder by folder, so most need only their last step.
        self.folders: Memo[Hashable, tuple[FolderState, ...]] = Memo(16_384)
        self._size = 0

    def enter(self, state: MatchState, matched: tuple[RuleNode, ...]) -> MatchState:
        if self._size > _BUDGET:
            self._forget()
        child = MatchState(state, matched)
        self._size += 4 + len(child.nodes) + len(child.covering)
        state.next[matched] = child
        return child


class PathMatcher:
    """Follows paths for one caller, passing over the branches that hold no rule for them."""

    __slots__ = ("_automaton", "_exact_name", "_person", "_subjects", "_trail", "_user")

    def __init__(
        self,
        automaton: Automaton,
        subjects: frozenset[str],
        user: str | None,
        exact_name: bool = False,
    ) -> None:
        self._automaton = automaton
        self._subjects = subjects
        self._user = user
        self._exact_name = exact_name
        self._person: Hashable = (user,) if exact_name else user  # all that {user} depends on
        # The last folder that was too long to remember, and its states. Checks go up its ancestors.
        self._trail: tuple[Segments, Sequence[MatchState]] = (), ()

    def locate(self, path: Segments) -> MatchState:
        if not path:
            return self._automaton.root
        folder, subjects, folders = path[:-1], self._subjects, self._automaton.folders
        for having, lacking, state in folders.get(folder) or folders.get(
            (self._person, folder), ()
        ):
            if having <= subjects and subjects.isdisjoint(lacking):
                return self.step(state, path[-1])
        return self.step(self._locate_folder(folder), path[-1])

    def _locate_folder(self, folder: Segments) -> MatchState:
        state, personal, subjects = self._automaton.root, False, self._subjects
        if len(folder) > _FOLDER_LEVELS or sum(map(len, folder)) > _FOLDER_LETTERS:
            known, states = self._trail
            if known[: len(folder)] != folder:
                states = list(accumulate(folder, self.step, initial=state))
                self._trail = folder, states
            return states[len(folder)]
        met: list[RuleNode] = []
        for name in folder:
            personal |= state.personal
            state = self.step(state, name, met)
        passed = [node.subjects for node in met if node.subjects.isdisjoint(subjects)]
        if sum(map(len, passed)) <= _ROUTE_SUBJECTS:
            shared = filter(None, (node.subjects & subjects for node in met))
            # One subject for each node, and a wide one such as `authenticated` if there is one.
            having = frozenset(min(each, key=lambda s: (":" in s, s)) for each in shared)
            route = FolderState(having, frozenset[str]().union(*passed), state)
            key, folders = (self._person, folder) if personal else folder, self._automaton.folders
            folders.keep(key, (*folders.get(key, ())[1 - _ROUTES :], route))
        return state

    def step(self, state: MatchState, name: str, met: list[RuleNode] | None = None) -> MatchState:
        """`met` collects the nodes that matched, whoever their rules are for."""
        cased, blind = self.lookups(state) if state.personal else state.lookups
        matched: tuple[RuleNode, ...] = ()
        plain = name.isascii()
        if not plain:
            name = normalize("NFC", name)
        for lookup in cased:
            if found := lookup(name):
                matched += found
        if blind:
            folded = name.lower() if plain else fold(name)
            for lookup in blind:
                if found := lookup(folded):
                    matched += found
            if len(folded) != len(name):
                also = [n for lookup in blind for n in lookup(blind_spellings(name)[1]) or ()]
                matched = tuple(dict.fromkeys((*matched, *also)))
        if met is not None:
            met += matched
        for node in matched:
            if self._subjects.isdisjoint(node.subjects):
                matched = tuple([n for n in matched if not self._subjects.isdisjoint(n.subjects)])
                break
        if state.settled and not matched:
            return state  # not by way of `next`: that cycle would keep a replaced policy in memory
        return state.next.get(matched) or self._automaton.enter(state, matched)

    def matches(self, state: MatchState, names: Sequence[str]) -> Sequence[Hashable]:
        """For each name, a value that it shares only with names that `step` to the same state."""
        cased, blind = self.lookups(state)
        text = "/".join(names)
        if not has_simple_case(text) or text.count("/") != len(names) - 1:
            return [self.step(state, name) for name in names]
        folded = text.lower().split("/") if blind else ()
        found = [*(map(each, names) for each in cased), *(map(each, folded) for each in blind)]
        return [*zip(*found, strict=True)] if found else [()] * len(names)

    def lookups(self, state: MatchState) -> Lookups:
        user = self._user
        if user is None or not state.personal:
            return state.lookups
        memo = self._automaton.personal_lookups
        if lookups := memo.get((state.nodes, self._person)):
            return lookups
        name = user, self._exact_name
        cased = [p for node in state.nodes if node.cased for p in node.cased.lookups_for(*name)]
        blind = [p for node in state.nodes if node.blind for p in node.blind.lookups_for(*name)]
        lookups = (*state.lookups[0], *cased), (*state.lookups[1], *blind)
        return memo.keep((state.nodes, self._person), lookups)


def blind_spellings(name: str) -> tuple[str, ...]:
    """Folding makes two letters of some (ß, ss), and a `?` in a deny must still match those."""
    folded = fold(name)
    if len(folded) == len(name):
        return (folded,)
    return folded, "".join(each if len(fold(each)) != 1 else fold(each) for each in name)
