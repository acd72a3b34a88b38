"""Warnings about a choice that follows its criterion, but is unlikely to be what the user wants."""

import numpy as np
from scipy.special import stdtrit

from .._common.arrays import Floats
from .._common.errors import warn
from .._solver.problem import Problem
from .._solver.solution import Solution
from .axes import strongest_predictors

# Predictors are neglected if this share of columns has a clear one, but few of those use any.
_MANY, _FEW, _CHANCE = 0.5, 0.25, 0.01
_AUTOCORRELATED = 0.7


def warn_if_empty(fit: Solution, problem: Problem, open_axes: tuple[bool, bool]) -> None:
    """A grid that the user gives may be meant to leave the fit empty."""
    p = len(fit.noise_scale)
    if open_axes[0] and (count := _count_neglected(fit, problem)):
        warn(
            f"The chosen model leaves A {'nearly ' if fit.coef.nnz else ''}empty, though earlier "
            f"groups clearly predict {count:,} columns, so its forecasts are little more than "
            "the mean. To forecast, use BlockCholeskyCV(scoring='forecast')."
        )
    elif all(open_axes) and fit.coef.nnz + fit.theta.nnz == p > 1:
        warn(
            f"The chosen graph is empty: in {problem.design.n_samples:,} rows, no edge pays its "
            "way. If you expect edges, try BlockCholeskyCV, more rows, or fewer columns."
        )


def _count_neglected(fit: Solution, problem: Problem) -> int:
    later, using = problem.until > problem.since, np.diff(fit.coef_rows.indptr) > 0
    freedom = problem.design.rank - 1
    if using.sum() >= _FEW * later.sum() or freedom < 1:
        return 0
    strongest = np.concatenate(
        [
            strongest_predictors(problem, batch, 1.0 * np.isfinite(problem.coef_weights(batch)))
            for batch in problem.batches
        ]
    )
    t = stdtrit(freedom, _CHANCE / 2 / (problem.until - problem.since)[later])
    clear = int(np.sum(strongest[later] ** 2 > t**2 / (t**2 + freedom)))
    return clear if clear >= _MANY * later.sum() and using.sum() < _FEW * clear else 0


def warn_if_autocorrelated(X: Floats) -> None:
    """Shuffled folds then hold out rows whose neighbours are in training."""
    sample = X[:10_000, :: 1 + X.shape[1] // 500]
    centred = sample - sample.mean(axis=0)
    squares = np.sum(centred**2, axis=0)
    lagged = np.sum(centred[1:] * centred[:-1], axis=0) / np.where(squares > 0, squares, 1)
    typical = float(np.median(lagged))
    if typical > max(_AUTOCORRELATED, 3 / np.sqrt(len(X))):
        warn(
            f"The rows are autocorrelated (about {typical:.2f} from one to the next), so shuffled "
            "folds leak and favour too many edges. Hold out runs of rows with cv=KFold(5), or in "
            "the command with --no-shuffle."
        )
