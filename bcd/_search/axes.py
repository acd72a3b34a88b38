"""The two axes of a search: the user's values, or a scale that starts at the empty fit."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common.arrays import Floats, Mask
from .._common.singles import inner_products
from .._parallel.threads import count_threads, run_cancellable
from .._solver.layout import Batch
from .._solver.pairs import strongest_pair
from .._solver.problem import Problem
from .._solver.variables import Variables

Grids = tuple[list[float] | None, list[float] | None]  # the user's λ1s and λ2s

_RATIOS = (2.0, 3.0)  # of one whole step along λ1 and λ2
_PANEL = 4096  # columns at a time
# Single precision finds the top of an axis; this lifts it clear of the rounding.
_HEADROOM = 1.001
_HIGHEST_POSITION = -3  # a fold may need more than the whole table to be empty
# In units of correlation. A smaller penalty only fits rounding, and cannot be certified.
_SMALLEST_PENALTY = 1e-7


@dataclass(frozen=True)
class GivenAxis:
    """Given values, from the largest down. All are tried, and no others. See `OpenAxis`."""

    values: Sequence[float]
    by_user: bool = True

    def value(self, position: float) -> float:
        return self.values[int(position)]

    def position(self, value: float) -> float:
        return 0

    def opening(self) -> Sequence[float]:
        return range(len(self.values))

    def following(self, position: float, offsets: Iterable[float]) -> Sequence[float]:
        return self.opening()

    def below(self, position: float, distances: Iterable[float]) -> Sequence[float]:
        return []

    def beside(self, position: float, step: float) -> Sequence[float]:
        return []


@dataclass(frozen=True)
class OpenAxis:
    """A geometric scale, with a penalty that leaves the fit empty at position 0."""

    top: float
    ratio: float
    bottom: float
    by_user = False

    def value(self, position: float) -> float:
        return float(self.top / self.ratio**position)

    def position(self, value: float) -> float:
        return round(math.log(self.top / value, self.ratio), 9)

    def opening(self) -> Sequence[float]:
        """Return the positions to try first."""
        return [0]

    def following(self, position: float, offsets: Iterable[float]) -> Sequence[float]:
        """Return the positions to try beside a step along the other axis."""
        return [position, *(near for near in self.below(position, offsets) if near >= 0)]

    def below(self, position: float, distances: Iterable[float]) -> Sequence[float]:
        """Return the positions at these distances below one, if they are on the axis."""
        lowest = self.position(self.bottom)
        return [
            position + distance
            for distance in distances
            if _HIGHEST_POSITION <= position + distance <= lowest
        ]

    def beside(self, position: float, step: float) -> Sequence[float]:
        return self.below(position, (-step, step))


Axis = GivenAxis | OpenAxis


def make_axes(
    problem: Problem,
    lambda1s: Sequence[float] | None,
    lambda2s: Sequence[float] | None,
    floor: float,
    n_jobs: int | None,
) -> tuple[Axis, Axis]:
    """Return the axes of λ1 and λ2. Unless its values are given, the second ends at `floor`."""
    penalty, scale = problem.penalty, problem.design.scale
    rooted, linear = penalty.on_coef(1, scale)
    heaviest = (
        (rooted + linear.max()) * penalty.predictor_weights(scale).max(),
        penalty.theta_factors(scale, np.ones_like(scale)).max() ** 2,
    )

    def axis(given: Sequence[float] | None, which: int) -> Axis:
        if given is not None:
            return GivenAxis(given)
        if which == 0:
            top = max(_top_lambda1(problem, piece) for piece in problem.layout.pieces)
        else:
            top = max(_top_lambda2(problem, batch, n_jobs) for batch in problem.layout.batches)
        if top == 0:  # with no entry to penalise, one value stands for all
            return GivenAxis([1.0], by_user=False)
        top, ratio = _HEADROOM * top, _RATIOS[which]
        if which == 0 or floor == 0:
            return OpenAxis(top, ratio, _SMALLEST_PENALTY / heaviest[which])
        bottom = min(floor, top / _HEADROOM)  # whole steps must reach it
        n_steps = max(math.ceil(math.log(top / bottom, ratio)), 2)
        return OpenAxis(top, (top / bottom) ** (1 / n_steps), bottom)

    return axis(lambda1s, 0), axis(lambda2s, 1)


def _largest_ratios(sizes: Floats, weights: Floats, allowed: Mask) -> Floats:
    ratios = np.divide(sizes, weights, out=np.zeros(sizes.shape), where=allowed & (weights > 0))
    return ratios.max(axis=1, initial=0)


def strongest_predictors(problem: Problem, batch: Batch, weights: Floats) -> Floats:
    """Return each row's largest correlation with a predictor, divided by that one's weight."""
    since, allowed = problem.layout.since[batch.first], problem.layout.predictor_mask(batch)
    rows, strongest = problem.design.single_rows, np.zeros(batch.size)
    for start in range(0, weights.shape[1], _PANEL):
        panel, first = weights[:, start : start + _PANEL], since + start
        sizes = np.abs(inner_products(rows[batch.rows], rows[first : first + panel.shape[1]]))
        ratios = _largest_ratios(sizes, panel, allowed[:, start : start + _PANEL])
        strongest = np.maximum(strongest, ratios)
    return strongest


def _top_lambda1(problem: Problem, batch: Batch) -> float:
    """Return a λ1 that leaves a batch's rows of A empty."""
    unit = problem.penalty.emptying_lambda1(problem.design.scale[batch.rows])
    return float(np.max(unit * strongest_predictors(problem, batch, problem.coef_weights(batch))))


def _top_lambda2(problem: Problem, batch: Batch, n_jobs: int | None) -> float:
    """Return a λ2 that leaves a batch's Θ diagonal."""
    if batch.size > _PANEL:  # it is one group
        scan = partial(strongest_pair, Variables.of_columns(problem, batch))
        return run_cancellable(scan, count_threads(n_jobs))
    rows, group = problem.design.single_rows[batch.rows], problem.layout.until[batch.rows]
    factors = problem.penalty.theta_factors(problem.design.scale[batch.rows], np.ones(batch.size))
    pairs = np.triu(group[:, None] == group, 1)
    weights = problem.theta_weights(batch.rows, batch.rows)
    penalty = np.outer(factors, factors) * (1 if weights is None else weights)
    return float(_largest_ratios(np.abs(inner_products(rows, rows)), penalty, pairs).max())
