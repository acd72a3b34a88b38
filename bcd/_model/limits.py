"""The probability that a row ends within limits, by Genz's method. See docs/method.md."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from .._common.arrays import Floats
from .algebra import BLOCK_CELLS
from .gaussian import Gaussian
from .imputation import Bands, joint_covariances

_POINTS = 2**12  # of the integral; docs/at-work.md has the error that this leaves
_RIDGE = 1e-12  # on the correlations, which rounding can leave singular
_TAIL = 1e-16  # nearer to 0 or 1, a quantile would be infinite


def probability_within(
    gaussian: Gaussian, X: Floats, filled: Floats, bands: Bands, limits: Floats
) -> Floats:
    """Return each row's probability. `filled` is X with its means, and `limits` has two rows."""
    places = np.flatnonzero(np.isfinite(limits).any(axis=0))
    probabilities, height = np.ones(len(X)), max(4 * BLOCK_CELLS // max(len(places), 1) ** 2, 1)
    for first in range(0, len(X) if len(places) else 0, height):
        rows = slice(first, first + height)
        covariances = joint_covariances(gaussian, X[rows], bands, places)
        gaps = limits[:, None, places] - filled[rows, places]
        probabilities[rows] = rectangle_probabilities(gaps[0], gaps[1], covariances)
    return probabilities


def rectangle_probabilities(lower: Floats, upper: Floats, covariances: Floats) -> Floats:
    """Return P(lower <= x <= upper) for each row, where x is normal about 0.

    A variance of 0 is that of a known cell. One that is not finite gives NaN, unless a known cell
    is outside its limits.
    """
    deviations = np.sqrt(np.einsum("nii->ni", covariances))
    has_failed = np.any((deviations == 0) & ((lower > 0) | (upper < 0)), axis=1)
    probabilities = np.where(has_failed, 0, np.nan)
    rows = np.flatnonzero(~has_failed & np.isfinite(deviations).all(axis=1))
    height = max(BLOCK_CELLS // (_POINTS * lower.shape[1]), 1)
    for some in (rows[first : first + height] for first in range(0, len(rows), height)):
        is_open = deviations[some] > 0
        units = np.where(is_open, deviations[some], 1)
        probabilities[some] = _integrate(
            np.where(is_open, lower[some] / units, -np.inf),
            np.where(is_open, upper[some] / units, np.inf),
            covariances[some] / units[:, None] / units[:, :, None],
        )
    return probabilities


def _integrate(lower: Floats, upper: Floats, correlations: Floats) -> Floats:
    """Average, over points, the product of each column's chance given draws of those before it."""
    rows, k = np.arange(len(lower))[:, None], lower.shape[1]
    # The tightest limits come first, which leaves the least to vary from point to point.
    order = np.argsort(ndtr(upper) - ndtr(lower), axis=1, kind="stable")
    correlations = correlations[rows[..., None], order[:, :, None], order[:, None]]
    correlations[:, range(k), range(k)] = 1 + _RIDGE * k
    roots, bounds = np.linalg.cholesky(correlations), np.array([lower, upper])[:, rows, order]
    points = _points(k - 1)
    chances, draws = np.ones((len(rows), points.shape[1])), np.empty((len(rows), *points.shape))
    for j in range(k):
        means = (roots[:, j, None, :j] @ draws[:, :j])[:, 0]
        below, up_to = ndtr((bounds[..., j, None] - means) / roots[:, j, j, None])
        chances *= up_to - below
        if j < k - 1:
            draws[:, j] = ndtri(np.clip(below + points[j] * (up_to - below), _TAIL, 1 - _TAIL))
    return np.asarray(chances.mean(axis=1))


@lru_cache(1)
def _points(dimension: int) -> Floats:
    """Return a column for each point. Every row takes the same, so none depends on the others."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, seed=0).random(_POINTS).T.copy() if dimension else np.empty((0, 1))
