"""The fits of one batch at one λ1: the unit of work for threads and for Dask."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._arrays import Floats
from .alternation import Alternation, CoefPenalty, Degenerate
from .coefficients import Coefficients
from .noise import Noise
from .problem import Batch, Problem, Stopping
from .threads import Team

# The start is part of the objective's definition, so the user's max_iter does not cut it short.
_START_ITERATIONS = 100


@dataclass(frozen=True)
class Solution:
    """Consecutive rows of a fit, or all of them, for the standardised variables."""

    coef: csr_array
    theta: csr_array
    noise_scale: Floats
    log_det: float
    trace: float  # of Θ S_e
    objective: float
    violation: float
    n_iter: int


@dataclass(frozen=True)
class NoSolution:
    """The objective has no finite minimum; `row` of the design is in a group that shows it."""

    row: int


def solve_batch(
    problem: Problem, batch: Batch, lambda1: float, lambda2s: Sequence[float], team: Team
) -> list[Solution | NoSolution]:
    """Every fit sets out from the same start, so none depends on the others."""
    scale = problem.design.scale[batch.first : batch.end]
    coefficients = Coefficients(problem, batch, team.stop)
    if problem.scaled:
        penalty = start_penalty = CoefPenalty(lambda1, np.zeros(batch.size))
    else:
        penalty = CoefPenalty(0, lambda1 * scale)
        # The same lasso as Θ = I poses in the data's own units.
        start_penalty = CoefPenalty(0, lambda1 / scale)
    try:
        start = _find_start(problem, batch, coefficients, start_penalty, team)
    except Degenerate as lost:
        return [NoSolution(batch.first + lost.row)] * len(lambda2s)
    variances = start.noise.covariance.diagonal().copy()
    noise_scale = np.sqrt(variances)
    if problem.scaled and len(batch.bounds) - 1 == batch.size:
        return [_collect(problem, batch, start, noise_scale, 0, 1)] * len(lambda2s)
    shortfall = start.violation.max() if start.violation.max() > problem.stopping.tol else 0
    del start
    coefficients.mark_start()

    def fit(lambda2: float) -> Solution | NoSolution:
        coefficients.rewind()
        factors = noise_scale if problem.scaled else 1 / scale
        noise = Noise(variances, problem.noise_penalty(batch, lambda2, factors), team)
        descent = Alternation(coefficients, noise, penalty, batch.bounds, problem.stopping, team)
        try:
            descent.run()
        except Degenerate as lost:
            return NoSolution(batch.first + lost.row)
        return _collect(problem, batch, descent, noise_scale, shortfall, descent.n_iter)

    return [fit(lambda2) for lambda2 in lambda2s]


def _find_start(
    problem: Problem, batch: Batch, coefficients: Coefficients, penalty: CoefPenalty, team: Team
) -> Alternation:
    """Solve the convex problem in which each row is a group: the pilot, or the lasso at Θ = I."""
    noise = Noise(np.ones(batch.size), np.zeros((batch.size, batch.size)), team)
    each_row = np.arange(batch.size + 1, dtype=np.intc)
    stopping = Stopping(problem.stopping.tol, _START_ITERATIONS)
    coefficients.seed(noise.precision, penalty.thresholds(noise.precision))
    start = Alternation(
        coefficients, noise, penalty, each_row, stopping, team, hold_noise=not problem.scaled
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
    noise = descent.noise
    assert noise.emp_cov is not None
    places = np.flatnonzero(noise.precision != 0)
    values = noise.precision.take(places)
    starts = np.searchsorted(places, np.arange(batch.size + 1) * batch.size).astype(np.intc)
    columns = (places % batch.size + batch.first).astype(np.intc)
    return Solution(
        coef=descent.coefficients.to_sparse(),
        theta=csr_array((values, columns, starts), shape=(batch.size, len(problem.until))),
        noise_scale=noise_scale,
        log_det=float(noise.log_pivots.sum()),
        trace=float(values @ noise.emp_cov.take(places)),
        objective=float(descent.objective.sum()),
        violation=float(max(descent.violation.max(), start_shortfall)),
        n_iter=n_iter,
    )
