"""From the winner's forecasts of the held-out rows to its skill, its bands and its distances."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats
from .._common.candidate import Candidate
from .._model.algebra import paired_sums
from .._model.imputation import BAND_DEVIATIONS
from .._model.validation import BandFactors, DistanceLaw, Validation
from .._search.calibration import covering_factor
from .bands import Bands, recent_errors, shrunk_volatility
from .scoring import Fold

_STEPS = 12  # ahead, for which the bands are calibrated
_MOST_ORIGINS, _MOST_CELLS = 2000, 2**17  # of a fold; more would only take time and memory
_PRIOR_ROWS = 60, 20, 7
# In the log of the errors. Without it, the bands of a steady series would follow its noise.
_LEAST_GAIN = 0.002


class HeldOut(NamedTuple):
    """A fold's forecasts, as arrays of origins by measures. An unscored error is NaN."""

    errors: Floats  # with a first axis for the steps ahead
    std: Floats  # the same, but with one origin for all
    recent_sums: Floats
    recent_counts: Floats
    centred: Floats  # the errors of the mean
    changes: Floats  # and those of the last value
    distances: Floats
    inflation: float  # of the noise, by the error in so many coefficients


def forecast_held_out(fold: Fold, candidate: Candidate) -> HeldOut | None:
    """Forecast from some of a fold's held-out rows, or return None if its fit fails."""
    training, runs = fold.training, fold.training.runs
    if (fit := training.fit_all(fold.scaled(candidate))) is None:
        return None
    process, q = training.as_process(candidate, fit), fit.size
    stride = -(-len(fold.held_out) // min(_MOST_ORIGINS, max(_MOST_CELLS // q, 50)))
    origins, is_scored = fold.held_out[::stride], fold.is_scored[::stride]
    means = training.row_means(candidate)
    filled, runs = replace(runs, values=training.filled).less(means), runs.less(means)

    forecasts = process.advance(filled.earlier(origins, process.n_lags).transpose(1, 2, 0), _STEPS)
    rows = np.minimum(origins + np.arange(_STEPS)[:, None], len(runs.values) - 1)
    is_in_run = runs.depths[rows] - runs.depths[origins] == np.arange(_STEPS)[:, None]
    errors = runs.values[rows] - forecasts.transpose(0, 2, 1)
    errors[~(is_in_run[..., None] & is_scored)] = np.nan
    noise = filled.values[origins].T - forecasts[0]
    values, share = training.runs.values, min(process.coef.nnz / q / len(training.ends), 0.5)
    return HeldOut(
        errors,
        np.sqrt(process.forecast_variances(_STEPS))[:, None],
        *recent_errors(process, runs, origins, runs.units[origins]),
        values[origins] - training.centred_windows(has_unit_means=False)[0].centres[0, 0],
        values[origins] - values[origins - training.lags[0]],
        paired_sums(noise, process.theta @ noise),
        np.sqrt((1 + share) / (1 - share)),
    )


def calibrate(folds: Sequence[HeldOut], scales_bands: bool) -> tuple[Validation, Bands]:
    """Return what the held-out rows show, in standard units, and the bands that suit them."""
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = np.concatenate([np.abs(fold.errors) / fold.std for fold in folds], axis=1)
    errors = np.concatenate([fold.errors[0] for fold in folds])
    sums = np.concatenate([fold.recent_sums for fold in folds])
    counts = np.concatenate([fold.recent_counts for fold in folds])
    centred = np.concatenate([fold.centred for fold in folds])
    changes = np.concatenate([fold.changes for fold in folds])
    distances = np.concatenate([fold.distances for fold in folds])
    bands = Bands(np.ones(1))
    if scales_bands:
        prior_rows = _choose_prior_rows(sizes[0], sums, counts)
        sizes /= 1 if np.isinf(prior_rows) else shrunk_volatility(sums, counts, prior_rows)
        bands = Bands(_factors(sizes, folds[0].inflation), prior_rows)

    is_scored = ~np.isnan(errors)

    def mean(cells: Floats) -> Floats:
        totals = np.sum(cells, axis=0, where=is_scored)
        return np.asarray(totals / np.where(is_scored.any(axis=0), is_scored.sum(axis=0), np.nan))

    spread = mean(centred**2)
    r2 = 1 - mean(errors**2) / np.where(spread > 0, spread, np.nan)
    covered = 1.0 * (sizes[0] <= (1 + 1e-6) * BAND_DEVIATIONS * bands.factors[0])
    skill = [r2, *map(mean, (np.abs(errors), covered, np.abs(centred), np.abs(changes)))]
    ones = np.ones(len(distances))
    law = DistanceLaw(distances, errors.shape[1] * ones, ones)
    return Validation(np.column_stack(skill), len(errors), BandFactors(), law), bands


def _choose_prior_rows(sizes: Floats, sums: Floats, counts: Floats) -> float:
    """Return how far to follow the recent errors, by the Laplace likelihood of the next ones."""
    if not (is_scored := np.isfinite(sizes) & (sizes > 0)).any():
        return np.inf
    sizes, sums, counts = sizes[is_scored], sums[is_scored], counts[is_scored]
    losses = {np.inf: np.log(sizes.mean()) - _LEAST_GAIN - 2 / len(sizes)}
    for prior_rows in _PRIOR_ROWS:
        volatility = shrunk_volatility(sums, counts, prior_rows)
        losses[prior_rows] = np.log(np.mean(sizes / volatility)) + np.log(volatility).mean()
    return min(losses, key=losses.__getitem__)


def _factors(sizes: Floats, expected: float) -> Floats:
    """Return each step's factor. It leaves the one before only as far as chance cannot explain."""
    factors = []
    for step, cells in enumerate(sizes, 1):
        if len(scored := cells[np.isfinite(cells)]):
            found = covering_factor(np.array([scored, 0 * scored, 1 + 0 * scored]))
            # Forecasts that overlap share their errors, and so in part do the measures.
            chance = 4 * step * np.sqrt(cells.shape[1]) / len(scored)
            change = np.log(found / expected)
            expected *= np.exp(change * (1 - chance / max(change**2, chance)))
        factors.append(expected)
    return np.array(factors)
