"""Which penalties to try. It knows nothing of fits but their scores."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product

Point = tuple[float, float]
Place = tuple[float, float]  # a position on each axis

_DESCENT = (*range(1, 5), *range(6, 49, 2))
_REFINEMENTS = (1, 0.5, 0.25, 0.125)
_POSITIONS = (-3, 100)
_MAX_MOVES = 50
_OPENING_POSITIONS = 4
_SAME_SCORE = 1e-12
# A slight setback may be a bump. One that loses this share of the gain so far is not.
_MOST_SETBACKS, _STEEP_SHARE = 2, 0.1
# On a parabola, finer steps gain at most an eighth of what the current one can lose.
_LOSS_PER_GAIN = 8


@dataclass(frozen=True)
class GivenAxis:
    """The user's values, from the largest down. All are tried, and no others."""

    values: Sequence[float]

    def value(self, position: float) -> float:
        return self.values[int(position)]

    def opening(self) -> Sequence[float]:
        return range(len(self.values))

    def following(self, position: float) -> Sequence[float]:
        return self.opening()

    def beside(self, position: float, step: float) -> Sequence[float]:
        return []


@dataclass(frozen=True)
class OpenAxis:
    """A geometric scale, with a penalty that leaves the fit empty at position 0."""

    top: float
    ratio: float

    def value(self, position: float) -> float:
        return float(self.top / self.ratio**position)

    def opening(self) -> Sequence[float]:
        return range(_OPENING_POSITIONS)

    def following(self, position: float) -> Sequence[float]:
        """The top is always tried too: it is cheap, and may lie in a basin of its own."""
        return sorted({0, position, position + 1})

    def beside(self, position: float, step: float) -> Sequence[float]:
        nearby = (position - step, position + step)
        return [near for near in nearby if _POSITIONS[0] <= near <= _POSITIONS[1]]


Axis = GivenAxis | OpenAxis


def explore(
    first: Axis,
    second: Axis,
    evaluate: Callable[[Sequence[Point]], Iterable[float]],
    negligible: Callable[[float], float],
) -> None:
    """Call `evaluate` on new points until the lowest score is surrounded by higher ones.

    An unusable point scores NaN. A gain below `negligible(score)` is not worth pursuing.
    """
    explorer = _Explorer(first, second, evaluate, negligible)
    if isinstance(first, GivenAxis):
        best = explorer.visit(product(first.opening(), second.opening()))
    else:
        best = explorer.descend()
    explorer.refine(best)


@dataclass
class _Explorer:
    first: Axis
    second: Axis
    evaluate: Callable[[Sequence[Point]], Iterable[float]]
    negligible: Callable[[float], float]
    scores: dict[Place, float] = field(default_factory=dict)

    def visit(self, chosen: Iterable[Place]) -> Place:
        """Score these places; return the sparsest of them that none clearly beats."""
        places = sorted(set(chosen))
        new = [place for place in places if place not in self.scores]
        points = [(self.first.value(i), self.second.value(j)) for i, j in new]
        for place, score in zip(new, self.evaluate(points), strict=True):
            self.scores[place] = math.inf if math.isnan(score) else score
        lowest = min(places, key=self.scores.__getitem__)
        return next(place for place in places if not self.beats(lowest, place))

    def beats(self, place: Place, other: Place) -> bool:
        score = self.scores[place]
        return self.scores[other] - score > self.negligible(score)

    def last_empty_position(self) -> int:
        """The top of an axis is a bound, and in uneven units the fit stays empty far below it."""
        for position in range(_POSITIONS[1]):
            self.visit([(position + 1, 0)])
            score = self.scores[position + 1, 0]
            if score == math.inf or not math.isclose(score, self.scores[0, 0], rel_tol=_SAME_SCORE):
                break
        return position

    def descend(self) -> Place:
        """Walk down the first axis from the empty fit, following the best of the second."""
        best = found = self.visit(product([0], self.second.opening()))
        opening_score, setbacks = self.scores[best], 0
        start = self.last_empty_position()
        for position in (start + step for step in _DESCENT):
            found = self.visit(product([position], self.second.following(found[1])))
            if self.beats(found, best):
                best, setbacks = found, 0
                continue
            setbacks += 1
            loss, gained = self.scores[found] - self.scores[best], opening_score - self.scores[best]
            steep = self.scores[found] == math.inf or loss > _STEEP_SHARE * gained > 0
            if steep or setbacks == _MOST_SETBACKS:
                break
        return best

    def refine(self, best: Place) -> None:
        """A compass search, which also tries the most promising diagonal."""
        for step in _REFINEMENTS:
            for _ in range(_MAX_MOVES):
                column = [(i, best[1]) for i in self.first.beside(best[0], step)] or [best]
                row = [(best[0], j) for j in self.second.beside(best[1], step)] or [best]
                found = self.visit([best, *column, *row])
                if not self.beats(found, best):
                    towards = [min(side, key=self.scores.__getitem__) for side in (column, row)]
                    found = self.visit([best, (towards[0][0], towards[1][1])])
                if not self.beats(found, best):
                    break
                best = found
            loss = max(self.scores[place] for place in column + row) - self.scores[best]
            if loss < _LOSS_PER_GAIN * self.negligible(self.scores[best]):
                return
