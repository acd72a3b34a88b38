"""The fits of one batch at one λ1: the unit of work for threads and for Dask."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._common import memory
from .._common.arrays import Floats, Indices, Ints
from .._kernels import solver
from .._parallel.threads import Team
from .large_group import is_large_group, solve_large_group
from .layout import Batch
from .penalties import Descent, Start
from .problem import Problem, Stopping
from .solution import Fit, NoSolution, Rows, Solution

# The start is part of the objective's definition, so the user's max_iter does not cut it short.
_START_ITERATIONS = 100


def solve_batch(
    problem: Problem,
    batch: Batch,
    lambda1: float,
    lambda2s: Sequence[float],
    stopping: Stopping,
    team: Team,
    warm: Solution | None = None,
) -> list[Fit]:
    """Fit a batch at each λ2, all from one convex start, or from `warm`, a fit of all groups."""
    if warm is not None or not is_large_group(problem, batch):
        return _solve_densely(problem, batch, lambda1, lambda2s, stopping, team, warm)

    def fit(lambda2: float) -> Fit:
        solve_blocks = partial(_solve_blocks, problem, lambda2, team)
        return (
            solve_large_group(problem, batch, lambda2, stopping, team, solve_blocks)
            or _solve_densely(problem, batch, lambda1, [lambda2], stopping, team, None)[0]
        )

    return [fit(lambda2) for lambda2 in lambda2s]


def _solve_densely(
    problem: Problem,
    batch: Batch,
    lambda1: float,
    lambda2s: Sequence[float],
    stopping: Stopping,
    team: Team,
    warm: Solution | None,
) -> list[Fit]:
    """Fit a batch at each λ2 with the kernels that hold each group's S and W as dense arrays."""
    penalty, scale = problem.penalty, problem.design.scale[batch.rows]
    screen = _new_screen(problem, batch, team)
    try:
        start = _find_start(problem, batch, screen, lambda1, stopping)
    except solver.Degenerate as error:
        return [NoSolution(batch.first + error.args[0])] * len(lambda2s)
    variances = start.variances()
    noise_scale = np.sqrt(variances)
    if warm is None and penalty.ends_at_pilot and len(batch.bounds) - 1 == batch.size:
        return [_as_solution(batch, start, noise_scale, 0, 1, 0)] * len(lambda2s)
    violation = start.totals()[-1]
    start_operations = start.n_operations()
    start_violation = violation if violation > stopping.tol else 0
    has_predictors = bool(
        np.any(problem.layout.since[batch.rows] < problem.layout.until[batch.rows])
    )
    weights = problem.theta_weights(batch.rows, batch.rows)
    starting_point = Start(batch.bounds, lambda1, scale, variances, weights, has_predictors)

    def fit(lambda2: float) -> Fit:
        # A copy of the screen counts its operations from zero, without those of the start.
        state = screen.copy() if len(lambda2s) > 1 else screen
        descent = penalty.descend(state, starting_point, lambda2)
        uncounted = start_operations - descent.n_operations()
        if warm is not None:
            span = batch.first, batch.end
            descent.load(warm.link_rows.between(*span), warm.theta_rows.between(*span))
        try:
            budget = stopping.budget * batch.size - uncounted
            n_iter = descent.run(stopping.tol, stopping.max_iter, budget)
        except solver.Degenerate as error:
            return NoSolution(batch.first + error.args[0])
        return _as_solution(batch, descent, noise_scale, start_violation, n_iter, uncounted)

    return [fit(lambda2) for lambda2 in lambda2s]


def _solve_blocks(
    problem: Problem,
    lambda2: float,
    team: Team,
    members: Ints,
    bounds: Indices,
    factors: Floats,
    weights: Floats | None,
    stopping: Stopping,
) -> Fit:
    """Fit a graphical lasso to each group of `members`, numbering them from 0 in the result."""
    design, size = problem.design.select(members), len(members)
    zeros, ones = np.zeros(size, dtype=np.intc), np.ones(size)
    predictors = solver.Predictors(zeros, zeros, np.ones((1, 0)), np.inf, _require_memory)
    table = solver.Table(design.rows, design.single_rows)
    screen = solver.Screen(predictors, solver.Regressions(table, 0, size, team.stop))
    descent = solver.Alternation(screen, bounds, 0, ones, ones, lambda2, factors, weights, False)
    try:
        n_iter = descent.run(stopping.tol, stopping.max_iter, stopping.budget * size)
    except solver.Degenerate as error:
        return NoSolution(int(members[error.args[0]]))
    return _as_solution(Batch(0, 0, size, bounds), descent, ones, 0, n_iter, 0)


def _new_screen(problem: Problem, batch: Batch, team: Team) -> solver.Screen:
    """Return the kernel's state for a batch's regressions, which screens their predictors."""
    predictors = solver.Predictors(
        problem.layout.since[batch.rows],
        problem.layout.until[batch.rows],
        problem.coef_weights(batch),
        memory.memory_limit(),
        _require_memory,
    )
    table = solver.Table(problem.design.rows, problem.design.single_rows, *problem.gram or ())
    regressions = solver.Regressions(table, batch.first, batch.size, team.stop)
    return solver.Screen(predictors, regressions)


def _require_memory(n_bytes: float, widest: int) -> None:
    """Raise MemoryError if the regressions' working sets would pass the memory limit."""
    what = f"Regressions on up to {widest:,} predictors each"
    memory.require_memory(n_bytes, what, "Raise lambda1, or set a bandwidth.")


def _find_start(
    problem: Problem, batch: Batch, screen: solver.Screen, lambda1: float, stopping: Stopping
) -> solver.Alternation:
    """Solve the convex problem in which each row is a group: the pilot, or the lasso at Θ = I."""
    ones = np.ones(batch.size)
    start = solver.Alternation(
        screen,
        np.arange(batch.size + 1, dtype=np.intc),
        *problem.penalty.on_start(lambda1, problem.design.scale[batch.rows]),
        ones,
        0,
        ones,
        None,
        hold_theta=not problem.penalty.has_pilot,
    )
    start.seed()
    start.run(stopping.tol, _START_ITERATIONS, stopping.budget * batch.size)
    return start


def _as_solution(
    batch: Batch,
    descent: Descent,
    noise_scale: Floats,
    start_violation: float,
    n_iter: int,
    uncounted: float,
) -> Solution:
    """Read a kernel's fit into a Solution, adding the start's violation and operations."""
    coef, links = Rows(*descent.coef()), descent.links()
    log_det, trace, objective, violation = descent.totals()
    return Solution(
        first=batch.first,
        coef_rows=coef,
        theta_rows=Rows(*descent.precision()),
        link_rows=coef if links is None else Rows(*links),
        noise_scale=noise_scale,
        log_det=log_det,
        trace=trace,
        objective=objective,
        violation=max(violation, start_violation),
        n_iter=n_iter,
        n_operations=descent.n_operations() + uncounted,
    )
