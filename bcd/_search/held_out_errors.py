"""A fold's held-out rows under its model. Arrays have a row for each of the table's columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._common.arrays import Floats, Ints, Mask
from .._model.completion import Query, complete
from .._model.derived import derive
from .._model.factor_model import Distribution, join_parts, parts_of
from .._model.precision import Precision
from .._model.solves import paired_sums
from .._model.steps import step_errors
from .._parallel.threads import Team
from .fold_models import FoldModel, Training

_MOST_ROWS = 2000  # of a fold; more would only take time and memory
_SOLVE_TOL = 0.1  # in deviations
_MUTED = 1e-10  # the factor on the precision of a column that is to say nothing of the factors


class Errors(NamedTuple):
    """Of each cell's prediction from some other cells, of which any that are missing are drawn."""

    with_means: Floats  # in those holes
    of_draws: Floats | float  # what their deviations add
    std: Floats  # a column


class HeldOutErrors(NamedTuple):
    training: Training
    centred: Floats  # the error of the mean
    is_scored: Mask  # the cells that were seen, in the columns that were fitted or derived
    is_fitted: Mask  # the same without those derived
    weights: Floats  # of the rows
    forecasts: Errors  # from the earlier groups
    imputations: Errors  # from the rest of the row
    distances: Floats  # squared, of each row's fitted cells


def measure_errors(model: FoldModel, columns: Ints, team: Team) -> HeldOutErrors:
    """`columns` are the places of those that the whole table's problem has."""
    team.check_stop()
    whole, muted = model.distribution, _muting(model.distribution, ~model.is_fitted)
    given, centred, weights = _held_out_rows(model, columns)
    seen = ~np.isnan(given)
    n_rows, holes = len(weights), ~seen & model.is_fitted[:, None]
    if holes.any():
        # The fold's own model fills the holes that it covers. The others keep the guess's draws.
        normals = np.random.default_rng(0).standard_normal((1, holes.sum()))
        rows = np.where(holes, np.nan, centred).T
        found = complete(muted, rows, Query(normals=normals, tol=_SOLVE_TOL))
        deviations = np.zeros(centred.shape)
        centred.T[holes.T], deviations.T[holes.T] = found.means, found.deviations[0]
        centred = np.hstack([centred, deviations])

    def split(errors: Floats, variances: Floats) -> Errors:
        of_draws = errors[:, n_rows:] if holes.any() else 0
        return Errors(errors[:, :n_rows], of_draws, np.sqrt(variances)[:, None])

    precision = Precision(*parts_of(muted))
    pulls = precision.times(centred)
    distances = paired_sums(centred[:, :n_rows], pulls[:, :n_rows]).clip(0)
    imputations = split(pulls / precision.diagonal[:, None], 1 / precision.diagonal)

    is_fitted = seen & model.is_fitted[:, None]
    is_scored = is_fitted.copy()
    with_derived, of_derived = _add_derived(model, given, centred, is_scored)
    forecasts = split(*step_errors(with_derived, centred, team))
    # Counts that agreed by chance disagree in new rows, and can make most of their distance.
    distances += of_derived * model.is_fitted[~whole.aside].mean()
    return HeldOutErrors(
        model.training,
        centred[:, :n_rows],
        is_scored,
        is_fitted,
        weights,
        forecasts,
        imputations,
        distances,
    )


def _add_derived(
    model: FoldModel, given: Floats, centred: Floats, is_scored: Mask
) -> tuple[Distribution, Floats]:
    """The model with the fold's copies and totals, and what they add to each row's distance.

    It fills in their rows of `centred` and `is_scored`.
    """
    (sparse, loadings), distances = parts_of(model.distribution), np.zeros(given.shape[1])
    loadings = loadings.copy()
    for own in model.fold.derived:
        misfits = given[own.place] - own.intercept - own.slopes @ given[own.parts]
        is_scored[own.place] = is_scored[own.parts].all(axis=0) & ~np.isnan(misfits)
        misfits = np.nan_to_num(misfits)
        centred[own.place] = own.slopes @ centred[own.parts]
        centred[own.place, : len(misfits)] += misfits
        loadings[own.place] = own.slopes @ loadings[own.parts]
        distances += (misfits / own.noise) ** 2
    return join_parts(derive(sparse, model.fold.derived), loadings), distances


def _held_out_rows(model: FoldModel, columns: Ints) -> tuple[Floats, Floats, Floats]:
    """As they were given; the fold's columns, centred and without holes; and the rows' weights."""
    fold, whole = model.fold, model.distribution
    assert fold.held_out is not None
    assert fold.as_given is not None
    rows = np.arange(0, count := len(fold.as_given.values), -(-count // _MOST_ROWS))
    sample, kept = fold.as_given.take(rows), fold.problem.layout.columns
    given, centred = np.full((whole.p, len(rows)), np.nan), np.zeros((whole.p, len(rows)))
    given[columns] = sample.ordered.T
    filled = fold.held_out.take(rows if fold.filled_at is None else fold.filled_at[rows])
    centred[kept] = (filled.ordered - whole.mean[kept]).T
    return given, centred, np.ones(len(rows)) if sample.weights is None else sample.weights


def _muting(whole: Distribution, is_muted: Mask) -> Distribution:
    """These columns must have no links of their own. They still predict the others."""
    if not (is_muted & ~whole.aside).any():
        return whole
    sparse, loadings = parts_of(whole)
    theta = csr_array(diags_array(np.where(is_muted, _MUTED, 1)) @ sparse.theta)
    return join_parts(replace(sparse, theta=theta), loadings)
