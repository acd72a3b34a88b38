"""What IC and CV try, and when they stop. `search_path` is the outline, and its steps follow it.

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

_PATIENCE = 2  # steps without a gain; stopping at the first can more than double a forecast's error
# A step that loses this share of the gain so far is no bump, and the next would be slow to fit.
_STEEP_SHARE = 0.1
# After so many negligible gains a path is in a basin. There it reaches the bottom of a smooth
# score when a step gains only this share of the last; the step beyond would be the slowest.
_BASIN_DEPTH, _BOTTOM_SHARE = 50, 1 / 3
_LOSS_PER_GAIN = 8  # on a parabola, finer steps gain at most an eighth of what this one can lose
_MOST_MOVES = 50  # moves are decided on different replicates, and so could go round in a circle

# The steps of the refinement. An in-sample score has bumps; a large table's fits are slow.
IN_SAMPLE_STEPS, HELD_OUT_STEPS, LARGE_TABLE_STEPS = (1, 0.5, 0.25, 0.125), (0.5, 0.25), (0.5,)


@dataclass(frozen=True)
class Surface:
    """The score over the two axes. It is the mean of `n_replicates` estimates of it."""

    axes: tuple[Axis, Axis]
    # Gives each point's score on so many replicates, or NaN if it is not usable.
    fit_and_score: Callable[[Sequence[Point], int], Floats]
    negligible: Callable[[float], float]  # the gain, from this score, that is not worth pursuing
    n_replicates: int = 1
    smooth: bool = False  # whether the score is close to a parabola, without bumps

    def fit(self, places: Sequence[Place], depth: int) -> Floats:
        """Return a row of scores for each place, or of `inf`. A given grid gets every replicate."""
        points = [(self.axes[0].value(i), self.axes[1].value(j)) for i, j in places]
        is_given = any(axis.by_user for axis in self.axes)
        scores = self.fit_and_score(
            points, self.n_replicates if is_given else min(depth, self.n_replicates)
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
    """Step down an axis from a position, on one replicate, for as long as that pays."""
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
    """Return the positions of λ2 to try with the next λ1."""
    position = last.place[1]
    if not in_basin:  # a dense Θ can keep A empty, and so hide a basin where it is sparser
        offsets = [0, -1, -position]
    else:
        offsets = [0] if surface.smooth and position == before.place[1] else [-1, 0, 1]
    return surface.axes[1].following(position, offsets)


def _end_of_plateau(surface: Surface, empty: _Scored) -> float:
    """Return the last position of λ1 with an empty fit. In uneven units it is far from the top."""
    position = 0.0
    while ahead := surface.axes[0].below(position, [1]):
        score = _fit_and_pick(surface, [(ahead[0], 0)]).score
        if score == math.inf or not math.isclose(score, empty.score, rel_tol=1e-12):
            break
        position = ahead[0]
    return position


def _refine(surface: Surface, best: Place, steps: Sequence[float]) -> None:
    """Move to better neighbours in ever smaller steps, then try the vertex of their parabola."""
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
    """Return the first neighbour to win, or else `best`. The quickest to fit are tried first."""
    for rivals in (column[:1], row, column[1:]):
        if (found := _fit_and_compare(surface, best, rivals)) != best:
            return found
    i, j = (_fit_and_pick(surface, sides or [best], 2).place for sides in (column, row))
    return _fit_and_compare(surface, best, [(i[0], j[1])])


def _vertex(surface: Surface, best: Place, sides: list[Place], axis: int) -> float:
    """Return the lowest position of the parabola through three places, if it gains enough."""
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
    """Return the sparsest of these places that none clearly beats."""
    places = sorted(set(chosen))
    scores = surface.fit(places, depth).mean(axis=1).tolist()
    enough = min(scores) + surface.negligible(min(scores))
    return next(found for found in map(_Scored, places, scores) if found.score <= enough)


def _fit_and_compare(surface: Surface, best: Place, rivals: list[Place]) -> Place:
    """Return the winner. Two replicates decide if they agree, and otherwise all do."""
    current, *others = surface.fit([best, *rivals], 2)
    if not np.isfinite(current).all():
        return _fit_and_pick(surface, [best, *rivals], 2).place
    margin = surface.negligible(float(current.mean()))
    gains = {rival: current - parts for rival, parts in zip(rivals, others, strict=True)}
    if winners := [rival for rival in rivals if gains[rival].min() > margin]:
        return _fit_and_pick(surface, winners, 2).place
    close = [rival for rival in rivals if gains[rival].max() > margin]
    if not close:
        return best
    found = _fit_and_pick(surface, [best, *close], surface.n_replicates)
    return (
        found.place
        if surface.fit([best], surface.n_replicates).mean() - found.score > margin
        else best
    )
