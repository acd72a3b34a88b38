"""Which penalties to try. It knows nothing of fits but their scores."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from .._common.arrays import Floats
from .axes import Axis, GivenAxis

Point = tuple[float, float]
Place = tuple[float, float]  # a position on each axis

_MAX_MOVES = 50
_SAME_SCORE = 1e-12
_CAUTIOUS_STEPS, _HOLDING_UP = 4, 0.7
# A slight setback may be a bump. One that loses this share of the gain so far is not.
_MOST_SETBACKS, _STEEP_SHARE = 2, 0.1
# After this many negligible gains a walk is in a basin, and then at the bottom of its parabola
# when a step gains only this share of the last.
_DEEP, _SPENT = 50, 1 / 3
# On a parabola, finer steps gain at most an eighth of what the current one can lose.
_LOSS_PER_GAIN = 8


@dataclass(frozen=True)
class Scoring:
    """A score is the mean of `n_layers` parts, each of which estimates it on its own.

    `evaluate(points, depth)` gives the first `depth` parts for each point, or NaN for one that is
    unusable. A gain below `negligible(score)` is not worth pursuing.
    """

    evaluate: Callable[[Sequence[Point], int], Floats]
    negligible: Callable[[float], float]
    n_layers: int = 1
    thrifty: bool = False  # end a walk at its predicted bottom, without a step beyond


class Explorer:
    """Asks for scores until the lowest is surrounded by higher ones."""

    def __init__(self, first: Axis, second: Axis, scoring: Scoring) -> None:
        self._first, self._second, self._scoring = first, second, scoring
        # Every value that the user gives is scored in full.
        given = any(axis.by_user for axis in (first, second))
        self._least_depth = scoring.n_layers if given else 1

    def find_basin(self) -> Place:
        best = self._slide(self._best_of(product(self._first.opening(), self._second.opening())))
        return best if isinstance(self._first, GivenAxis) else self._descend(best)

    def _parts(self, places: Sequence[Place], depth: int) -> Floats:
        points = [(self._first.value(i), self._second.value(j)) for i, j in places]
        depth = min(max(depth, self._least_depth), self._scoring.n_layers)
        return np.nan_to_num(self._scoring.evaluate(points, depth), nan=np.inf, posinf=np.inf)

    def _score(self, place: Place, depth: int = 1) -> float:
        return float(self._parts([place], depth).mean())

    def _best_of(self, chosen: Iterable[Place], depth: int = 1) -> Place:
        """The sparsest of these places that none clearly beats."""
        places = sorted(set(chosen))
        scores = self._parts(places, depth).mean(axis=1).tolist()
        enough = min(scores) + self._scoring.negligible(min(scores))
        return next(place for place, score in zip(places, scores, strict=True) if score <= enough)

    def _beats(self, place: Place, other: Place) -> bool:
        score = self._score(place)
        return self._score(other) - score > self._scoring.negligible(score)

    def _slide(self, start: Place) -> Place:
        """Walk down the second axis for as long as that pays."""
        return self._walk(start, 1, start[1], lambda position, _: (start[0], position))

    def _descend(self, start: Place) -> Place:
        """Walk down the first axis from the empty fit, following the best of the second."""

        def visit(position: float, path: list[Place]) -> Place:
            last = path[-1][1]
            if not self._is_deep(path[-1], start):
                # A dense Θ can keep A empty, and so hide a basin where it is sparser.
                offsets = [0, -1, -(last // 2), -last]
            else:
                offsets = [0] if self._scoring.thrifty and last == path[-2][1] else [-1, 0, 1]
            seconds = self._second.following(last, offsets)
            return self._best_of(product([position], seconds))

        return self._walk(start, 0, self._last_empty_position(), visit)

    def _walk(
        self,
        start: Place,
        axis: int,
        position: float,
        visit: Callable[[float, list[Place]], Place],
    ) -> Place:
        """Fits get dearer on the way down, so it strides only while the gains hold up."""
        best, path, setbacks = start, [start], 0
        gains: list[float] = []
        while ahead := (self._first, self._second)[axis].below(position, [_stride(gains)]):
            path.append(found := visit(ahead[0], path))
            gains.append((self._score(best) - self._score(found)) / (ahead[0] - position))
            position = ahead[0]
            best = found if self._beats(found, best) else best
            setbacks = 0 if self._beats(found, path[-2]) else setbacks + 1
            if setbacks == _MOST_SETBACKS or self._is_steep(found, best):
                break
            is_spent = len(gains) > 1 and gains[-1] < _SPENT * gains[-2]
            if self._scoring.thrifty and is_spent and self._is_deep(best, start):
                break
        return best

    def _is_steep(self, place: Place, best: Place) -> bool:
        loss, gained = (self._score(other) - self._score(best) for other in (place, (0, 0)))
        return self._score(place) == math.inf or loss > _STEEP_SHARE * gained > 0

    def _is_deep(self, place: Place, start: Place) -> bool:
        score = self._score(place)
        return self._score(start) - score > _DEEP * self._scoring.negligible(score)

    def _last_empty_position(self) -> float:
        """The top of an axis is a bound, and in uneven units the fit stays empty far below it."""
        last, empty = 0.0, self._score((0, 0))
        for position in self._first.below(0, range(1, 2 * _MAX_MOVES)):
            score = self._score((position, 0))
            if score == math.inf or not math.isclose(score, empty, rel_tol=_SAME_SCORE):
                break
            last = position
        return last

    def refine(self, best: Place, steps: Sequence[float], polish: bool = True) -> None:
        """A compass search. To `polish` is to end at the vertex of a parabola along each axis."""
        for step in steps:
            for _ in range(_MAX_MOVES):
                column = [(i, best[1]) for i in self._first.beside(best[0], step)]
                row = [(best[0], j) for j in self._second.beside(best[1], step)]
                found = self._poll(best, column, row)
                if found == best:
                    break
                best = found
            scores = self._parts([best, *column, *row], 2).mean(axis=1).tolist()
            if max(scores) - scores[0] < _LOSS_PER_GAIN * self._scoring.negligible(scores[0]):
                return
        if polish:
            self._race(best, [(self._vertex(best, column, 0), self._vertex(best, row, 1))])

    def _poll(self, best: Place, column: list[Place], row: list[Place]) -> Place:
        """The first neighbour to win, cheapest first, with the most promising diagonal last."""
        for rivals in (column[:1], row, column[1:]):
            if (found := self._race(best, rivals)) != best:
                return found
        corner = self._best_of(column or [best], 2)[0], self._best_of(row or [best], 2)[1]
        return self._race(best, [corner])

    def _race(self, best: Place, rivals: list[Place]) -> Place:
        """Two layers decide where they agree; only a close call is scored on all."""
        own, *others = self._parts([best, *rivals], 2)
        if not np.isfinite(own).all():
            return self._best_of([best, *rivals], 2)
        margin = self._scoring.negligible(float(own.mean()))
        gains = {rival: own - parts for rival, parts in zip(rivals, others, strict=True)}
        if winners := [rival for rival in rivals if gains[rival].min() > margin]:
            return self._best_of(winners, 2)
        close = [rival for rival in rivals if gains[rival].max() > margin]
        if not close:
            return best
        found = self._best_of([best, *close], self._scoring.n_layers)
        scores = self._parts([best, found], self._scoring.n_layers).mean(axis=1)
        return found if scores[0] - scores[1] > margin else best

    def _vertex(self, best: Place, sides: list[Place], axis: int) -> float:
        if len(sides) < 2:
            return best[axis]
        before, middle, after = self._parts([sides[0], best, sides[1]], 2).mean(axis=1).tolist()
        curvature = before + after - 2 * middle
        if not 0 < curvature < math.inf:
            return best[axis]
        shift = min(max((before - after) / (2 * curvature), -0.5), 0.5)
        worthwhile = curvature * shift**2 / 2 > self._scoring.negligible(middle) / 2
        return best[axis] + worthwhile * shift * (sides[1][axis] - best[axis])


def _stride(gains: list[float]) -> int:
    return 2 if len(gains) >= _CAUTIOUS_STEPS and gains[-1] > _HOLDING_UP * gains[-2] > 0 else 1
