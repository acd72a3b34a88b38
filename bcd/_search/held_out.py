"""The winner of a search on each fold's held-out rows. Arrays have a row for each column.

In a wide table the search has fitted only a sample of the columns. More are fitted here, as far as
a small budget allows.
"""

from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._common.arrays import Floats, Ints, Mask
from .._common.candidate import Blend
from .._common.times import Times
from .._model.algebra import paired_sums
from .._model.conditional import Query, condition
from .._model.gaussian import Gaussian
from .._model.kalman import step_errors
from .._parallel.threads import Team
from .assembly import assemble
from .evaluator import Result
from .experiment import Experiment
from .fitter import Fitted, Job
from .folds import WIDEST, Fold, widest_piece

_BUDGET = 0.055  # of the operations of the search and of the final fit
_TURNS = 10  # in which it is spent, each on columns all along the table
# Those fits look back only as far as this share of the sample's squared coefficients does. In the
# widest tables, most of the time would go to predictors that are never used.
_REACHED_SHARE = 0.98
_MOST_ROWS = 2000  # of a fold; more would only take time and memory


class Errors(NamedTuple):
    """The errors of each cell's prediction from other cells, whose holes are drawn."""

    with_means: Floats  # with the conditional means in those holes
    of_draws: Floats | float  # what the draws' deviations add
    std: Floats  # as the model has it; a column


class HeldOutErrors(NamedTuple):
    n_samples: float  # that the fold's model was fitted to
    n_factors: float  # each counts by the share of its variance that was trimmed away
    links_each: float  # the non-zeros of a fitted column, off the diagonal
    centred: Floats  # the errors of the mean
    changes: Floats  # since the same measure's last time; NaN where there is none
    is_scored: Mask  # the cells that were observed, in the columns that were fitted or derived
    is_fitted: Mask  # the same without those derived
    weights: Floats  # of the rows
    forecasts: Errors  # from the earlier groups
    imputations: Errors  # from the rest of the row
    distances: Floats  # squared, of each row's fitted cells


def fit_more_columns(experiment: Experiment, winner: Result) -> None:
    """Fit the winner to columns that no fold has yet. The folds take turns, unused ones first."""
    fitters, candidate = experiment.fitters, winner.candidate
    if candidate.is_shared:  # a fold that has its fit need only repeat it
        fitters = [fitter for fitter in fitters if candidate in fitter.solutions]
    before = sum(fitter.n_operations for fitter in fitters)
    budget, reach = _BUDGET * (before + fmean(winner.costs)), _reach(fitters[0].recall(candidate))
    for turn in range(_TURNS):
        if turn and (sum(f.n_operations for f in fitters) - before) * (turn + 1) / turn > budget:
            break
        fitter = fitters[(winner.depth + turn) % len(fitters)]
        layout = fitter.problem.layout
        # A stride of three spreads even the first few turns evenly.
        wanted = np.arange(layout.starts[-1]) // WIDEST % _TURNS == 3 * turn % _TURNS
        for other in fitters:
            for part in other.solutions.get(candidate, ()):
                wanted[other.problem.layout.columns[part.first : part.end]] = False
        if pieces := layout.cover(wanted[layout.columns], widest_piece(layout), WIDEST):
            for_each = budget / sum(piece.size for piece in pieces)
            job = Job(fitter, candidate, pieces, rough=True, budget=for_each, bandwidth=reach)
            list(experiment.fit([job]))


def _reach(fitted: Fitted) -> int:
    """Return how many groups back hold nearly all of the squared coefficients."""
    layout = fitted.problem.layout
    links = fitted.whole.link_rows
    lags = layout.groups[links.owners] - layout.groups[links.indices]
    squares = np.bincount(lags, links.data**2, 1).cumsum()
    reach = max(int(np.searchsorted(squares, _REACHED_SHARE * squares[-1])), 1)
    return reach if layout.bandwidth is None else min(reach, layout.bandwidth)


