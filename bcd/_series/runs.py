"""Series as plain arrays: runs of evenly spaced rows, which no lag may leave."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class Runs:
    """Rows in order of unit and then of time. A skipped step is a row of NaN."""

    values: Floats
    bounds: Ints  # run r is the rows bounds[r]:bounds[r + 1]
    units: Ints  # of each row, counted from 0

    @cached_property
    def depths(self) -> Ints:
        """For each row, the number of rows before it in its run."""
        return np.arange(len(self.values)) - np.repeat(self.bounds[:-1], np.diff(self.bounds))

    @property
    def numbers(self) -> Ints:
        """For each row, its run, counted from 0."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    @cached_property
    def is_missing(self) -> Mask:
        return np.isnan(self.values)

    @cached_property
    def is_blank(self) -> Mask:
        """Which rows have no cell."""
        return np.asarray(self.is_missing.all(axis=1))

    @cached_property
    def blank_since(self) -> Ints:
        """For each row, where the blank rows that end its run begin; or else the run's end."""
        after = np.arange(1, len(self.values) + 1) * ~self.is_blank
        since = np.maximum(np.maximum.reduceat(after, self.bounds[:-1]), self.bounds[:-1])
        return np.asarray(since.repeat(np.diff(self.bounds)))

    def until_past_is_whole(self, n_lags: int) -> Mask:
        """Return each run's rows up to `n_lags` past its last hole, or past its first row."""
        rows = np.arange(len(self.values))
        holed = np.where(self.is_missing.any(axis=1), rows, 0)
        lasts = np.maximum(np.maximum.reduceat(holed, self.bounds[:-1]), self.bounds[:-1]) + n_lags
        return np.asarray(rows <= lasts[self.numbers])

    def without(self, rows: Ints) -> "Runs":
        """Return the runs cut where these rows were. A unit that would vanish keeps one row."""
        is_kept = np.bincount(rows, minlength=len(self.values)) == 0
        firsts = np.unique(self.units, return_index=True)[1]
        is_kept[firsts] |= np.bincount(self.units, is_kept) == 0
        kept = np.flatnonzero(is_kept)
        starts = np.flatnonzero((np.diff(kept, prepend=-2) > 1) | (self.depths[kept] == 0))
        return Runs(self.values[kept], np.append(starts, len(kept)), self.units[kept])

    def less(self, means: Floats | float) -> "Runs":
        """Return the runs less these means, without a copy if they are 0."""
        return replace(self, values=self.values - means) if np.any(means) else self

    def window_ends(self, lags: Ints) -> Ints:
        """Return the rows that have all these lags in their run, and so end a window.

        Both the row and its first lag must have a cell. Otherwise filled cells would be all that
        the window shows.
        """
        ends = np.flatnonzero((self.depths >= lags[-1]) & ~self.is_blank)
        return ends[~self.is_blank[ends - lags[0]]]

    def earlier(self, rows: Ints, n_times: int) -> Floats:
        """Return the `n_times` rows before each of these, oldest first; NaN before its run."""
        back = np.arange(n_times, 0, -1)
        stretches = self.values.take(rows[:, None] - back, axis=0, mode="clip")
        stretches[self.depths[rows, None] < back] = np.nan
        return stretches


def mean_by(labels: Ints, values: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the number of cells of each measure with each label, and their mean or 0."""
    counts = sum_by(labels, ~np.isnan(values), count)
    return counts, sum_by(labels, np.nan_to_num(values), count) / counts.clip(1)


def sum_by(labels: Ints, values: Floats | Mask, count: int) -> Floats:
    """Return the sum of the rows with each label, from 0 up to `count`."""
    entries = np.ones(len(labels)), (labels, np.arange(len(labels)))
    return np.asarray(csr_array(entries, shape=(count, len(labels))) @ values)


def rank_within(labels: Ints) -> tuple[Ints, Ints]:
    """Return each item's place among those with its label, and their number. Labels must rise."""
    counts = np.bincount(labels)
    return np.arange(len(labels)) - (counts.cumsum() - counts)[labels], counts[labels]
