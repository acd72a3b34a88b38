"""The pilot: each column's square-root lasso on its predictors. It depends on λ1 alone."""

import numpy as np

from .._common import memory
from .._kernels import solver
from .._parallel.threads import Team
from .layout import Batch, Layout
from .problem import Problem, Stopping
from .solution import NoSolution, Pilot, Rows, stack_rows

# The pilot is part of the objective's definition, so the user's max_iter does not cut it short.
PILOT_ITERATIONS = 100
_FEWEST_NEARBY = 384  # predictors; with fewer, more rows need a second check of them all


def new_screen(problem: Problem, batch: Batch, team: Team) -> solver.Screen:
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


def run_pilot(
    screen: solver.Screen,
    layout: Layout,
    batch: Batch,
    lambda1: float,
    stopping: Stopping,
    start: Rows | None,
) -> Pilot | NoSolution:
    """Solve the pilot on a batch's screen, which then holds the solution.

    `start` is rows of A to start from. With a `max_iter` of 0 they are only measured.
    """
    max_iter = PILOT_ITERATIONS if stopping.max_iter or start is None else 0
    try:
        kernel = solver.Pilot(screen, lambda1, start)
        violation = kernel.run(
            stopping.tol, max_iter, stopping.budget * batch.size, _count_nearby(layout, batch)
        )
    except solver.Degenerate as error:
        return NoSolution(batch.first + error.args[0])
    coef, noise_scale = Rows(*kernel.coef()), np.sqrt(kernel.variances())
    return Pilot(coef, noise_scale, kernel.penalties(), violation, kernel.n_operations())


def _count_nearby(layout: Layout, batch: Batch) -> int:
    """Return how many of the nearest predictors to try first, or 0 if that would save little.

    They include all of the group before, which may hold the same measures at the last time.
    """
    last = batch.end - 1
    nearby = max(_FEWEST_NEARBY, int(layout.sizes[layout.groups[last] - 1]))
    return nearby if layout.until[last] - layout.since[last] > 2 * nearby else 0


def fit_pilot(
    problem: Problem,
    batch: Batch,
    lambda1: float,
    stopping: Stopping,
    team: Team,
    start: Rows | None,
) -> Pilot | NoSolution:
    """Fit the pilot of a batch of any width, in pieces that the team's threads share."""
    if not problem.layout.has_predictors(batch):
        return Pilot(Rows.empty(batch.size), np.ones(batch.size), np.zeros(batch.size), 0, 0)

    def fit(piece: Batch) -> Pilot | NoSolution:
        near = start and start.between(piece.first - batch.first, piece.end - batch.first)
        screen = new_screen(problem, piece, team)
        return run_pilot(screen, problem.layout, piece, lambda1, stopping, near)

    parts = []
    for part in team.run(fit, batch.pieces()):
        if isinstance(part, NoSolution):
            return part
        parts.append(part)
    coefs, scales, penalties, violations, operations = zip(*parts, strict=True)
    by_row = stack_rows(list(coefs)), np.concatenate(scales), np.concatenate(penalties)
    return Pilot(*by_row, max(violations), sum(operations))
