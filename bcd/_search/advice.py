"""Warnings about a choice that follows its criterion, but is unlikely to be what the user wants."""

import numpy as np
from scipy.special import stdtrit

from .._common.arrays import Floats
from .._common.candidate import Pass
from .._common.errors import warn
from .._model.model import Model
from .._solver.problem import Problem
from .._solver.solution import Solution
from .axes import Grids, strongest_predictors
from .fitter import Fitted

# Predictors are neglected if this share of columns has a clear one, but few of those use any.
_MANY, _FEW, _CHANCE = 0.5, 0.25, 1e-4
# In a table that is merely sorted, rows two apart differ no more than neighbours do.
_AUTOCORRELATED, _GROWTH, _FEWEST_ROWS = 0.65, 1.5, 30


def warn_if_on_edge(chosen: Pass, grids: Grids) -> None:
    """Warn if a chosen penalty is the first or the last of the user's grid."""
    for name, grid in zip(("lambda1", "lambda2"), grids, strict=True):
        value = getattr(chosen, name)
        if grid is not None and len(grid) > 1 and value in (grid[0], grid[-1]) and value > 0:
            edge, beyond = ("upper", "larger") if value == grid[0] else ("lower", "smaller")
            warn(
                f"The best {name}, {value:g}, is on the {edge} edge of {name}s; a {beyond} one "
                f"may be better. Extend the grid, or leave {name}s=None."
            )


def warn_if_empty(fitted: Fitted, grids: Grids) -> None:
    """Warn if A or the whole graph is empty, unless the user's grid may be meant to leave it so."""
    fit, problem, p = fitted.whole, fitted.problem, fitted.whole.end
    if grids[0] is None and (count := _count_neglected(fit, problem)):
        warn(
            f"The chosen model leaves A {'nearly ' if fit.coef.nnz else ''}empty, though earlier "
            f"groups clearly predict {count:,} columns, so its forecasts are little more than "
            "the mean. To forecast, use BlockCholeskyAuto (--select predict)."
        )
    elif (
        grids == (None, None) and problem.unlinked is None and fit.coef.nnz + fit.theta.nnz == p > 1
    ):
        warn(
            f"The chosen graph is empty: in {problem.design.n_samples:,.0f} rows, no edge pays its "
            "way. If you expect edges, try BlockCholeskyAuto(goal='graph') (--select graph), "
            "more rows, or fewer columns."
        )


def _count_neglected(fit: Solution, problem: Problem) -> int:
    """Return how many columns have a clear predictor, if many have and few use any; else 0."""
    later, using = problem.layout.until > problem.layout.since, np.diff(fit.coef_rows.indptr) > 0
    freedom = problem.design.rank - 1
    if using.sum() >= _FEW * later.sum() or freedom < 1:
        return 0
    strongest = np.concatenate(
        [
            strongest_predictors(problem, batch, 1.0 * np.isfinite(problem.coef_weights(batch)))
            for batch in problem.layout.pieces
        ]
    )
    t = stdtrit(freedom, _CHANCE / 2 / (problem.layout.until - problem.layout.since)[later])
    clear = int(np.sum(strongest[later] ** 2 > t**2 / (t**2 + freedom)))
    return clear if clear >= _MANY * later.sum() and using.sum() < _FEW * clear else 0


def warn_if_unsupported(model: Model, problem: Problem) -> None:
    """Warn of edges of Ω between columns that are never observed together."""
    if problem.overlap is None or model.candidate.is_shared:  # other times can speak for a pair
        return
    places, _ = model.sparse_part.ranked_links()
    unseen = np.isinf(problem.overlap.at(*problem.layout.row_at[places]))
    if unseen.any():
        first = places[:, unseen.argmax()]
        warn(
            f"{unseen.sum():,} of the edges join columns that are never seen together, such as "
            f"{model.grouping.describe(first)}. They arise only because both "
            "predict a later group, and the data cannot test them."
        )


def warn_if_autocorrelated(X: Floats) -> None:
    """Warn if each row is like the one before, since shuffled folds then train on neighbours."""
    sample = X[:, np.isnan(X).mean(axis=0) < 0.5]
    sample = np.where(np.isnan(sample), np.nanmean(sample, axis=0), sample)
    variance = sample.var(axis=0)
    one, two = (np.sum((sample[lag:] - sample[:-lag]) ** 2, axis=0) for lag in (1, 2))
    varying = one > 0
    if not varying.any():
        return
    typical = float(np.median(1 - one[varying] / (2 * len(sample) * variance[varying])))
    smooth = np.median(two[varying] / one[varying]) > _GROWTH
    if smooth and typical > _AUTOCORRELATED and len(X) >= _FEWEST_ROWS:
        warn(
            f"The rows are autocorrelated (about {typical:.2f} from one to the next), so shuffled "
            "folds leak and favour too many edges. Hold out runs of rows with cv=KFold(5), or in "
            "the command with --no-shuffle. To forecast the next rows of a series, use "
            "BlockCholeskyVAR (--series)."
        )
