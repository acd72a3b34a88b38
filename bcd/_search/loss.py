"""What a held-out score is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .folds import Fold


class Misses(NamedTuple):
    """How some groups miss, each given the earlier ones. Arrays have a column for each row."""

    errors: Floats  # a row for each column of the table, in its standard deviations
    starts: Ints  # of the groups, among those
    distances: Floats  # a row for each group: its squared Mahalanobis distance
    sizes: Floats | Ints  # and the number of its cells that were observed
    log_norm: float  # the mean of log det (2π Σ)


@dataclass(frozen=True)
class Loss:
    """The weights of the terms in a held-out score, and the blends that it chooses from."""

    likelihood: float = 0  # the mean negative log-likelihood
    squared_error: float = 0  # the mean over all cells
    log_error: float = 0  # for each column, the logarithm of its group's mean absolute error
    price: float = 0  # for each non-zero, over the number of training rows
    # Past this many times its size, a group's squared distance in one row counts only by its
    # logarithm. Otherwise one gross error in a held-out row would choose the penalties.
    cap: float = np.inf
    cs: Sequence[float] = (1,)
    rhos: Sequence[float] = (0,)

    def capped(self, distances: Floats, sizes: Floats | Ints | int) -> Floats:
        limits = self.cap * np.maximum(sizes, 1)
        if np.all(distances <= limits):
            return distances
        excess = np.maximum(distances / limits, 1)
        return distances / excess + sizes * np.log(excess)

    def total(self, parts: Sequence[Misses], fold: Fold, n_nonzeros: float) -> float:
        """Return the score of a fit that misses a fold's held-out rows so."""
        assert fold.held_out is not None
        shares, total = (
            fold.held_out.shares,
            self.price * n_nonzeros / fold.problem.design.n_samples,
        )
        for errors, starts, distances, sizes, log_norm in parts:
            total += (
                self.likelihood * (log_norm + np.sum(self.capped(distances, sizes) @ shares)) / 2
            )
            if self.squared_error:
                n_cells = fold.held_out.seen.sum() or 1
                total += self.squared_error * np.sum(errors**2 @ shares) / n_cells
            if self.log_error:
                sums = np.add.reduceat(np.abs(errors) @ shares, starts)
                counts = (np.broadcast_to(sizes, distances.shape) @ shares)[sums > 0]
                total += self.log_error * counts @ np.log(sums[sums > 0] / counts)
        return float(total)
