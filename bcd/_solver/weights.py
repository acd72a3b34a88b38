"""Weights learned from a first fit: 1 / (1 + 30 z), for a pair of size z.

Neither kind is ever held for all pairs; a batch asks for its own block.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats, Ints
from .solution import Solution

_STEEPNESS = 30


def _sizes(fit: Solution) -> csr_array:
    """Standardised coefficients across groups, and partial correlations within, made positive."""
    deviations = fit.theta.diagonal() ** -0.5
    return abs(fit.link_rows.square() + fit.theta_rows.rescaled(deviations, deviations).square())


@dataclass(frozen=True)
class EntryWeights:
    """Each pair has its own size."""

    sizes: csr_array

    @classmethod
    def learn(cls, fit: Solution, groups: Ints, positions: Ints) -> "EntryWeights":
        return cls(_sizes(fit))

    def block(self, rows: slice, columns: slice) -> Floats:
        return 1 / (1 + _STEEPNESS * self.sizes[rows, columns].toarray())


@dataclass(frozen=True)
class PooledWeights:
    """Pairs as many groups apart, and as far apart within their groups, share their mean size."""

    table: Floats
    keys: Ints  # of the columns: a pair's place in the table is their difference, from its middle

    @classmethod
    def learn(cls, fit: Solution, groups: Ints, positions: Ints) -> "PooledWeights":
        keys = groups * (2 * int(positions.max()) + 1) + positions
        keys -= keys[0]
        sizes, span = _sizes(fit).tocoo(), int(keys[-1])
        totals = np.bincount(span + keys[sizes.row] - keys[sizes.col], sizes.data, 2 * span + 1)
        spectrum = np.fft.rfft(np.bincount(keys), 2 * span + 1)  # counts the pairs at each distance
        counts = np.roll(np.fft.irfft(np.abs(spectrum) ** 2, 2 * span + 1), span).round().clip(1)
        return cls(1 / (1 + _STEEPNESS * totals / counts), keys)

    def block(self, rows: slice, columns: slice) -> Floats:
        return self.table[(self.keys[-1] + self.keys[rows, None]) - self.keys[columns]]


LearnedWeights = EntryWeights | PooledWeights
REWEIGHTINGS: dict[str, type[LearnedWeights]] = {"entry": EntryWeights, "pooled": PooledWeights}
