"""A search from start to finish: explore, refit at the best point, and warn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._common.errors import DegenerateFitError, warn
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.problem import Problem
from .._solver.solution import Solution
from .._solver.workers import solve, start_workers
from .axes import make_axes
from .criteria import Criterion
from .grid import explore
from .trials import NOT_CONVERGED, OK, Trial, Trials, status_of


@dataclass(frozen=True)
class Choice:
    fit: Solution
    penalties: tuple[float, float]
    results: pd.DataFrame


def choose(
    whole: Problem,
    folds: Sequence[tuple[Problem, Criterion]],
    grids: tuple[list[float] | None, list[float] | None],
    negligible: Callable[[float], float],
    n_jobs: int | None,
    verbose: bool,
) -> Choice:
    """Score fits to the folds, then fit the whole problem at the best point."""
    with limit_blas(count_threads(n_jobs)):
        axes = make_axes(whole, *grids)
    problems, criteria = zip(*folds, strict=True)
    trials = Trials(problems, criteria)
    with start_workers(problems, n_jobs, verbose) as workers:
        explore(*axes, partial(trials.evaluate, workers), negligible)

    for trial in trials.ranking():
        fit = solve(whole, trial.lambda1, trial.lambda2, n_jobs)
        status = status_of(fit, whole)
        if isinstance(fit, Solution) and status in (OK, NOT_CONVERGED):
            if status == OK and trial.status == NOT_CONVERGED:
                warn(
                    "The chosen penalties were scored on a fold that did not converge. "
                    "Raise max_iter.",
                    ConvergenceWarning,
                )
            _warn_if_on_edge(trial, grids)
            return Choice(fit, (trial.lambda1, trial.lambda2), trials.results())
        # The whole table can saturate or degenerate where the parts scored did not.
        trial.score, trial.status = np.nan, status
    raise DegenerateFitError(
        "Every point of the grid is degenerate or saturated: it fits some column (almost) "
        "exactly. Try larger penalties, penalty='scaled', or a bandwidth."
    )


def _warn_if_on_edge(trial: Trial, grids: Sequence[list[float] | None]) -> None:
    chosen = {"lambda1": trial.lambda1, "lambda2": trial.lambda2}
    for (name, value), grid in zip(chosen.items(), grids, strict=True):
        if grid is not None and len(grid) > 1 and value in (grid[0], grid[-1]) and value > 0:
            edge, beyond = ("upper", "larger") if value == grid[0] else ("lower", "smaller")
            warn(
                f"The best {name}, {value:g}, is on the {edge} edge of {name}s; a {beyond} one "
                f"may be better. Extend the grid, or leave {name}s=None."
            )
