"""What held-out rows have shown of a model: its skill, and the law of a new row's distance."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, fdtrc, fdtri

from .._common.arrays import Floats, Ints

SHOWN_MEASURES = ("r2", "mae", "coverage")
MEASURES = (*SHOWN_MEASURES, "mae_of_mean", "mae_of_last_value")  # those two are the errors to beat
# The share of rows that follow no law. Without it, one gross training row would hide all others.
_STRAY_SHARE = 0.01


class BandFactors(NamedTuple):
    """The factors on a cell's standard deviation at which 95% bands cover 95%."""

    forecast: float = 1  # given the earlier groups
    imputation: float = 1  # given all other cells


@dataclass(frozen=True)
class DistanceLaw:
    """The distribution of a new row's squared distance, from the held-out rows listed here.

    For m cells it is m s F(m, ν). That is a scaled chi-square where ν is infinite, and has the
    heavy tail of rows that differ in their spread where ν is small. See docs/method.md.
    """

    distances: Floats  # squared
    counts: Floats  # of cells
    weights: Floats  # they add up to the effective number of rows

    def p_values(self, distances: Floats, counts: Floats | Ints) -> Floats:
        """Return the chance of a larger distance, or the held-out rows' share if that is more."""
        chances = self._chances(distances, counts)
        held_out = self._chances(self.distances, self.counts)
        order, n_rows = np.argsort(held_out), self.weights.sum()
        # Interpolated, so that rows at different distances never tie.
        farther = np.append(0, self.weights[order].cumsum())
        as_far = np.interp(chances, np.append(held_out[order], 1), farther)
        return np.maximum(chances, (as_far - 0.5) / n_rows - _STRAY_SHARE)

    def _chances(self, distances: Floats, counts: Floats | Ints) -> Floats:
        """Return the law's chance of a larger distance, averaged over the posterior of s and ν."""
        # A wide table is held out in samples of its columns, and is known no better than those.
        freedom, total = np.minimum(counts, self.counts.max()), np.zeros(len(distances))
        for share, scale, nu in self._posterior:
            total += share * fdtrc(freedom, nu, distances / (counts * scale))
        return np.minimum(total, 1)

    @cached_property
    def _posterior(self) -> Floats:
        """A row for each ν that the distances allow: its probability, its s, and ν itself."""
        logs = np.log(np.maximum(self.distances / self.counts, 1e-12))
        median, size = np.median(logs), np.median(self.counts)
        width = max(1.48 * np.median(np.abs(logs - median)), np.sqrt(2 / size))
        stray = 1 / (4 * np.pi * width * (1 + ((logs - median) / (4 * width)) ** 2))  # Cauchy
        # The grid is even in the log of the rows' spread, sqrt(2 / ν), and in the median of logs.
        spreads = np.geomspace(0.01, 2, 64)
        medians = median + np.linspace(-6.5, 6.5, 31) * width / np.sqrt(self.weights.sum())
        nus = 2 / spreads**2
        log_scales = medians - np.log(fdtri(size, nus, 0.5))[:, None]

        posterior = np.empty(log_scales.shape)
        for row, nu in enumerate(nus):
            densities = _density_of_log_f(logs - log_scales[row, :, None], self.counts, nu)
            mixed = (1 - _STRAY_SHARE) * densities + _STRAY_SHARE * stray
            posterior[row] = np.log(mixed) @ self.weights
        posterior = np.exp(posterior - posterior.max())
        kept = posterior.sum(axis=1) > 1e-6 * posterior.sum()
        posterior, log_scales, shares = posterior[kept], log_scales[kept], posterior[kept].sum(1)

        # The doubt about log s is added to the rows' spread.
        means = np.sum(posterior * log_scales, axis=1) / shares
        doubts = np.sum(posterior * (log_scales - means[:, None]) ** 2, axis=1) / shares
        widened = 2 / (spreads[kept] ** 2 + doubts)
        scales = np.maximum(np.exp(means - doubts / 2), 1e-100)  # a few unlike rows can give 0
        return np.column_stack([shares / shares.sum(), scales, widened])


def _density_of_log_f(logs: Floats, m: Floats, nu: float) -> Floats:
    odds = logs + np.log(m / nu)
    return np.exp(m / 2 * odds - (m + nu) / 2 * np.logaddexp(0, odds) - betaln(m / 2, nu / 2))


@dataclass(frozen=True)
class Validation:
    skill: Floats  # a row of MEASURES for each column; NaN for one that was never scored
    n_rows: int
    band_factors: BandFactors
    law: DistanceLaw | None  # None if no held-out row had a cell to judge
