"""From the winner's held-out errors to its skill, its bands and the law of its distances."""

from collections.abc import Callable, Sequence

import numpy as np

from .._common.arrays import Floats, Mask
from .._model.distance_law import DistanceLaw
from .._model.gaussian import BAND_DEVIATIONS, BAND_LEVEL, BandFactors
from .._model.validation import Validation
from .._parallel.threads import Team, run_cancellable
from .._solver.design import count_effective
from .._solver.problem import Problem
from .fold_models import FoldModels, Training
from .held_out_errors import Errors, HeldOutErrors, measure_errors
from .record import Trial
from .trials import Trials

_MOST_DISTANCES, _MOST_CELLS = 2000, 50_000  # enough for a tail, and for a quantile
_NARROWEST = 0.5  # rare counts are nearly always forecast exactly, and still have a spread
_CLEARLY_APART = 1.1  # closer factors for forecasts and for imputation differ only by chance
_DRAW_ROUNDS = 3
# Of the largest fold's training rows. The first folds of a time series would overstate every error.
_SMALLEST_FOLD = 0.5
_TAKEN_BY_LINKS = 0.35  # of the gain from all rows; without it, 20 x 500 can flag 5% at a cut of 1%


def validate(
    trials: Trials,
    whole: Problem,
    n_rows: int,
    widening: Floats | float,
    scales_bands: bool,
    winner: Trial,
) -> Validation:
    """The winner must still have its fits. `n_rows` and `widening` are the whole table's."""
    models, n_samples = FoldModels(trials, winner), whole.design.n_samples

    def measure(team: Team) -> list[HeldOutErrors]:
        return [measure_errors(own, whole.layout.columns, team) for own in models.build()]

    folds = run_cancellable(measure, trials.workers.n_threads)
    enough = _SMALLEST_FOLD * max(own.training.n_samples for own in folds)
    full = [own for own in folds if own.training.n_samples >= enough]
    widening = np.reshape(np.where(np.isinf(widening), 1, widening), (-1, 1))
    factors = (
        _band_factors(full, whole.layout.sizes[0], widening) if scales_bands else BandFactors()
    )
    n_rows = min(sum(len(own.weights) for own in folds), n_rows)
    skill = _skill(folds, factors.forecast, widening)
    return Validation(skill, n_rows, factors, _law(full, n_samples))


def _skill(folds: Sequence[HeldOutErrors], factor: float, widening: Floats) -> Floats:
    def total(cells: Callable[[HeldOutErrors], Floats | Mask]) -> Floats:
        return np.sum([np.where(own.is_scored, cells(own), 0) @ own.weights for own in folds], 0)

    def errors(own: HeldOutErrors) -> Floats:
        return np.abs(own.forecasts.with_means + factor * own.forecasts.of_draws)

    def covered(own: HeldOutErrors) -> Floats:
        return np.heaviside(
            BAND_DEVIATIONS * factor * widening * own.forecasts.std - errors(own), 1
        )

    counts, spread = total(lambda own: own.is_scored), total(lambda own: own.centred**2)
    counts, spread = (np.where(own > 0, own, np.nan) for own in (counts, spread))
    r2 = 1 - total(lambda own: errors(own) ** 2) / spread
    means = (total(cells) / counts for cells in (errors, covered, lambda own: abs(own.centred)))
    return np.column_stack([r2, *means])


def _band_factors(folds: Sequence[HeldOutErrors], first_end: int, widening: Floats) -> BandFactors:
    """The first group has nothing to be forecast from, unless it is the only one."""
    is_later = np.arange(len(folds[0].centred))[:, None] >= first_end
    if not any((own.is_fitted & is_later).any() for own in folds):
        is_later[:] = True
    forecasts = np.hstack(
        [_cells(own.forecasts, own.is_fitted & is_later, own.weights, widening) for own in folds]
    )
    imputations = np.hstack(
        [_cells(own.imputations, own.is_fitted, own.weights, widening) for own in folds]
    )
    factors = BandFactors(_covering_factor(forecasts), _covering_factor(imputations))
    if max(factors) > _CLEARLY_APART * min(factors):
        return factors
    return BandFactors(*[float(np.sqrt(np.prod(factors)))] * 2)


def _cells(errors: Errors, counted: Mask, weights: Floats, widening: Floats) -> Floats:
    """A column for each: its error with the means and that of the draws, and its weight."""
    std = errors.std * widening
    counted = counted & np.isfinite(std)
    parts = errors.with_means / std, errors.of_draws / std, weights
    return np.array([np.broadcast_to(own, counted.shape)[counted] for own in parts])


def _covering_factor(cells: Floats) -> float:
    """The one at which the bands cover their share. The draws are as much too narrow as they."""
    if (count := cells.shape[1]) > _MOST_CELLS:
        cells = cells[:, np.random.default_rng(0).integers(count, size=_MOST_CELLS)]
    with_means, of_draws, weights = cells
    if not count:
        return 1
    factor, level = 1.0, min(BAND_LEVEL * (1 + 1 / count), 1)
    for _ in range(_DRAW_ROUNDS if of_draws.any() else 1):
        sizes = np.abs(with_means + factor * of_draws)
        order = np.argsort(sizes)
        shares = np.cumsum(weights[order])
        size = sizes[order[np.searchsorted(shares, level * shares[-1])]]
        factor = max(float(size) / BAND_DEVIATIONS, _NARROWEST)
    return factor


def _gain_from_all_rows(training: Training, n_samples: float) -> float:
    """The factor by which a new row is nearer to the final model than to a fold's.

    It is that of a regression on the factors alone. More rows also bring more links, whose errors
    take up part of it.
    """

    def inflation(n: float) -> float:
        return (n + 1) / max(n - 3 - training.n_factors, n / 4)

    ratio = inflation(n_samples) / inflation(training.n_samples)
    return float(min(ratio, 1) ** (1 - _TAKEN_BY_LINKS * min(training.links_each, 1)))


def _law(folds: Sequence[HeldOutErrors], n_samples: float) -> DistanceLaw | None:
    def list_rows(fold: HeldOutErrors) -> list[Floats]:
        gain = _gain_from_all_rows(fold.training, n_samples)
        return [gain * fold.distances, fold.is_fitted.sum(axis=0), fold.weights]

    rows = np.hstack([list_rows(own) for own in folds])
    rows = rows[:, rows[1] > 0]
    if not rows.size:
        return None
    distances, counts, weights = rows[:, :: -(-rows.shape[1] // _MOST_DISTANCES)].copy()
    shares = weights / weights.sum()
    # A splitter may hold a row out more than once.
    return DistanceLaw(distances, counts, shares * min(count_effective(shares), n_samples))