def measure_errors(
    fold: Fold, fitted: Fitted, blend: Blend, columns: Ints, team: Team
) -> HeldOutErrors:
    """Return a fold's errors. `columns` are the places of those in the whole table's problem."""
    team.check_stop()
    gaussian = assemble(fitted, blend)
    has_fit = np.zeros(gaussian.p, dtype=bool)
    for part in fitted.solutions:
        has_fit[fold.problem.layout.columns[part.first : part.end]] = True
    # A column that was not fitted still predicts others, but must say nothing of the factors.
    muted = replace(
        gaussian, theta=csr_array(diags_array(np.where(has_fit, 1, 1e-10)) @ gaussian.theta)
    )
    given, centred, weights = _held_out_rows(fold, gaussian, columns)
    n_rows, holes = len(weights), np.isnan(given) & has_fit[:, None]
    if holes.any():
        # The fold's model fills the holes that it covers. The others keep the guess's draws.
        normals = np.random.default_rng(0).standard_normal((1, holes.sum()))
        rows = np.where(holes, np.nan, centred).T
        found = condition(muted, rows, Query(normals=normals, tol=0.1), team)
        deviations = np.zeros(centred.shape)
        centred.T[holes.T], deviations.T[holes.T] = found.means, found.deviations[0]
        centred = np.hstack([centred, deviations])

    def split(errors: Floats, variances: Floats) -> Errors:
        of_draws = errors[:, n_rows:] if holes.any() else 0
        return Errors(errors[:, :n_rows], of_draws, np.sqrt(variances)[:, None])

    products, diagonal = muted.precision_times(centred), muted.precision_diagonal
    distances = paired_sums(centred[:, :n_rows], products[:, :n_rows]).clip(0)
    imputations = split(products / diagonal[:, None], 1 / diagonal)

    is_fitted = ~np.isnan(given) & has_fit[:, None]
    is_scored, coverage = is_fitted.copy(), has_fit[~gaussian.aside].mean()
    for place, parts, slopes, intercept, noise in fold.derived:
        misfits = given[place] - intercept - slopes @ given[parts]
        is_scored[place] = is_scored[parts].all(axis=0) & ~np.isnan(misfits)
        centred[place] = slopes @ centred[parts]
        centred[place, :n_rows] += np.nan_to_num(misfits)
        # Counts that agreed by chance disagree in new rows, and can make most of their distance.
        distances += coverage * (np.nan_to_num(misfits) / noise) ** 2
    gaussian = assemble(fitted, blend, fold.derived) if fold.derived else gaussian
    return HeldOutErrors(
        fitted.problem.design.n_samples,
        0 if fitted.trimmed is None else float(np.sum(1 - fitted.trimmed.kept**2)),
        sum(part.n_parameters for part in fitted.solutions) / has_fit.sum() - 1,
        centred[:, :n_rows],
        _changes(given, Times.of(fold.problem.layout.sizes)),
        is_scored,
        is_fitted,
        weights,
        split(*step_errors(gaussian, centred, team)),
        imputations,
        distances,
    )


def _changes(given: Floats, times: Times) -> Floats:
    """Return each cell less the same measure one time earlier, or NaN if there is none."""
    changes, first, q = np.full(given.shape, np.nan), times.n_covariates, times.n_measures
    changes[first + q :] = given[first + q :] - given[first:-q]
    return changes


def _held_out_rows(fold: Fold, gaussian: Gaussian, columns: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the rows as given; the same centred and without holes; and their weights."""
    assert fold.held_out is not None
    assert fold.as_given is not None
    rows = np.arange(0, count := len(fold.as_given.values), -(-count // _MOST_ROWS))
    sample, kept = fold.as_given.take(rows), fold.problem.layout.columns
    given, centred = np.full((gaussian.p, len(rows)), np.nan), np.zeros((gaussian.p, len(rows)))
    given[columns] = sample.ordered.T
    filled = fold.held_out.take(rows if fold.filled_at is None else fold.filled_at[rows])
    centred[kept] = (filled.ordered - gaussian.mean[kept]).T
    return given, centred, np.ones(len(rows)) if sample.weights is None else sample.weights
