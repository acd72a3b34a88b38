"""The fits of one batch at one λ1: the unit of work for threads and for Dask."""

from collections.abc import Sequence

import numpy as np

from .._common.arrays import Floats
from .._kernels import solver
from .._parallel.threads import Team
from .graphs import fit_graphs
from .layout import Batch
from .penalties import Descent, Start
from .pilot import PILOT_ITERATIONS, new_screen, run_pilot
from .problem import Problem, Stopping, require_room_for_group
from .solution import Fit, NoSolution, Pilot, Rows, Solution, WarmStart
from .two_step import solve_in_two_steps
from .variables import Variables


def solve_batch(
    problem: Problem,
    batch: Batch,
    lambda1: float,
    lambda2s: Sequence[float],
    stopping: Stopping,
    warm: WarmStart | None,
    team: Team,
) -> list[Fit]:
    """Fit a batch at each λ2, all from one pilot or other convex start, or else from `warm`."""
    if problem.penalty.keeps_pilot:
        return solve_in_two_steps(problem, batch, lambda1, lambda2s, stopping, team, warm)
    if warm is None and not problem.layout.has_predictors(batch):
        variables = Variables.of_columns(problem, batch)
        return [fit_graphs(variables, lambda2, stopping, team) for lambda2 in lambda2s]
    return _solve_jointly(problem, batch, lambda1, lambda2s, stopping, team, warm)


def _solve_jointly(
    problem: Problem,
    batch: Batch,
    lambda1: float,
    lambda2s: Sequence[float],
    stopping: Stopping,
    team: Team,
    warm: WarmStart | None,
) -> list[Fit]:
    """Fit a batch at each λ2 with a kernel that moves both A and Θ."""
    if has_predictors := problem.layout.has_predictors(batch):
        require_room_for_group(int(np.diff(batch.bounds).max()))  # a Dask worker may have less
    screen = new_screen(problem, batch, team)
    start = _find_start(problem, batch, screen, lambda1, stopping)
    if isinstance(start, NoSolution):
        return [start] * len(lambda2s)
    is_diagonal = len(batch.bounds) - 1 == batch.size
    if problem.penalty.ends_at_pilot and is_diagonal and stopping.max_iter:
        return [Solution.of_pilot(batch.first, start)] * len(lambda2s)
    noise_scale = start.noise_scale
    start_violation = start.violation if start.violation > stopping.tol else 0
    scale, weights = problem.design.scale[batch.rows], problem.theta_weights(batch.rows, batch.rows)
    starting_point = Start(batch.bounds, lambda1, scale, noise_scale**2, weights, has_predictors)

    def fit(lambda2: float) -> Fit:
        # A copy of the screen counts its operations from zero, without those of the start.
        state = screen.copy() if len(lambda2s) > 1 else screen
        descent = problem.penalty.descend(state, starting_point, lambda2)
        uncounted = start.n_operations - descent.n_operations()
        if warm and warm.theta_rows:
            descent.load(warm.link_rows, warm.theta_rows)
        try:
            budget = stopping.budget * batch.size - uncounted
            n_iter = descent.run(stopping.tol, stopping.max_iter, budget)
        except solver.Degenerate as error:
            return NoSolution(batch.first + error.args[0])
        return _as_solution(batch, descent, noise_scale, start_violation, n_iter, uncounted)

    return [fit(lambda2) for lambda2 in lambda2s]


def _find_start(
    problem: Problem, batch: Batch, screen: solver.Screen, lambda1: float, stopping: Stopping
) -> Pilot | NoSolution:
    """Leave the screen at the pilot; or, for a penalty without one, at the lasso for Θ = I."""
    if problem.penalty.has_pilot:
        return run_pilot(screen, problem.layout, batch, lambda1, stopping, None)
    ones, alone = np.ones(batch.size), np.arange(batch.size + 1, dtype=np.intc)
    # The same lasso as Θ = I poses in the data's own units.
    levels = lambda1 / problem.design.scale[batch.rows]
    lasso = solver.Alternation(screen, alone, 0, levels, ones, 0, ones, None, hold_theta=True)
    lasso.run(stopping.tol, PILOT_ITERATIONS, stopping.budget * batch.size)
    return Pilot(Rows(*lasso.coef()), ones, 0 * ones, lasso.totals()[-1], lasso.n_operations())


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
