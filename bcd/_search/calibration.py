"""From the winner's held-out errors to its skill, its bands and the law of its distances."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._common.arrays import Floats, Mask
from .._model.imputation import BAND_DEVIATIONS, BAND_LEVEL
from .._model.validation import BandFactors, DistanceLaw, Validation
from .._parallel.threads import Team, run_cancellable
from .._solver.design import count_effective
from .._solver.problem import Problem
from .evaluator import Result
from .experiment import Experiment
from .held_out import Errors, HeldOutErrors, fit_more_columns, measure_errors
from .plan import Goal

_MOST_DISTANCES, _MOST_CELLS = 2000, 50_000  # enough for a tail, and for a quantile
_NARROWEST = 0.5  # rare counts are nearly always forecast exactly, and still have a spread
# Of the largest fold's training rows. The first folds of a time series would overstate every error.
_SMALLEST_FOLD = 0.5
_TAKEN_BY_LINKS = 0.35  # of the gain from all rows; without it, 20 x 500 can flag 5% at a cut of 1%


def validate(
    experiment: Experiment,
    winner: Result,
    whole: Problem,
    n_rows: int,
    widening: Floats | float,
    goal: Goal,
) -> Validation:
    """Return what the held-out rows show of the winner. `n_rows` and `widening` are the table's."""
    candidate, columns = winner.candidate, whole.layout.columns
    if experiment.replicates[0].coverage < 1:
        fit_more_columns(experiment, winner)

    measures = [
        partial(measure_errors, fold, fitter.recall(candidate), winner.blend, columns)
        for fold, fitter in zip(experiment.folds, experiment.fitters, strict=True)
        if candidate in fitter.solutions
    ]

    def measure_all(team: Team) -> list[HeldOutErrors]:
        return team.run(lambda measure: measure(replace(team, size=1)), measures)

    folds = run_cancellable(measure_all, experiment.n_threads)
    enough = _SMALLEST_FOLD * max(fold.n_samples for fold in folds)
    full = [fold for fold in folds if fold.n_samples >= enough]
    widening, factors = (
        np.reshape(np.where(np.isinf(widening), 1, widening), (-1, 1)),
        BandFactors(),
    )
    if goal.scales_bands:
        factors = _band_factors(full, whole.layout.sizes[0], widening)
    n_rows = min(sum(len(fold.weights) for fold in folds), n_rows)
    skill = _skill(folds, factors.forecast, widening)
    return Validation(skill, n_rows, factors, _law(full, whole.design.n_samples))


def _skill(folds: Sequence[HeldOutErrors], factor: float, widening: Floats) -> Floats:
    """Return each column's R², mean absolute error, coverage, and the errors of two baselines."""

    def total(cells: Callable[[HeldOutErrors], Floats | Mask]) -> Floats:
        return np.sum(
            [np.where(fold.is_scored, cells(fold), 0) @ fold.weights for fold in folds], 0
        )

    def errors(fold: HeldOutErrors) -> Floats:
        return np.abs(fold.forecasts.with_means + factor * fold.forecasts.of_draws)

    def covered(fold: HeldOutErrors) -> Floats:
        # The cell that set the factor is on the band's very edge, and rounding must not put it out.
        reach = (1 + 1e-6) * BAND_DEVIATIONS * factor * widening * fold.forecasts.std
        return np.heaviside(reach - errors(fold), 1)

    counts, spread = total(lambda fold: fold.is_scored), total(lambda fold: fold.centred**2)
    counts, spread = (np.where(sums > 0, sums, np.nan) for sums in (counts, spread))
    r2 = 1 - total(lambda fold: errors(fold) ** 2) / spread
    means = (total(cells) / counts for cells in (errors, covered, lambda fold: abs(fold.centred)))
    n_changes = total(lambda fold: ~np.isnan(fold.changes))
    changes = total(lambda fold: np.nan_to_num(abs(fold.changes)))
    return np.column_stack([r2, *means, changes / np.where(n_changes > 0, n_changes, np.nan)])


def _band_factors(folds: Sequence[HeldOutErrors], first_end: int, widening: Floats) -> BandFactors:
    """Return the factors at which the bands cover their share of the held-out cells."""
    # The first group has nothing to be forecast from, so it counts only if it is all there is.
    is_later = np.arange(len(folds[0].centred))[:, None] >= first_end
    if not any((fold.is_fitted & is_later).any() for fold in folds):
        is_later[:] = True
    forecasts = [_cells(f.forecasts, f.is_fitted & is_later, f.weights, widening) for f in folds]
    imputations = [_cells(f.imputations, f.is_fitted, f.weights, widening) for f in folds]
    return BandFactors(
        covering_factor(np.hstack(forecasts)), covering_factor(np.hstack(imputations))
    )


def _cells(errors: Errors, counted: Mask, weights: Floats, widening: Floats) -> Floats:
    """Return a column for each cell: both parts of its standardised error, and its weight."""
    std = errors.std * widening
    counted = counted & np.isfinite(std)
    parts = errors.with_means / std, errors.of_draws / std, weights
    return np.array([np.broadcast_to(part, counted.shape)[counted] for part in parts])


def covering_factor(cells: Floats) -> float:
    """Return the factor on the bands at which they cover their share of these cells."""
    if (count := cells.shape[1]) > _MOST_CELLS:
        cells = cells[:, np.random.default_rng(0).integers(count, size=_MOST_CELLS)]
    with_means, of_draws, weights = cells
    if not count:
        return 1
    factor, level = 1.0, min(BAND_LEVEL * (1 + 1 / count), 1)
    # Widen the draws by the same factor as the bands, which takes a few rounds to settle.
    for _ in range(3 if of_draws.any() else 1):
        sizes = np.abs(with_means + factor * of_draws)
        order = np.argsort(sizes)
        shares = np.cumsum(weights[order])
        size = sizes[order[np.searchsorted(shares, level * shares[-1])]]
        factor = max(float(size) / BAND_DEVIATIONS, _NARROWEST)
    return factor


def _gain_from_all_rows(fold: HeldOutErrors, n_samples: float) -> float:
    """Return the factor by which a new row is nearer to the final model than to a fold's.

    It is that of a regression on the factors alone. More rows also bring more links, whose errors
    take up part of it.
    """

    def inflation(n: float) -> float:
        return (n + 1) / max(n - 3 - fold.n_factors, n / 4)

    ratio = inflation(n_samples) / inflation(fold.n_samples)
    return float(min(ratio, 1) ** (1 - _TAKEN_BY_LINKS * min(fold.links_each, 1)))


def _law(folds: Sequence[HeldOutErrors], n_samples: float) -> DistanceLaw | None:
    """Return the law of a new row's distance, or None if no held-out row has a cell."""

    def list_rows(fold: HeldOutErrors) -> list[Floats]:
        gain = _gain_from_all_rows(fold, n_samples)
        return [gain * fold.distances, fold.is_fitted.sum(axis=0), fold.weights]

    rows = np.hstack([list_rows(fold) for fold in folds])
    rows = rows[:, rows[1] > 0]
    if not rows.size:
        return None
    distances, counts, weights = rows[:, :: -(-rows.shape[1] // _MOST_DISTANCES)].copy()
    shares = weights / weights.sum()
    # A splitter may hold a row out more than once.
    return DistanceLaw(distances, counts, shares * min(count_effective(shares), n_samples))
