"""The fits of one batch at one λ1: the unit of work for threads and for Dask."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats
from .._parallel.threads import Team
from .alternation import Alternation, Degenerate
from .glasso import Glasso
from .lasso import Lasso
from .problem import Batch, Problem, Stopping
from .solution import Fit, NoSolution, Solution

# The start is part of the objective's definition, so the user's max_iter does not cut it short.
_START_ITERATIONS = 100


def solve_batch(
    problem: Problem, batch: Batch, lambda1: float, lambda2s: Sequence[float], team: Team
) -> list[Fit]:
    """Every fit sets out from the same start, so none depends on the others."""
    scale = problem.design.scale[batch.first : batch.end]
    lasso = Lasso(problem, batch, team.stop)
    penalty = problem.penalty.on_coef(lambda1, scale)
    try:
        start = _find_start(problem, batch, lasso, lambda1, team)
    except Degenerate as lost:
        return [NoSolution(batch.first + lost.row)] * len(lambda2s)
    variances = start.glasso.covariance.diagonal().copy()
    noise_scale = np.sqrt(variances)
    if problem.penalty.has_pilot and len(batch.bounds) - 1 == batch.size:
        return [_collect(problem, batch, start, noise_scale, 0, 1)] * len(lambda2s)
    shortfall = start.violation.max() if start.violation.max() > problem.stopping.tol else 0
    del start
    lasso.mark_start()

    def fit(lambda2: float) -> Fit:
        lasso.rewind()
        factors = problem.penalty.theta_factors(scale, noise_scale)
        glasso = Glasso(variances, problem.theta_penalty(batch, lambda2, factors), team)
        descent = Alternation(lasso, glasso, penalty, batch.bounds, problem.stopping, team)
        try:
            descent.run()
        except Degenerate as lost:
            return NoSolution(batch.first + lost.row)
        return _collect(problem, batch, descent, noise_scale, shortfall, descent.n_iter)

    return [fit(lambda2) for lambda2 in lambda2s]


def _find_start(
    problem: Problem, batch: Batch, lasso: Lasso, lambda1: float, team: Team
) -> Alternation:
    """Solve the convex problem in which each row is a group: the pilot, or the lasso at Θ = I."""
    penalty = problem.penalty.on_start(lambda1, problem.design.scale[batch.first : batch.end])
    glasso = Glasso(np.ones(batch.size), np.zeros((batch.size, batch.size)), team)
    each_row = np.arange(batch.size + 1, dtype=np.intc)
    stopping = Stopping(problem.stopping.tol, _START_ITERATIONS)
    lasso.seed(glasso.theta, penalty.threshold(glasso.theta))
    start = Alternation(
        lasso, glasso, penalty, each_row, stopping, team, hold_theta=not problem.penalty.has_pilot
    )
    start.run()
    return start


def _collect(
    problem: Problem,
    batch: Batch,
    descent: Alternation,
    noise_scale: Floats,
    start_shortfall: float,
    n_iter: int,
) -> Solution:
    glasso = descent.glasso
    assert glasso.emp_cov is not None
    places = np.flatnonzero(glasso.theta != 0)
    values = glasso.theta.take(places)
    starts = np.searchsorted(places, np.arange(batch.size + 1) * batch.size).astype(np.intc)
    columns = (places % batch.size + batch.first).astype(np.intc)
    return Solution(
        coef=descent.lasso.to_sparse(),
        theta=csr_array((values, columns, starts), shape=(batch.size, len(problem.until))),
        noise_scale=noise_scale,
        log_det=float(glasso.log_pivots.sum()),
        trace=float(values @ glasso.emp_cov.take(places)),
        objective=float(descent.objective.sum()),
        violation=float(max(descent.violation.max(), start_shortfall)),
        n_iter=n_iter,
    )
