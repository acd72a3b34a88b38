"""Warnings about a table that can be fitted, but hardly as its owner hopes. All are cheap."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._common.spreads import quantiles
from .._solver.problem import Problem
from .._solver.sample import Sample
from .groups import Grouping, list_some
from .tables import CheckedTable, describe_row
from .tails import find_gross_cell

_FEWEST_SKEWED, _LOPSIDED = 30, 4  # rows; and how many times as far a column reaches up as down
_SUMMED_ROWS, _FEWEST_SUMS = 32, 8
_STEADY_SUM = 0.02  # of the range that the sums of independent columns have; rounding leaves less


class Columns(NamedTuple):
    """What is known of each column's observed cells, in group order. A scale of 0 is set aside."""

    means: Floats
    scales: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def of(cls, sample: Sample, problem: Problem, p: int) -> "Columns":
        """Return those of a problem's sample, among p columns."""
        design = problem.design if problem.design.centred else sample.design(True, banded=True)
        known = np.zeros((4, p))
        known[:, problem.layout.columns] = design.location, design.scale, *sample.extremes
        return cls(*known)

    def largest_z(self) -> Floats:
        """Return how many standard deviations each column reaches from its mean."""
        reach = np.maximum(self.highest - self.means, self.means - self.lowest)
        return np.asarray(reach / np.where(self.scales > 0, self.scales, np.inf))


@dataclass(frozen=True)
class Doubts:
    """The checks of a table whose rows are independent."""

    table: CheckedTable
    grouping: Grouping
    rows: Ints  # that are fitted
    columns: Columns

    def warn(self, remedy: str | None, is_for_links: bool) -> None:
        """Warn of all that is doubtful. `remedy` is how to fit robustly, unless the fit is so."""
        # A gross cell makes its column skewed, and logarithms are no cure for that.
        if not (remedy and self._warn_if_gross(remedy)):
            self._warn_if_skewed()
        if is_for_links:
            self._warn_if_constant_sum()

    def usual_values(self, cells: Floats) -> Floats:
        """Return what a column would have in each row, were it not for gross cells."""
        return np.broadcast_to(quantiles(cells[:, None], 0.5), cells.shape)

    def largest_z(self) -> Floats:
        """Return a measure of each column that a gross cell makes large."""
        return self.columns.largest_z()

    def _cells(self, place: int) -> Floats:
        return self.table.values[self.rows, self.grouping.order[place]]

    def _warn_if_gross(self, remedy: str) -> bool:
        def errors_of(place: int) -> Floats:
            cells = self._cells(place)
            return cells - self.usual_values(cells)

        if not (found := find_gross_cell(errors_of, self.largest_z(), len(self.rows))):
            return False
        at, cells = found[0], self._cells(found[1])
        warn(
            f"X has a gross cell in {self.grouping.describe(np.array(found[1:]))}, "
            f"{describe_row(self.rows[at], self.table.index)}: {cells[at]:.6g}, where about "
            f"{self.usual_values(cells)[at]:.4g} is usual. One such cell can ruin a column's "
            f"forecasts and links. Correct it, or fit with {remedy}, which treats all gross cells "
            "as missing and lists them."
        )
        return True

    def _warn_if_skewed(self) -> None:
        """Warn of positive columns whose Gaussian is below zero a sixth of the time, or more."""
        means, scales, lowest, highest = self.columns
        is_skewed = (lowest > 0) & (scales > means)
        is_skewed &= highest - means > _LOPSIDED * (means - lowest)
        if len(self.rows) >= _FEWEST_SKEWED and is_skewed.any():
            warn(
                f"Positive and strongly skewed: {self.grouping.describe(is_skewed)}. The model is "
                "Gaussian, so the bands of such a column reach below zero, and its largest values "
                "decide its links. Fit its logarithm instead."
            )

    def _warn_if_constant_sum(self) -> None:
        """Warn if all rows have the same sum, over all the columns or over those of a group."""
        # Evenly spaced rows could all be alike, as in a table that repeats a design.
        count, grouping = min(len(self.rows), _SUMMED_ROWS), self.grouping
        rows = np.random.default_rng(0).choice(self.rows, count, replace=False)
        cells = np.where(self.columns.scales > 0, self.table.values[rows][:, grouping.order], 0)
        ranges = np.fmax.reduce(cells) - np.fmin.reduce(cells)
        terms = np.vstack([ranges > 0, ranges**2, cells])
        totals = np.column_stack([np.add.reduceat(terms, grouping.bounds[:-1], 1), terms.sum(1)])
        sizes, squares, sums = totals[0], totals[1], totals[2:]
        # Two columns with one sum are just copies.
        is_steady = (sizes > 2) & (np.sum(~np.isnan(sums), axis=0) >= _FEWEST_SUMS)
        is_steady &= np.fmax.reduce(sums) - np.fmin.reduce(sums) < _STEADY_SUM * np.sqrt(squares)
        if is_steady.any():
            names = [grouping.names[group] for group in np.flatnonzero(is_steady[:-1]).tolist()]
            where = f" in group {list_some(names)}" if names and len(grouping.names) > 1 else ""
            warn(
                f"The rows have a constant sum{where}, as shares, dummies and centred log-ratios "
                "do. Each of those columns then follows from the others, so a graph links them "
                "all, with partial correlations near -1. Drop one of them; and for shares, take "
                "the logs of the others' ratios to it."
            )
