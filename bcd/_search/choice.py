"""A search from start to finish: explore, refit at the best point, and warn."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._common.errors import DegenerateFitError, warn
from .._model.gaussian import Pass, results_frame
from .._solver.problem import Problem
from .._solver.solution import Solution
from .axes import make_axes
from .folds import Fold
from .grid import Point
from .passes import fit_passes
from .search import Grids, searching
from .trials import DEGENERATE, NOT_CONVERGED, Trial, Trials, find_best, tabulate


@dataclass(frozen=True)
class Candidate:
    """A penalty, and weights that were learned from the last of some earlier passes."""

    penalty: str
    reweighting: str | None = None
    earlier: tuple[Pass, ...] = ()

    def at(self, point: Point) -> tuple[Pass, ...]:
        return *self.earlier, Pass(self.penalty, self.reweighting, *point)


@dataclass(frozen=True)
class Choice:
    fit: Solution
    problem: Problem
    passes: tuple[Pass, ...]
    results: pd.DataFrame | None = None


def choose(
    whole: Problem,
    penalty: str,
    folds: Sequence[Fold],
    grids: Grids,
    negligible: Callable[[float], float],
    n_jobs: int | None,
    verbose: bool,
) -> Choice:
    """Score fits to the folds, then fit the whole problem at the best point."""
    n_fits = len(grids[0] or ()) * len(grids[1] or ()) * len(folds) or None
    with searching(whole, folds, negligible, n_fits, n_jobs, verbose) as search:
        trials = search.start(search.prepare(folds), by_user=grids != (None, None))
        search.explore(trials, make_axes(whole, *grids), None)
        choice = refit(whole, {trials: Candidate(penalty)}, n_jobs)
    _warn_if_on_edge(choice.passes[-1], grids)
    return choice


def refit(whole: Problem, candidates: Mapping[Trials, Candidate], n_jobs: int | None) -> Choice:
    """Fit the whole table at the best point that has an answer there, as its folds may not show."""
    rivals = list(candidates)
    while found := find_best(rivals):
        trials, best = found
        passes = candidates[trials].at(best.point)
        fit, problem = fit_passes(whole, passes, n_jobs)
        if not isinstance(fit, Solution):
            best.status = DEGENERATE
        elif not (_has_stalled(fit, problem) and _rule_out(candidates, trials, best)):
            if fit.violation <= whole.stopping.tol and best.status == NOT_CONVERGED:
                warn(
                    "The chosen penalties were scored on a fold that did not converge. "
                    "Raise max_iter.",
                    ConvergenceWarning,
                )
            return Choice(fit, problem, passes, _results(candidates))
    raise DegenerateFitError(
        "Every point of the grid is degenerate or saturated: it fits some column (almost) "
        "exactly. Try larger penalties, penalty='scaled', or a bandwidth."
    )


def _has_stalled(fit: Solution, problem: Problem) -> bool:
    return fit.violation > problem.stopping.tol and fit.n_iter < problem.stopping.max_iter


def _rule_out(candidates: Mapping[Trials, Candidate], trials: Trials, stalled: Trial) -> bool:
    """Turn to another penalty, or else to a higher λ1; return whether there is either."""
    usable = [(own, trial) for own in candidates for trial in own.tried.values() if trial.usable]
    penalty = candidates[trials].penalty
    alike = [trial for own, trial in usable if candidates[own].penalty == penalty]
    denser = [
        trial for own, trial in usable if own is trials and trial.point[0] <= stalled.point[0]
    ]
    ruled_out = alike if len(alike) < len(usable) and penalty == "scaled" else denser
    if len(ruled_out) == len(usable):
        return False
    for trial in ruled_out:
        trial.status = DEGENERATE
    return True


def _results(candidates: Mapping[Trials, Candidate]) -> pd.DataFrame:
    tables = tabulate(list(candidates))
    if len(tables) == 1:
        return tables[0]
    labelled = [
        table.assign(
            penalty=own.penalty, reweighting=own.reweighting, n_passes=len(own.earlier) + 1
        )
        for table, own in zip(tables, candidates.values(), strict=True)
    ]
    return results_frame(
        pd.concat(table.astype({"reweighting": object}) for table in labelled).to_dict("list")
    )


def _warn_if_on_edge(last: Pass, grids: Grids) -> None:
    chosen = {"lambda1": last.lambda1, "lambda2": last.lambda2}
    for (name, value), grid in zip(chosen.items(), grids, strict=True):
        if grid is not None and len(grid) > 1 and value in (grid[0], grid[-1]) and value > 0:
            edge, beyond = ("upper", "larger") if value == grid[0] else ("lower", "smaller")
            warn(
                f"The best {name}, {value:g}, is on the {edge} edge of {name}s; a {beyond} one "
                f"may be better. Extend the grid, or leave {name}s=None."
            )
