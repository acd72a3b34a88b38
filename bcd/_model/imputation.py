"""Forecasts and imputations, with their bands, and draws of the holes."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.memory import require_memory
from .._inputs.arguments import Generator
from .conditional import Query, condition
from .gaussian import Gaussian
from .validation import BandFactors

BAND_LEVEL, BAND_DEVIATIONS = 0.95, 1.96
# A hole with this many times the variance that it would have alone is in a long gap. There, the
# narrow bands that suit a smooth table's lone holes would cover only half.
_GAP_VARIANCE = 4
_NOISE_RANGE = 1e-150, 1e150  # of a deviation that has a square; a smaller one counts as 0


class Bands(NamedTuple):
    """How the Gaussian's standard deviations are corrected."""

    widening: Floats | float = 1  # for each column; above 1 if it was seldom observed
    factors: BandFactors = BandFactors()


def fill(
    gaussian: Gaussian, X: Floats, bands: Bands, with_std: bool, noise_std: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return X with the conditional mean in each hole, and if wanted its standard deviation.

    A cell whose error has a `noise_std` above 0 is a hole with a reading.
    """
    centred, filled = gaussian.centre(X), np.where(np.isnan(X), gaussian.mean, X)
    holes, std, noise = np.isnan(centred), np.zeros(X.shape), None
    if noise_std is not None:
        is_noisy = ~gaussian.aside & (noise_std >= _NOISE_RANGE[0])
        noise = is_noisy * noise_std.clip(*_NOISE_RANGE) ** 2
        holes |= noise > 0
        # A constant is known whatever was read. Of a column that the fit lacks, a reading stands.
        is_constant = gaussian.aside & (_spreads_aside(gaussian, bands) == 0)
        np.copyto(filled, gaussian.mean, where=is_constant & (noise_std > 0))
        std = np.where(is_constant, 0, noise_std)
    found = condition(gaussian, centred, Query(with_variances=with_std, noise=noise))
    filled[holes] = np.broadcast_to(gaussian.mean, X.shape)[holes] + found.means
    if with_std:
        factors = _band_factors(gaussian, bands, X, np.nonzero(holes), found.variances)
        if noise is not None:  # only the model's share is corrected, as a reading's error is known
            factors **= 1 - found.variances / np.where(noise > 0, noise, np.inf)[holes]
        std[holes] = factors * np.sqrt(found.variances)
        np.copyto(std, _spreads_aside(gaussian, bands), where=np.isnan(X) & gaussian.aside)
    return filled, std


def joint_covariances(gaussian: Gaussian, X: Floats, bands: Bands, places: Ints) -> Floats:
    """Return each row's conditional covariance of some columns, whose diagonal has their bands."""
    n, k = len(X), len(places)
    what = f"The covariance of {k:,} columns in {n:,} row{'s' * (n > 1)}"
    require_memory(8.0 * k * ((2 * n + 2) * k + 4 * gaussian.p), what, "Take fewer at a time.")
    covariances = condition(gaussian, gaussian.centre(X), Query(joint=places)).covariances
    cells, variances = np.ix_(np.arange(n), places), np.einsum("nii->ni", covariances)
    factors = _band_factors(gaussian, bands, X, cells, variances)
    covariances *= factors[:, None] * factors[:, :, None]
    is_aside = np.isnan(X[cells]) & gaussian.aside[places]
    np.copyto(variances, _spreads_aside(gaussian, bands)[places] ** 2, where=is_aside)
    return covariances


def draw_holes(
    gaussian: Gaussian, X: Floats, widening: Floats | float, n_draws: int, rng: Generator
) -> tuple[Floats, list[Floats]]:
    """Return X with the means in its holes; and copies, each with a joint draw in those."""
    centred, filled = gaussian.centre(X), np.where(np.isnan(X), gaussian.mean, X)
    n_holes = int(np.sum(missing := np.isnan(centred)))
    n_bytes = 8 * n_draws * (X.size + 2 * n_holes)
    require_memory(n_bytes, f"{n_draws:,} draws", "Ask for fewer at a time.")
    query = Query(normals=rng.standard_normal((n_draws, n_holes)), rng=rng)
    found, tables = condition(gaussian, centred, query), []
    filled[missing] += found.means
    for deviations in found.deviations:
        tables.append(table := filled.copy())
        table[missing] += np.broadcast_to(widening, X.shape)[missing] * deviations
    return filled, tables


def _band_factors(
    gaussian: Gaussian, bands: Bands, X: Floats, cells: tuple[Ints, ...], variances: Floats
) -> Floats:
    """Return the factor on the deviations of some cells, which are given by row and by place.

    It is a forecast's after the row's last cell, or in a long gap.
    """
    (forecast, imputation), places = bands.factors, cells[1]
    shares = np.ones(variances.shape)
    if forecast != imputation:
        is_unknown = (np.isnan(X) | gaussian.aside)[:, ::-1]
        is_ahead = np.logical_and.accumulate(is_unknown, axis=1)[:, ::-1][cells]
        over_least = (variances * gaussian.precision_diagonal[places]).clip(1, _GAP_VARIANCE)
        shares = np.where(is_ahead, 1, np.log(over_least) / np.log(_GAP_VARIANCE))
    widening = np.where(gaussian.aside, 1, bands.widening)[places]
    return np.asarray(widening * imputation * (forecast / imputation) ** shares)


def _spreads_aside(gaussian: Gaussian, bands: Bands) -> Floats:
    """Return the spread of any column that is set aside: 0, or unknown, or NaN like its mean."""
    return 0 * gaussian.mean + np.where(np.isinf(bands.widening), np.inf, 0)
