"""Which penalties to try. It knows nothing of fits but their scores."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product

Point = tuple[float, float]
Place = tuple[float, float]  # a position on each axis

_COARSE_STEPS = 4  # of the second axis, beside each step of the first
_PATIENCE = 2
_REFINEMENTS = (1, 0.5, 0.25, 0.125)
_POSITIONS = (-3, 48)
_MAX_MOVES = 50


@dataclass(frozen=True)
class GivenAxis:
    """The user's values, from the largest down. All are tried, and no others."""

    values: Sequence[float]

    def value(self, position: float) -> float:
        return self.values[int(position)]

    def coarse(self) -> Sequence[float]:
        return range(len(self.values))

    def around(self, position: float, step: float) -> Sequence[float]:
        return [position]


@dataclass(frozen=True)
class OpenAxis:
    """A geometric scale, with the smallest penalty that leaves the fit empty at position 0."""

    top: float
    ratio: float

    def value(self, position: float) -> float:
        return float(self.top / self.ratio**position)

    def coarse(self) -> Sequence[float]:
        return range(_COARSE_STEPS)

    def around(self, position: float, step: float) -> Sequence[float]:
        nearby = (position - step, position, position + step)
        return [near for near in nearby if _POSITIONS[0] <= near <= _POSITIONS[1]]


Axis = GivenAxis | OpenAxis


def explore(
    first: Axis,
    second: Axis,
    evaluate: Callable[[Sequence[Point]], Iterable[float]],
    negligible: float,
) -> None:
    """Call `evaluate` on new points until the lowest score is surrounded by higher ones.

    An unusable point scores NaN. Gains below `negligible` are not worth pursuing.
    """
    scores: dict[Place, float] = {}

    def visit(firsts: Sequence[float], seconds: Sequence[float]) -> Place:
        """Score the new places of this rectangle; return its best, the sparsest among equals."""
        places = list(product(firsts, seconds))
        new = [place for place in places if place not in scores]
        points = [(first.value(i), second.value(j)) for i, j in new]
        for place, score in zip(new, evaluate(points), strict=True):
            scores[place] = math.inf if math.isnan(score) else score
        return min(places, key=scores.__getitem__)

    if isinstance(first, GivenAxis):
        best = visit(first.coarse(), second.coarse())
    else:
        best, setbacks = visit([0], second.coarse()), 0
        for position in range(1, _POSITIONS[1] + 1):
            found = visit([position], second.coarse())
            gain = scores[best] - scores[found]
            if gain > 0:
                best = found
            setbacks = 0 if gain > negligible else setbacks + 1
            if setbacks == _PATIENCE or scores[found] == math.inf:
                break

    for step in _REFINEMENTS:
        for _ in range(_MAX_MOVES):
            found = visit(first.around(best[0], step), second.around(best[1], step))
            if not scores[best] - scores[found] > negligible:
                break
            best = found
