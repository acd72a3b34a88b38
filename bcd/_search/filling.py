"""A table's holes, filled with draws from a model.

Each draw is used with its mirror image about the mean, which cancels most of its noise. The
covariance of all those rows is that of the table with the means, plus that of the deviations.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._common.arrays import Floats, Mask
from .._model.completion import Completed, Query, complete
from .._model.derived import Derived
from .._model.factor_model import Distribution, parts_of
from .._model.precision import Precision
from .._solver.design import Design
from .._solver.problem import Problem
from .._solver.sample import Sample

# The draws may add this share to the sampling variance of a covariance, where most is missing.
_DRAW_NOISE = 0.16
# The rows of deviations cost a tall table only memory, but a wide one as much as its own rows do.
_MOST_CELLS, _MOST_ROWS_SHARE = 2**19, 0.5
_LARGEST_MOVE = 10  # of one column; else one gross cell would decide when the rounds end
_SOLVE_TOL = 0.3  # in deviations; the next round starts from this one's means
# A model may overstate a column's error by this factor. Any less, and chance would shrink draws.
_OVERSTATEMENT, _PRIOR_ROWS, _CALIBRATING_ROWS = 1.5, 2, 1000


class Filling:
    """A mean and some deviations for each hole of a sample, whose columns are a problem's.

    They start as those of independent columns. Each hole keeps its standard normals for good.
    """

    def __init__(self, sample: Sample, problem: Problem, most_draws: float = math.inf) -> None:
        self._sample, self._problem = sample, problem
        n, p, missing = len(sample.values), len(sample.order), np.isnan(sample.ordered)
        self._rows = np.flatnonzero(missing.any(axis=1))
        self._missing = missing[self._rows]
        self._owners, self._places = np.nonzero(self._missing)
        self._shares = sample.shares[self._rows][self._owners]

        wanted = n * (1 - sample.seen.min()) ** 2 / _DRAW_NOISE
        most = max(_MOST_ROWS_SHARE * n, _MOST_CELLS / p if n >= p else 0)
        self._n_spread_rows = max(math.ceil(min(wanted, most)), 1)
        n_draws = int(np.clip(round(self._n_spread_rows / n), 1, most_draws))
        normals = np.random.default_rng(0).standard_normal((n_draws, len(self._places)))
        # Unless a column's have a mean square of exactly 1, each round scales its variance.
        squares = self._by_column(np.mean(normals**2, axis=0))[self._places]
        self._normals = normals * np.sqrt(self._by_column(1)[self._places] / squares)
        self._means = self._last_means = problem.design.location[self._places]
        self._deviations = problem.design.scale[self._places] * self._normals

    def redraw(self, model: Distribution, derived: Sequence[Derived] = ()) -> float:
        """The model has all the table's columns, and lacks the relations of the derived ones.

        Holes in a column that it sets aside stay as they are. Returns the squared move of the holes
        over their variance, as a mean over all cells.
        """
        if not len(self._rows):
            return 0
        table = np.zeros((len(self._rows), model.p))
        table[:, self._problem.layout.columns] = self._sample.take(self._rows).ordered
        columns = self._problem.layout.columns[self._places]
        centred, mean, drawn = model.centre(table), model.mean[columns], ~model.aside[columns]
        guess = (self._means - mean)[drawn]
        query = Query(normals=self._normals[:, drawn], guess=guess, tol=_SOLVE_TOL)
        found = complete(model, centred, query)
        shrinkage = _calibrate(model, centred, found)[columns[drawn]]

        before = self._by_column(np.mean(self._deviations**2, axis=0))
        self._last_means, self._means = self._means, self._means.copy()
        self._means[drawn] = mean[drawn] + found.means
        self._deviations[:, drawn] = shrinkage * found.deviations
        if derived:
            self._derive(table, derived)
        after = self._by_column(np.mean(self._deviations**2, axis=0))
        moves = self._by_column((self._means - self._last_means) ** 2)
        moves += (np.sqrt(after) - np.sqrt(before)) ** 2
        moves = np.minimum(moves / np.where(after > 0, after, np.inf), _LARGEST_MOVE)
        return float(np.mean(self._by_column(1) * moves))

    def lengthen_move(self, factor: float) -> None:
        """The last one of the means."""
        self._means = self._last_means + factor * (self._means - self._last_means)

    def design(self) -> Design:
        """Its `n_samples` is the sample's."""
        values, problem = self._sample.ordered, self._problem
        values[self._rows[self._owners], self._places] = self._means
        filled = Sample(values, np.arange(values.shape[1]), self._sample.weights)
        banded = problem.layout.bandwidth is not None
        return filled.design(problem.design.centred, banded, self._spread())

    def rows(self) -> Sample:
        """A row with holes becomes two for each draw, which share its weight."""
        if not len(self._rows):
            return self._sample
        ordered, shares = self._sample.ordered, self._sample.shares
        deviations = np.vstack([self._deviations, -self._deviations])
        copies = np.repeat(ordered[None, self._rows], len(deviations), axis=0)
        copies[:, self._missing] = self._means + deviations
        values = np.vstack([np.delete(ordered, self._rows, axis=0), *copies])
        shared = np.tile(shares[self._rows] / len(deviations), len(deviations))
        weights = np.append(np.delete(shares, self._rows), shared)
        return Sample(values, np.arange(values.shape[1]), weights)

    def _spread(self) -> Floats | None:
        """Rows with the deviations' covariance. Those are independent, so several can be added."""
        if not len(self._rows):
            return None
        n_draws, (n_holed, p) = len(self._normals), self._missing.shape
        n_rows = min(self._n_spread_rows, n_draws * n_holed)
        rows = (n_holed * np.arange(n_draws)[:, None] + self._owners) % n_rows
        weighted = self._deviations * np.sqrt(self._shares / n_draws)
        spread = np.bincount((rows * p + self._places).ravel(), weighted.ravel(), n_rows * p)
        found = np.sum(spread.reshape(n_rows, p) ** 2, axis=0)
        wanted = self._by_column(np.mean(self._deviations**2, axis=0))
        return spread.reshape(n_rows, p) * np.sqrt(wanted / np.where(found > 0, found, 1))

    def _derive(self, table: Floats, derived: Sequence[Derived]) -> None:
        """`table` has the holed rows in all the table's columns, and is overwritten."""
        missing = np.isnan(table)
        _follow_parts(table, missing, self._means, derived)
        for deviations in self._deviations:
            table.fill(0)
            _follow_parts(
                table, missing, deviations, [own._replace(intercept=0) for own in derived]
            )

    def _by_column(self, values: Floats | float) -> Floats:
        """The sum over each one's holes, weighted by their rows' shares."""
        return np.bincount(self._places, self._shares * values, self._missing.shape[1])


