"""The rows that a fit sees: each time beside its lags, less their means."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._common.arrays import Floats, Ints
from .._solver.design import CHUNK_CELLS
from .runs import rank_within, sum_by

FEWEST_IN_UNIT = 4  # windows; with fewer, a half has nothing left once its mean is taken out


@dataclass(frozen=True)
class Windows:
    """Some times of a table without holes. A *chunk* is windows by lags by measures.

    Lag 0, the time itself, comes first in a chunk.
    """

    values: Floats
    ends: Ints  # the row of each window's time, in rising order
    lags: Ints
    units: Ints | None = None  # of each window, if each unit is to have its own mean

    @classmethod
    def within_units(cls, values: Floats, ends: Ints, lags: Ints, units: Ints) -> "Windows":
        """Return the windows of the units that have enough. `units` has that of each row."""
        ends = ends[rank_within(units[ends])[1] >= FEWEST_IN_UNIT]
        return cls(values, ends, lags, np.unique(units[ends], return_inverse=True)[1])

    @property
    def n_samples(self) -> float:
        """The number of independent windows that would give as precise an estimate."""
        if self.units is None:
            return len(self.ends)
        in_halves = len(self.ends) - 2 * len(weights := self._gap_weights)
        variance = (in_halves + weights @ weights) / (in_halves + weights.sum()) ** 2
        # The jackknife leaves a bias of about 1 / T², which no number of units averages away.
        bias = np.sum(1 / np.bincount(self.units)) / len(self.ends)
        return float(1 / (variance + bias**2))

    @cached_property
    def _gap_weights(self) -> Floats:
        """For each unit, how many times the gap between its halves counts: 2, or more if short.

        With these, pure noise shows no dependence on its first lag, however few its times.
        """
        halves = np.bincount(self._halves).reshape(-1, 2)
        of_unit, of_halves = 1 - 1 / halves.sum(axis=1), np.sum(1 - 1 / halves, axis=1)
        return np.asarray(of_halves / (of_halves - of_unit))

    @cached_property
    def _halves(self) -> Ints:
        """For each window, twice its unit, plus 1 in that unit's second half."""
        if self.units is None:
            return np.zeros(len(self.ends), dtype=int)
        ranks, counts = rank_within(self.units)
        return 2 * self.units + (2 * ranks >= counts)

    @cached_property
    def centres(self) -> Floats:
        """What is subtracted from the windows of each half, or from all of them.

        Subtracting a unit's mean biases the covariances by about 1 / T, and subtracting each half's
        biases them by twice that. So the jackknife takes twice the first estimate less the second.
        That is the covariance about these centres, which weight the gap between the halves.
        """
        counts = np.bincount(self._halves)[:, None]
        sums = np.zeros((len(counts), (len(self.lags) + 1) * self.values.shape[1]))
        for part, chunk in self._uncentred(len(self.lags)):
            first, last = self._halves[part][[0, -1]]
            rows = chunk.reshape(len(chunk), -1)
            sums[first : last + 1] += sum_by(self._halves[part] - first, rows, last + 1 - first)
        means = sums / counts
        if self.units is not None:
            of_units = (sums[::2] + sums[1::2]) / (counts[::2] + counts[1::2])
            gaps = means - of_units.repeat(2, axis=0)
            means -= np.sqrt(self._gap_weights).repeat(2)[:, None] * gaps
        return means.reshape(len(counts), len(self.lags) + 1, -1)

    def chunks(self, n_lags: int) -> Iterator[Floats]:
        """Yield the centred windows, with only their first `n_lags` lags."""
        centres = self.centres[:, : n_lags + 1]
        for part, chunk in self._uncentred(n_lags):
            chunk -= centres if self.units is None else centres[self._halves[part]]
            yield chunk

    def _uncentred(self, n_lags: int) -> Iterator[tuple[slice, Floats]]:
        back = np.append(0, self.lags[:n_lags])
        height = max(CHUNK_CELLS // (len(back) * self.values.shape[1]), 64)
        for first in range(0, len(self.ends), height):
            part = slice(first, first + height)
            yield part, self.values.take(self.ends[part, None] - back, axis=0)
