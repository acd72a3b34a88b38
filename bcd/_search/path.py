"""What IC and CV try, and when they stop. `search_path` is the whole plan; its steps follow it.

It knows nothing of fits but their scores. A place is a position on each axis, with 0 at the top.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats
from .axes import Axis, GivenAxis

Point = tuple[float, float]
Place = tuple[float, float]

_PATIENCE = 2  # one step without a gain may be a bump
# A step that loses this share of the gain so far is no bump, and the next would be dear.
_STEEP_SHARE = 0.1
# After so many negligible gains a path is in a basin. There it reaches the bottom of a smooth
# score when a step gains only this share of the last; the step beyond would be the dearest.
_BASIN_DEPTH, _BOTTOM_SHARE = 50, 1 / 3
_LOSS_PER_GAIN = 8  # on a parabola, finer steps gain at most an eighth of what this one can lose
_MOST_MOVES = 50  # moves are decided on different layers, and so could go round in a circle

# The steps of the refinement. An in-sample score has bumps; a large table's fits are dear.
IN_SAMPLE_STEPS, HELD_OUT_STEPS, LARGE_TABLE_STEPS = (1, 0.5, 0.25, 0.125), (0.5, 0.25), (0.5,)


@dataclass(frozen=True)
class Surface:
    """The score over the two axes. It is the mean of `n_layers` parts, each an estimate of it."""

    axes: tuple[Axis, Axis]
    # Fits what it must, and gives the first parts of each point's score, or NaN if it is unusable.
    fit_and_score: Callable[[Sequence[Point], int], Floats]
    negligible: Callable[[float], float]  # the gain, from this score, that is not worth pursuing
    n_layers: int = 1
    smooth: bool = False  # whether the score is close to a parabola, without bumps

    def fit(self, places: Sequence[Place], depth: int) -> Floats:
        """A row for each place, with `inf` for an unusable one. A given grid gets every layer."""
        points = [(self.axes[0].value(i), self.axes[1].value(j)) for i, j in places]
        is_given = any(axis.by_user for axis in self.axes)
        scores = self.fit_and_score(
            points, self.n_layers if is_given else min(depth, self.n_layers)
        )
        return np.nan_to_num(scores, nan=np.inf, posinf=np.inf)


class _Scored(NamedTuple):
    place: Place
    score: float


def search_path(surface: Surface, steps: Sequence[float]) -> None:
    """Lower λ2 from the empty fit, then λ1; then look around, at each of the steps in turn.

    On return, the lowest score that was asked for has higher ones around it.
    """
    first, second = surface.axes
    best = _fit_and_pick(surface, product(first.opening(), second.opening()))
    empty = _fit_and_pick(surface, [(0, 0)])
    best = _follow_path(surface, 1, best, best.place[1], empty)
    if not isinstance(first, GivenAxis):
        best = _follow_path(surface, 0, best, _end_of_plateau(surface, empty), empty)
    _refine(surface, best.place, steps)


def _follow_path(
    surface: Surface, axis: int, start: _Scored, position: float, empty: _Scored
) -> _Scored:
    """Step down an axis from a position, on one layer, for as long as that pays."""
    best = last = before = start
    setbacks, gains = 0, []

    def is_in_basin(found: _Scored) -> bool:
        return start.score - found.score > _BASIN_DEPTH * surface.negligible(found.score)

    while ahead := surface.axes[axis].below(position, [1]):
        if axis == 1:
            places = [(start.place[0], ahead[0])]
        else:
            places = list(
                product(ahead, _lambda2s_beside(surface, before, last, is_in_basin(last)))
            )
        before, last, position = last, _fit_and_pick(surface, places), ahead[0]

        gains.append(best.score - last.score)
        margin = surface.negligible(last.score)
        best = last if best.score - last.score > margin else best
        setbacks = 0 if before.score - last.score > margin else setbacks + 1

        is_steep = last.score - best.score > _STEEP_SHARE * (empty.score - best.score) > 0
        is_slowing = len(gains) > 1 and gains[-1] < _BOTTOM_SHARE * gains[-2]
        is_at_bottom = surface.smooth and is_slowing and is_in_basin(best)
        if setbacks == _PATIENCE or last.score == math.inf or is_steep or is_at_bottom:
            break
    return best


def _lambda2s_beside(
    surface: Surface, before: _Scored, last: _Scored, in_basin: bool
) -> Sequence[float]:
    """The positions of λ2 to try with the next λ1."""
    position = last.place[1]
    if not in_basin:  # a dense Θ can keep A empty, and so hide a basin where it is sparser
        offsets = [0, -1, -position]
    else:
        offsets = [0] if surface.smooth and position == before.place[1] else [-1, 0, 1]
    return surface.axes[1].following(position, offsets)


def _end_of_plateau(surface: Surface, empty: _Scored) -> float:
    """The top of λ1 is a bound, and in uneven units the fit stays empty far below it."""
    position = 0.0
    while ahead := surface.axes[0].below(position, [1]):
        score = _fit_and_pick(surface, [(ahead[0], 0)]).score
        if score == math.inf or not math.isclose(score, empty.score, rel_tol=1e-12):
            break
        position = ahead[0]
    return position


def _refine(surface: Surface, best: Place, steps: Sequence[float]) -> None:
    """A compass search, which ends at the vertex of a parabola along each axis."""
    first, second = surface.axes
    for step in steps:
        for _ in range(_MOST_MOVES):
            column = [(i, best[1]) for i in first.beside(best[0], step)]
            row = [(best[0], j) for j in second.beside(best[1], step)]
            found = _better_neighbour(surface, best, column, row)
            if found == best:
                break
            best = found
        scores = surface.fit([best, *column, *row], 2).mean(axis=1).tolist()
        if max(scores) - scores[0] < _LOSS_PER_GAIN * surface.negligible(scores[0]):
            return
    vertex = _vertex(surface, best, column, 0), _vertex(surface, best, row, 1)
    _fit_and_compare(surface, best, [vertex])


def _better_neighbour(
    surface: Surface, best: Place, column: list[Place], row: list[Place]
) -> Place:
    """The first to win, cheapest first, with the most promising diagonal last; or else `best`."""
    for rivals in (column[:1], row, column[1:]):
        if (found := _fit_and_compare(surface, best, rivals)) != best:
            return found
    i, j = (_fit_and_pick(surface, own or [best], 2).place for own in (column, row))
    return _fit_and_compare(surface, best, [(i[0], j[1])])


def _vertex(surface: Surface, best: Place, sides: list[Place], axis: int) -> float:
    if len(sides) < 2:
        return best[axis]
    before, middle, after = surface.fit([sides[0], best, sides[1]], 2).mean(axis=1).tolist()
    curvature = before + after - 2 * middle
    if not 0 < curvature < math.inf:
        return best[axis]
    shift = min(max((before - after) / (2 * curvature), -0.5), 0.5)
    is_worthwhile = curvature * shift**2 > surface.negligible(middle)
    return best[axis] + is_worthwhile * shift * (sides[1][axis] - best[axis])


def _fit_and_pick(surface: Surface, chosen: Iterable[Place], depth: int = 1) -> _Scored:
    """The sparsest of these places that none clearly beats."""
    places = sorted(set(chosen))
    scores = surface.fit(places, depth).mean(axis=1).tolist()
    enough = min(scores) + surface.negligible(min(scores))
    return next(own for own in map(_Scored, places, scores) if own.score <= enough)


def _fit_and_compare(surface: Surface, best: Place, rivals: list[Place]) -> Place:
    """Two layers decide where they agree; only a close call is scored on all."""
    own, *others = surface.fit([best, *rivals], 2)
    if not np.isfinite(own).all():
        return _fit_and_pick(surface, [best, *rivals], 2).place
    margin = surface.negligible(float(own.mean()))
    gains = {rival: own - parts for rival, parts in zip(rivals, others, strict=True)}
    if winners := [rival for rival in rivals if gains[rival].min() > margin]:
        return _fit_and_pick(surface, winners, 2).place
    close = [rival for rival in rivals if gains[rival].max() > margin]
    if not close:
        return best
    found = _fit_and_pick(surface, [best, *close], surface.n_layers)
    return (
        found.place if surface.fit([best], surface.n_layers).mean() - found.score > margin else best
    )