def _follow_parts(table: Floats, missing: Mask, holes: Floats, derived: Sequence[Derived]) -> None:
    table[missing] = holes
    for own in derived:
        rows = np.flatnonzero(missing[:, own.place])
        table[rows, own.place] = own.intercept + table[np.ix_(rows, own.parts)] @ own.slopes
    holes[:] = table[missing]


def _calibrate(model: Distribution, centred: Floats, found: Completed) -> Floats:
    """For each column, a factor of at most 1 on its deviations. `centred` is overwritten.

    A penalised fit to a smooth table overstates its errors many times, and draws that wide would
    drown what the next fit is to find. So each observed cell is predicted from the rest of its row.
    """
    precision, missing = Precision(*parts_of(model)), np.isnan(centred)
    rows = slice(None, None, -(-len(centred) // _CALIBRATING_ROWS))

    def squared_errors() -> Floats:
        pulls = precision.times(np.ascontiguousarray(centred[rows].T)) * ~missing[rows].T
        return np.sum((pulls / np.sqrt(precision.diagonal)[:, None]) ** 2, axis=1)

    centred[missing] = found.means
    actual = squared_errors()
    # With draws in the holes, each would be 1 on average. The means lack what the deviations add.
    centred.fill(0)
    centred[missing] = found.deviations[0]
    expected = np.maximum(np.sum(~missing[rows], axis=0) - squared_errors(), 0)
    ratios = (actual + _PRIOR_ROWS) / (expected + _PRIOR_ROWS)
    return np.sqrt(np.minimum(_OVERSTATEMENT * ratios, 1))
