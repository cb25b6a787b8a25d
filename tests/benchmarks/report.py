"""Figures as ratios within one run, since a shared machine's speed drifts from minute to minute."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import median


@dataclass(frozen=True)
class Row:
    """One figure against its target. `detail` gives the absolute values behind a ratio."""

    work: str
    value: float
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def holds(self) -> bool:
        enough = self.at_least is None or self.value >= self.at_least
        return enough and (self.at_most is None or self.value <= self.at_most)

    def __str__(self) -> str:
        bounds = (("at least", self.at_least), ("at most", self.at_most))
        target = ", ".join(f"{word} {n:g} {self.unit}" for word, n in bounds if n is not None)
        verdict = "" if not target else "ok" if self.holds else "SHORT"
        figure = f"{self.value:.2f} {self.unit}"
        return f"{verdict:5} {self.work:58} {figure:>10}  {target:16} {self.detail}".rstrip()


def interleave(runs: dict[str, Callable], rounds: int) -> dict[str, list]:
    """Each run's result in each round. The order rotates, so that none always goes first."""
    results = {name: [] for name in runs}
    names = list(runs)
    for turn in range(rounds):
        first = turn % len(names)
        for name in names[first:] + names[:first]:
            results[name].append(runs[name]())
    return results


def ratio(ours: Iterable[float], theirs: Iterable[float]) -> float:
    """The median of the rounds' ratios."""
    return median(a / b for a, b in zip(ours, theirs, strict=True))


def show(rows: Iterable[Row]) -> list[Row]:
    """Print each row as it is measured."""
    shown = []
    for row in rows:
        print(row, flush=True)
        shown.append(row)
    return shown
