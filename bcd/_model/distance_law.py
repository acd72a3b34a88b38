"""How far from the model a new row may be, as held-out rows show it. See docs/method.md.

A row of m cells has a squared distance of m s F(m, ν). That is a scaled chi-square where ν is
infinite, and has the heavy tail of rows that differ in their spread where it is small.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln, fdtrc, fdtri

from .._common.arrays import Floats

# Of the rows' own spread, sqrt(2 / ν). Its prior is even in the logarithm.
_SPREADS = np.geomspace(0.01, 2, 64)
_LEVELS = np.linspace(-6.5, 6.5, 31)  # of the median, in standard errors
# The share of rows that follow no law. Without it, one gross training row would hide all others.
_STRAY_SHARE, _STRAY_WIDTH = 0.01, 4
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class DistanceLaw:
    """It has an entry for each held-out row."""

    distances: Floats  # squared
    counts: Floats  # of cells
    weights: Floats  # they add up to the effective number of rows

    def p_values(self, distances: Floats, counts: Floats) -> Floats:
        """By the law, unless more of the held-out rows were as far out than can be stray."""
        chances, own = self._chances(distances, counts), self._chances(self.distances, self.counts)
        order, n_rows = np.argsort(own), self.weights.sum()
        # Interpolated, so that rows at different distances never tie.
        farther = np.append(0, self.weights[order].cumsum())
        as_far = np.interp(chances, np.append(own[order], 1), farther)
        return np.maximum(chances, (as_far - 0.5) / n_rows - _STRAY_SHARE)

    def _chances(self, distances: Floats, counts: Floats) -> Floats:
        """Of a larger distance, averaged over what is unknown of s and ν."""
        # A wide table is held out in samples of its columns, and is known no better than those.
        freedom, total = np.minimum(counts, self.counts.max()), np.zeros(len(distances))
        for share, scale, nu in self._mixture:
            total += share * fdtrc(freedom, nu, distances / (counts * scale))
        return np.minimum(total, 1)

    @cached_property
    def _mixture(self) -> Floats:
        """A row for each ν that the distances allow: its share, its s, and ν itself."""
        logs = np.log(np.maximum(self.distances / self.counts, 1e-12))
        median, size = np.median(logs), np.median(self.counts)
        width = max(1.48 * np.median(np.abs(logs - median)), np.sqrt(2 / size))
        stray = 1 / (np.pi * _STRAY_WIDTH * width)
        stray /= 1 + ((logs - median) / (_STRAY_WIDTH * width)) ** 2
        nus, medians = 2 / _SPREADS**2, median + _LEVELS * width / np.sqrt(self.weights.sum())
        log_scales = medians - np.log(fdtri(size, nus, 0.5))[:, None]

        posterior = np.empty(log_scales.shape)
        for row, nu in enumerate(nus):
            densities = _density_of_log_f(logs - log_scales[row, :, None], self.counts, nu)
            mixed = (1 - _STRAY_SHARE) * densities + _STRAY_SHARE * stray
            posterior[row] = np.log(mixed) @ self.weights
        posterior = np.exp(posterior - posterior.max())
        kept = posterior.sum(axis=1) > _NEGLIGIBLE * posterior.sum()
        posterior, log_scales, shares = posterior[kept], log_scales[kept], posterior[kept].sum(1)

        # The doubt about log s is added to the rows' spread.
        means = np.sum(posterior * log_scales, axis=1) / shares
        doubts = np.sum(posterior * (log_scales - means[:, None]) ** 2, axis=1) / shares
        widened = 2 / (_SPREADS[kept] ** 2 + doubts)
        return np.column_stack([shares / shares.sum(), np.exp(means - doubts / 2), widened])


def _density_of_log_f(logs: Floats, m: Floats, nu: float) -> Floats:
    odds = logs + np.log(m / nu)
    return np.exp(m / 2 * odds - (m + nu) / 2 * np.logaddexp(0, odds) - betaln(m / 2, nu / 2))
