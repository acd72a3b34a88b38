"""The graphical lasso on a covariance matrix."""

import math

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Floats
from .._common.errors import DegenerateFitError, warn
from .._inputs.arguments import check_integer, check_n_jobs, check_number
from .._inputs.matrices import check_symmetric, check_weights
from .._solver.components import solve_graphical_lasso

_ROUNDING = 1e-14


def graphical_lasso(
    emp_cov: ArrayLike,
    alpha: float | ArrayLike,
    *,
    tol: float = 1e-4,
    max_iter: int = 1000,
    n_jobs: int | None = -1,
) -> tuple[Floats, Floats]:
    """Estimate a sparse precision matrix Θ from a covariance, by the graphical lasso.

    It minimises `-log det Θ + tr(emp_cov Θ) + Σ_{k≠l} alpha_kl |Θ_kl|`.

    Parameters
    ----------
    emp_cov : array of shape (p, p)
        A covariance matrix. It may be singular, or even indefinite if `alpha` is large enough.
    alpha : float or array of shape (p, p)
        The penalty. In a matrix, `inf` forbids a pair and the diagonal is ignored.
    tol : float
        The largest violation of the optimality conditions to accept. It has no units.
    max_iter : int
        The most sweeps over the columns, or steps of the sparse solver.
    n_jobs : int or None
        Threads; -1 is all.

    Returns
    -------
    covariance, precision : arrays of shape (p, p)
        Positive definite, and each the inverse of the other, even after a ConvergenceWarning.

    Examples
    --------
    >>> covariance, precision = bcd.graphical_lasso([[1, 0.5], [0.5, 1]], alpha=0.2)
    >>> covariance.round(3).tolist()
    [[1.0, 0.3], [0.3, 1.0]]
    """
    tol = check_number(tol, "tol", positive=True)
    max_sweeps = min(check_integer(max_iter, "max_iter", 1), 2**31 - 1)
    check_n_jobs(n_jobs)
    matrix, unit, labels = check_symmetric(emp_cov, "emp_cov")
    weights = check_weights(alpha, "alpha", len(unit), labels) if np.ndim(alpha) else None
    level = check_number(alpha, "alpha") if weights is None else 1.0
    covariance, precision, violation, n_sweeps = solve_graphical_lasso(
        matrix, unit, level, weights, tol, max_sweeps, n_jobs
    )
    if math.isnan(violation):
        raise _no_solution(matrix * np.outer(unit, unit))
    if violation > tol:
        remedy = "max_iter or alpha" if n_sweeps >= max_sweeps else "tol or alpha"
        warn(
            f"graphical_lasso did not converge in {n_sweeps} sweeps: the optimality conditions "
            f"are violated by {violation:.2g}, and tol is {tol:g}. Raise {remedy}.",
            ConvergenceWarning,
        )
    return covariance, precision


def _no_solution(correlation: Floats) -> DegenerateFitError:
    lowest = np.linalg.eigvalsh(correlation)[0]
    if lowest >= -_ROUNDING * len(correlation):
        return DegenerateFitError(
            "emp_cov is singular, and alpha is too small to give it a finite inverse. Raise alpha."
        )
    return DegenerateFitError(
        f"emp_cov is indefinite (its correlations have an eigenvalue of {lowest:.2g}), and no "
        "positive definite matrix is within alpha of it, so the objective has no minimum. Rounded "
        "entries and pairwise deletion of missing values are the usual causes. Raise alpha."
    )
