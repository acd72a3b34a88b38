"""The graphical lasso on a covariance matrix."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Floats
from .._common.errors import DegenerateFitError, warn
from .._inputs.arguments import check_integer, check_n_jobs, check_number
from .._inputs.matrices import check_covariance, check_weights
from .._parallel.threads import Team, count_threads, run_cancellable
from .._solver.glasso import Glasso
from .._solver.problem import require_room_for_group


def graphical_lasso(
    emp_cov: ArrayLike,
    alpha: float | ArrayLike,
    *,
    tol: float = 1e-4,
    max_iter: int = 1000,
    n_jobs: int | None = -1,
) -> tuple[Floats, Floats]:
    """Minimise -log det Θ + tr(emp_cov Θ) + Σ_{k≠l} alpha_kl |Θ_kl|.

    Parameters
    ----------
    emp_cov : array of shape (p, p)
        A covariance matrix. It may be singular.
    alpha : float or array of shape (p, p)
        The penalty. In a matrix, `inf` forbids a pair and the diagonal is ignored.
    tol : float
        The largest violation of the optimality conditions to accept. It has no units.
    max_iter : int
        The most sweeps over the columns.
    n_jobs : int or None
        Threads; -1 is all.

    Returns
    -------
    covariance, precision : arrays of shape (p, p)
        Positive definite, and each the inverse of the other, even after a ConvergenceWarning.
    """
    tol = check_number(tol, "tol", positive=True)
    max_sweeps = min(check_integer(max_iter, "max_iter", 1), 2**31 - 1)
    check_n_jobs(n_jobs)
    n_threads = count_threads(n_jobs)
    checked, labels = check_covariance(emp_cov, "emp_cov", n_threads)
    p = len(checked.scale)
    require_room_for_group(p)
    to_unit = np.outer(1 / checked.scale, 1 / checked.scale)
    if np.ndim(alpha) == 0:
        penalty = check_number(alpha, "alpha") * to_unit
    else:
        penalty = check_weights(alpha, "alpha", p, labels) * to_unit

    def solve(team: Team) -> Glasso:
        glasso = Glasso(np.ones(p), penalty, team)
        bounds = np.array([0, p], dtype=np.intc)
        glasso.improve(
            checked.correlation,
            np.zeros(p),
            bounds,
            bounds[:1],
            reduction=0,
            tol=tol,
            max_sweeps=max_sweeps,
        )
        return glasso

    glasso = run_cancellable(solve, n_threads)
    violation = glasso.violation.max()
    if np.isnan(violation):
        raise DegenerateFitError(
            "emp_cov is singular, and alpha is too small to give it a finite inverse. Raise alpha."
        )
    if violation > tol:
        warn(
            f"graphical_lasso did not converge in {max_iter} sweeps: the optimality conditions "
            f"are violated by {violation:.2g}, and tol is {tol:g}. Raise max_iter or alpha.",
            ConvergenceWarning,
        )
    glasso.covariance /= to_unit
    glasso.theta *= to_unit
    return glasso.covariance, glasso.theta
