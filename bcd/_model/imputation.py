"""Forecasts and imputations, with their bands, and draws of the holes."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Mask
from .._common.memory import require_memory
from .._inputs.arguments import Generator
from .conditional import Query, condition
from .gaussian import Gaussian
from .validation import BandFactors

BAND_LEVEL, BAND_DEVIATIONS = 0.95, 1.96
# A hole with this many times the variance that it would have alone is in a long gap. There, the
# narrow bands that suit a smooth table's lone holes would cover only half.
_GAP_VARIANCE = 4


class Bands(NamedTuple):
    """How the Gaussian's standard deviations are corrected."""

    widening: Floats | float  # for each column; above 1 if it was seldom observed
    factors: BandFactors


def fill(gaussian: Gaussian, X: Floats, bands: Bands | None) -> tuple[Floats, Floats]:
    """Return X with the conditional mean in each hole, and its standard deviation if `bands`."""
    centred, filled = gaussian.centre(X), np.where(np.isnan(X), gaussian.mean, X)
    missing, std = np.isnan(centred), np.zeros(X.shape)
    found = condition(gaussian, centred, Query(with_variances=bands is not None))
    filled[missing] += found.means
    if bands is not None:
        std[missing] = np.sqrt(found.variances) * np.broadcast_to(bands.widening, X.shape)[missing]
        std[missing] *= _band_factors(gaussian, bands.factors, missing, found.variances)
        # A column that is set aside has a spread of 0, or an unknown one, or NaN like its mean.
        spreads = 0 * gaussian.mean + np.where(np.isinf(bands.widening), np.inf, 0)
        np.copyto(std, spreads, where=np.isnan(X) & gaussian.aside)
    return filled, std


def draw_holes(
    gaussian: Gaussian, X: Floats, widening: Floats | float, n_draws: int, rng: Generator
) -> list[Floats]:
    """Return copies of X, each with a joint draw in the holes of every row."""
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
    return tables


def _band_factors(
    gaussian: Gaussian, factors: BandFactors, missing: Mask, variances: Floats
) -> Floats | float:
    """Return each hole's factor: a forecast's after its row's last cell, or in a long gap."""
    forecast, imputation = factors
    if forecast == imputation:
        return forecast
    is_unknown = (missing | gaussian.aside)[:, ::-1]
    is_ahead = np.logical_and.accumulate(is_unknown, axis=1)[:, ::-1][missing]
    over_least = variances * np.broadcast_to(gaussian.precision_diagonal, missing.shape)[missing]
    shares = np.log(over_least.clip(1, _GAP_VARIANCE)) / np.log(_GAP_VARIANCE)
    return imputation * (forecast / imputation) ** np.where(is_ahead, 1, shares)
