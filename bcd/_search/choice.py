"""A search from start to finish: explore, refit at the best point, and warn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._common.errors import DegenerateFitError, warn
from .._common.memory import memory_limit
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.problem import Problem, Stopping
from .._solver.solution import Solution
from .._solver.workers import Progress, solve, start_workers
from .axes import GivenAxis, make_axes
from .grid import Explorer, Point, Scoring
from .trials import DEGENERATE, NOT_CONVERGED, Fold, Trial, Trials

Grids = tuple[list[float] | None, list[float] | None]

# A held-out score is smooth, and settles long before the optimality conditions do.
_SMOOTH_STEPS, _JAGGED_STEPS = (0.5,), (1, 0.5, 0.25, 0.125)
_LOOSEST_TOL, _TOL_PER_LAMBDA1 = 0.02, 0.1
_LARGE_CELLS = 500_000
_GRAM_BYTES = 2**29


@dataclass(frozen=True)
class Choice:
    fit: Solution
    penalties: Point
    results: pd.DataFrame


def choose(
    whole: Problem,
    folds: Sequence[Fold],
    grids: Grids,
    negligible: Callable[[float], float],
    n_jobs: int | None,
    verbose: bool,
) -> Choice:
    """Score fits to the folds, then fit the whole problem at the best point."""
    with limit_blas(count_threads(n_jobs)):
        axes = make_axes(whole, *grids)
        for fold in folds:
            fold.problem.keep_gram(min(_GRAM_BYTES, memory_limit() / 4) / len(folds))
    smooth = folds[0].criterion.additive
    large = whole.design.rows.size > _LARGE_CELLS
    stopping_at = partial(_stopping_at, whole, large or (smooth and grids == (None, None)))
    first, second = (len(axis.values) if isinstance(axis, GivenAxis) else 0 for axis in axes)
    with (
        Progress(total=first * second * len(folds) or None, unit="fit", disable=not verbose) as bar,
        start_workers([fold.problem for fold in folds], n_jobs) as workers,
    ):
        trials = Trials(folds, stopping_at, workers, bar)
        # In a large table, one layer holds out enough cells to decide.
        plenty = large and grids == (None, None) and len(whole.batches) >= len(folds)
        scoring = Scoring(trials.evaluate, negligible, 1 if plenty else trials.n_layers)
        explorer = Explorer(*axes, scoring)
        explorer.explore(_SMOOTH_STEPS if smooth else _JAGGED_STEPS)
        best = trials.best()
        bar.total = bar.n

    while best is not None:
        fit = solve(whole, *best.point, n_jobs)
        if isinstance(fit, Solution):
            if fit.violation <= whole.stopping.tol and best.status == NOT_CONVERGED:
                warn(
                    "The chosen penalties were scored on a fold that did not converge. "
                    "Raise max_iter.",
                    ConvergenceWarning,
                )
            _warn_if_on_edge(best, grids)
            return Choice(fit, best.point, trials.results())
        # The whole table can degenerate where the parts scored did not.
        best.status = DEGENERATE
        with start_workers([fold.problem for fold in folds], n_jobs) as trials.workers:
            best = trials.best()
    raise DegenerateFitError(
        "Every point of the grid is degenerate or saturated: it fits some column (almost) "
        "exactly. Try larger penalties, penalty='scaled', or a bandwidth."
    )


def _stopping_at(problem: Problem, loose: bool, point: Point) -> Stopping:
    if not (loose and problem.penalty.has_pilot):  # only then is λ1 free of units, like tol
        return problem.stopping
    tol = min(_LOOSEST_TOL, _TOL_PER_LAMBDA1 * point[0])
    return replace(problem.stopping, tol=max(problem.stopping.tol, tol))


def _warn_if_on_edge(trial: Trial, grids: Sequence[list[float] | None]) -> None:
    chosen = dict(zip(("lambda1", "lambda2"), trial.point, strict=True))
    for (name, value), grid in zip(chosen.items(), grids, strict=True):
        if grid is not None and len(grid) > 1 and value in (grid[0], grid[-1]) and value > 0:
            edge, beyond = ("upper", "larger") if value == grid[0] else ("lower", "smaller")
            warn(
                f"The best {name}, {value:g}, is on the {edge} edge of {name}s; a {beyond} one "
                f"may be better. Extend the grid, or leave {name}s=None."
            )
