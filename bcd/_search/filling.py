"""A table's holes, filled with draws from a model.

Each draw is used with its mirror image about the mean, which cancels most of its noise. The
covariance of all those rows is that of the table with the means, plus that of the deviations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints, Mask
from .._model.conditional import Conditional, Query, condition
from .._model.derived import Derived
from .._model.gaussian import Gaussian
from .._solver.design import Design
from .._solver.problem import Problem
from .._solver.sample import Sample

# The draws may add this share to the sampling variance of a covariance, where most is missing.
# Their rows cost a tall table only memory, but a wide one as much time as its own rows do.
_TALL_NOISE, _WIDE_NOISE = 0.02, 0.16
_MOST_CELLS = 2**18  # in those rows, for a tall table; any table may have half as many as its own
_LARGEST_MOVE = 10  # of one column; else one gross cell would decide when the rounds end
# A model may overstate a column's error by this factor. Any less, and chance would shrink draws.
_OVERSTATEMENT = 1.5
_CALIBRATING_ROWS = 1000  # enough to measure that
# A fit to few rows can have wider marginals than its table, and each round would widen them again.
# So draws are at most this many of a column's observed deviations wide; and a mean is at most this
# many times as far out as its row's farthest cell, or as two deviations.
_WIDEST, _FARTHEST = 1.2, 2


class TrainingRows(NamedTuple):
    """The rows to which a model was fitted, and each column's observed deviation in them."""

    rows: Ints
    scale: Floats


class Filling:
    """A mean and some deviations for each hole of a sample, whose columns are a problem's.

    They start as those of independent columns. Each hole keeps its standard normals for good.
    """

    def __init__(
        self,
        sample: Sample,
        problem: Problem,
        derived: Sequence[Derived] = (),
        most_draws: float = math.inf,
    ) -> None:
        """Start from a problem whose design is the sample's, with the means in its holes."""
        self.sample, self.problem = sample, problem
        self._derived = [column for column in derived if column.is_among(problem.layout.row_at)]
        n, p, missing = len(sample.counted), len(sample.order), np.isnan(sample.ordered)
        self._rows = np.intersect1d(np.flatnonzero(missing.any(axis=1)), sample.counted)
        self._missing = missing[self._rows]
        self._owners, self._places = np.nonzero(self._missing)
        self._shares = sample.shares[self._rows][self._owners]

        wanted = n * (1 - sample.seen.min()) ** 2 / (_TALL_NOISE if n >= p else _WIDE_NOISE)
        most = max(n / 2, _MOST_CELLS / p if n >= p else 0)
        self._n_spread_rows = max(math.ceil(min(wanted, most)), 1)
        n_draws = int(np.clip(round(self._n_spread_rows / n), 1, most_draws))
        normals = np.random.default_rng(0).standard_normal((n_draws, len(self._places)))
        # Unless a column's have a mean square of exactly 1, each round scales its variance.
        squares = self._by_column(np.mean(normals**2, axis=0))[self._places]
        self._normals = normals * np.sqrt(self._by_column(1)[self._places] / squares)
        self._means = self._last_means = problem.design.location[self._places]
        self._deviations = problem.design.scale[self._places] * self._normals
        self._is_drawn = np.zeros(len(self._places), dtype=bool)  # from a model

    def redraw(
        self, model: Gaussian, source: TrainingRows | None = None, tol: float = 0.3
    ) -> float:
        """Draw the holes from a model of all the table's columns, and return how far they moved.

        That is their squared move over their variance, as a mean over all cells. Holes in a column
        that the model sets aside stay as they are. If it was fitted only to a `source` of rows, no
        other row has a say in another's draws. `tol` is that of the means, in standard deviations.
        """
        if not len(self._rows):
            return 0
        source = source or TrainingRows(self._rows, self.problem.design.scale)
        table = np.zeros((len(self._rows), model.p))
        table[:, self.problem.layout.columns] = self.sample.take(self._rows).ordered
        columns = self.problem.layout.columns[self._places]
        centred, mean, drawn = model.centre(table), model.mean[columns], ~model.aside[columns]
        guess = np.where(self._is_drawn, self._means - mean, 0)[drawn]
        query = Query(normals=self._normals[:, drawn], guess=guess, tol=tol)
        found = condition(model, centred, query)
        is_source, before = np.isin(self._rows, source.rows), self._variances()
        farthest = self._farthest(centred[:, self.problem.layout.columns], source.scale)[drawn]
        shrinkage = _calibrate(model, centred, found, np.flatnonzero(is_source))[columns[drawn]]

        self._last_means, self._means = self._means, self._means.copy()
        self._means[drawn] = mean[drawn] + found.means.clip(-farthest, farthest)
        self._deviations[:, drawn] = shrinkage * found.deviations
        self._deviations[:, drawn] *= self._narrowing(is_source, source.scale)[self._places[drawn]]
        self._is_drawn |= drawn
        if self._derived:
            self._derive(table)
        after = self._variances()
        moves = self._by_column((self._means - self._last_means) ** 2)
        moves += (np.sqrt(after) - np.sqrt(before)) ** 2
        moves = np.minimum(moves / np.where(after > 0, after, np.inf), _LARGEST_MOVE)
        return float(np.mean(self._by_column(1) * moves))

    def part(
        self, rows: Ints, sample: Sample, problem: Problem, most_draws: float = math.inf
    ) -> "Filling":
        """Return the filling of a sample of these rows and some columns, with the same draws."""
        part = Filling(sample, problem, (), min(most_draws, len(self._normals)))
        places = np.searchsorted(self._cells(self._rows), part._cells(rows[part._rows]))
        drawn = self._is_drawn[places]
        part._means[drawn] = self._means[places[drawn]]
        part._deviations[:, drawn] = self._deviations[: len(part._normals), places[drawn]]
        return part

    def lengthen_move(self, factor: float) -> None:
        """Move the means `factor` times as far as the last `redraw` did. Call it only once."""
        self._means = self._last_means + factor * (self._means - self._last_means)

    def design(self) -> Design:
        """Return the design of the table as it is filled."""
        values, problem = self.sample.ordered, self.problem
        values[self._rows[self._owners], self._places] = self._means
        filled = Sample(values, np.arange(values.shape[1]), self.sample.weights)
        banded = problem.layout.bandwidth is not None
        return filled.design(problem.design.centred, banded, self._spread())

    def rows(self) -> Sample:
        """Return the complete rows, then each other as two for every draw, sharing its weight."""
        if not len(self._rows):
            return self.sample
        ordered, shares = self.sample.ordered, self.sample.shares
        deviations = np.vstack([self._deviations, -self._deviations])
        copies = np.repeat(ordered[None, self._rows], len(deviations), axis=0)
        copies[:, self._missing] = self._means + deviations
        values = np.vstack([np.delete(ordered, self._rows, axis=0), *copies])
        shared = np.tile(shares[self._rows] / len(deviations), len(deviations))
        weights = np.append(np.delete(shares, self._rows), shared)
        return Sample(values, np.arange(values.shape[1]), weights)

    def _spread(self) -> Floats | None:
        """Return rows with the deviations' covariance. Being independent, several can be added."""
        if not len(self._rows):
            return None
        n_draws, (n_holed, p) = len(self._normals), self._missing.shape
        n_rows = min(self._n_spread_rows, n_draws * n_holed)
        rows = (n_holed * np.arange(n_draws)[:, None] + self._owners) % n_rows
        weighted = self._deviations * np.sqrt(self._shares / n_draws)
        spread = np.bincount((rows * p + self._places).ravel(), weighted.ravel(), n_rows * p)
        spread = spread.reshape(n_rows, p)
        found = np.sum(spread**2, axis=0)
        return np.sqrt(self._variances() / np.where(found > 0, found, 1)) * spread

    def _farthest(self, centred: Floats, scale: Floats) -> Floats:
        """Return how far from its column's mean each hole may be put, given the rest of its row."""
        sizes = np.abs(centred) / np.where(scale > 0, scale, np.inf)
        largest = np.fmax.reduce(sizes, axis=1, initial=2)
        return _FARTHEST * largest[self._owners] * scale[self._places]

    def _narrowing(self, counted_rows: Mask, scale: Floats) -> Floats:
        """Return each column's factor that keeps the draws in these rows from being too wide."""
        counted = counted_rows[self._owners]
        squares = self._by_column(counted * np.mean(self._deviations**2, axis=0))
        allowed = self._by_column(counted.astype(float)) * (_WIDEST * scale) ** 2
        return np.sqrt(
            np.divide(allowed, squares, out=np.ones(len(scale)), where=squares > allowed)
        )

    def _variances(self) -> Floats:
        """Return what the deviations add to each column's variance."""
        return self._by_column(np.mean(self._deviations**2, axis=0))

    def _derive(self, table: Floats) -> None:
        """Make the holes of copies and totals follow their parts. `table` is overwritten."""
        missing, centred = np.isnan(table), [d._replace(intercept=0) for d in self._derived]
        _follow_parts(table, missing, self._means, self._derived)
        for deviations in self._deviations:
            table.fill(0)
            _follow_parts(table, missing, deviations, centred)

    def _cells(self, holed_rows: Ints) -> Ints:
        """Return each hole's index in the whole table, given those of the rows that have any."""
        layout = self.problem.layout
        return holed_rows[self._owners] * int(layout.starts[-1]) + layout.columns[self._places]

    def _by_column(self, values: Floats | float) -> Floats:
        """Return the sum over each column's holes, weighted by their rows' shares."""
        sums = np.bincount(self._places, self._shares * values, self._missing.shape[1])
        return sums.astype(float, copy=False)


