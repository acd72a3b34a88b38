"""A fold's held-out rows under its model. Arrays have a row for each of the table's columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._common.arrays import Floats, Mask
from .._model.completion import Query, complete
from .._model.derived import Derived, derive
from .._model.factor_model import Distribution, join_parts, parts_of
from .._model.precision import Precision
from .._model.solves import paired_sums
from .._model.steps import step_errors
from .._parallel.threads import Team
from .fold_models import FoldModel

_MOST_ROWS = 2000  # of a fold; more would only take time and memory
_SOLVE_TOL = 0.1  # in deviations
_MUTED = 1e-10  # the factor on the precision of a column that is to say nothing of the factors


class Errors(NamedTuple):
    """Of each cell's prediction from some other cells, of which any that are missing are drawn."""

    with_means: Floats  # in those holes
    of_draws: Floats | float  # what their deviations add
    std: Floats  # a column


class HeldOutErrors(NamedTuple):
    centred: Floats  # the error of the mean
    is_scored: Mask  # the cells that were seen, in the columns that were fitted or derived
    is_fitted: Mask  # the same without those derived
    weights: Floats  # of the rows
    forecasts: Errors  # from the earlier groups
    imputations: Errors  # from the rest of the row
    distances: Floats  # squared, of each row's fitted cells


def measure_errors(model: FoldModel, derived: Sequence[Derived], team: Team) -> HeldOutErrors:
    whole, muted = model.distribution, _muting(model.distribution, ~model.is_fitted)
    centred, seen, weights = _held_out_rows(model)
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
    is_scored, derived = is_fitted.copy(), _derivable(derived, model)
    (sparse, loadings), centred = parts_of(whole), centred.copy()
    for own in derived:  # their relations hold in every row
        centred[own.place] = own.slopes @ centred[own.parts]
        is_scored[own.place] = is_scored[own.parts].all(axis=0)
        loadings[own.place] = own.slopes @ loadings[own.parts]
    forecasts = split(*step_errors(join_parts(derive(sparse, derived), loadings), centred, team))
    return HeldOutErrors(
        centred[:, :n_rows], is_scored, is_fitted, weights, forecasts, imputations, distances
    )


def _held_out_rows(model: FoldModel) -> tuple[Floats, Mask, Floats]:
    """Centred and without holes; the cells that were seen; and the rows' weights."""
    fold, whole = model.fold, model.distribution
    filled, given, columns = (
        fold.held_out,
        fold.unfilled or fold.held_out,
        fold.problem.layout.columns,
    )
    assert filled is not None
    assert given is not None
    rows = np.arange(0, len(given.values), -(-len(given.values) // _MOST_ROWS))
    centred, seen = np.zeros((whole.p, len(rows))), np.zeros((whole.p, len(rows)), dtype=bool)
    centred[columns] = (filled.take(rows).ordered - whole.mean[columns]).T
    seen[columns] = ~np.isnan(given.take(rows).ordered).T
    return centred, seen, np.ones(len(rows)) if given.weights is None else given.weights[rows]


def _muting(whole: Distribution, is_muted: Mask) -> Distribution:
    """These columns must have no links of their own. They still predict the others."""
    if not (is_muted & ~whole.aside).any():
        return whole
    sparse, loadings = parts_of(whole)
    theta = csr_array(diags_array(np.where(is_muted, _MUTED, 1)) @ sparse.theta)
    return join_parts(replace(sparse, theta=theta), loadings)


def _derivable(derived: Sequence[Derived], model: FoldModel) -> list[Derived]:
    """Those that the fold has left out, and all of whose parts it has."""
    is_known, found = ~model.distribution.aside, []
    for own in derived:
        if not is_known[own.place] and is_known[own.parts].all():
            is_known[own.place] = True
            found.append(own)
    return found