def _follow_parts(table: Floats, missing: Mask, holes: Floats, derived: Sequence[Derived]) -> None:
    table[missing] = holes
    for place, parts, slopes, intercept, _ in derived:
        rows = np.flatnonzero(missing[:, place])
        table[rows, place] = intercept + table[np.ix_(rows, parts)] @ slopes
    holes[:] = table[missing]


def _calibrate(model: Gaussian, centred: Floats, found: Conditional, rows: Ints) -> Floats:
    """Return a factor of at most 1 on each column's deviations. `centred` is overwritten.

    A penalised fit to a smooth table overstates its errors many times, and draws that wide would
    drown what the next fit is to find. So each observed cell is predicted from the rest of its row.
    """
    missing, rows = np.isnan(centred), rows[:: 1 + len(rows) // _CALIBRATING_ROWS]

    def squared_errors() -> Floats:
        products = model.precision_times(np.ascontiguousarray(centred[rows].T)) * ~missing[rows].T
        return np.sum((products / np.sqrt(model.precision_diagonal)[:, None]) ** 2, axis=1)

    centred[missing] = found.means
    actual = squared_errors()
    # With draws in the holes, each would be 1 on average. The means lack what the deviations add.
    centred.fill(0)
    centred[missing] = found.deviations[0]
    expected = np.maximum(np.sum(~missing[rows], axis=0) - squared_errors(), 0)
    ratios = (actual + 2) / (expected + 2)  # as if two more rows had been as expected
    return np.sqrt(np.minimum(_OVERSTATEMENT * ratios, 1))
