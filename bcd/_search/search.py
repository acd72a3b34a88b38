"""A search in progress: its workers, and how it explores one set of folds."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from .._common.memory import memory_limit
from .._parallel.threads import Team
from .._solver.em import expecting, solve_by_em
from .._solver.problem import Problem
from .._solver.solution import Solution
from .._solver.workers import Progress, Workers, start_workers
from .axes import Axis, make_axes
from .folds import Fold
from .grid import Explorer, Point, Scoring
from .passes import rough_stopping
from .trials import Trials, find_best

Grids = tuple[list[float] | None, list[float] | None]
OPEN: Grids = None, None

_SMOOTH_STEPS, _JAGGED_STEPS = (0.5,), (1, 0.5, 0.25, 0.125)
_LARGE_CELLS = 500_000
_GRAM_BYTES = 2**29
_FILLING_ROUNDS = 2


@dataclass(frozen=True)
class Search:
    whole: Problem
    negligible: Callable[[float], float]
    workers: Workers
    progress: Progress

    def explore(
        self,
        folds: Sequence[Fold],
        axes: tuple[Axis, Axis],
        near: Point | None = None,
        keep_fits: bool = False,
    ) -> Trials:
        """Search these axes from the top, or only around a point on two open ones."""
        by_user = any(axis.by_user for axis in axes)
        held_out, large = folds[0].criterion.held_out, self.whole.design.rows.size > _LARGE_CELLS
        problem = folds[0].problem
        rough = problem.incomplete is None and (large or (held_out and not by_user))
        stopping_at = partial(rough_stopping, problem) if rough else lambda _: problem.stopping
        trials = Trials(folds, stopping_at, self.workers, self.progress, keep_fits)
        # In a large table, one layer holds out enough cells to decide.
        plenty = large and not by_user and len(problem.layout.batches) >= len(folds)
        scoring = Scoring(trials.evaluate, self.negligible, 1 if plenty else trials.n_layers)
        explorer, steps = Explorer(*axes, scoring), _SMOOTH_STEPS if held_out else _JAGGED_STEPS
        if near is None or by_user:
            explorer.explore(steps)
        else:
            explorer.refine((axes[0].position(near[0]), axes[1].position(near[1])), steps)
        return trials

    def prepare(self, folds: Sequence[Fold], grids: Grids) -> tuple[list[Fold], Point | None]:
        """The folds to explore, and a point that is known to be good if there is one.

        EM at every point would be dear, so an open search fills each fold's holes by EM at the best
        point so far, and scores the points on those expected covariances.
        """
        if self.whole.incomplete is None or None not in grids:
            budget = min(_GRAM_BYTES, memory_limit() / 4) / len(folds)
            return [Fold(problem.with_gram(budget), rule) for problem, rule in folds], None
        problems, point = [fold.problem for fold in folds], None
        axes = make_axes(self.whole, *grids)
        for done in range(_FILLING_ROUNDS + 1):
            filled = [
                Fold(replace(problem, incomplete=None), fold.criterion)
                for problem, fold in zip(problems, folds, strict=True)
            ]
            if done == _FILLING_ROUNDS:
                break
            if not (best := find_best([self.explore(filled, axes, point)], 1)):
                break
            point = best[1].point
            problems = self.workers.run(_fill, [(problem, *point) for problem in problems])
        return filled, point


def _fill(problem: Problem, lambda1: float, lambda2: float, team: Team) -> Problem:
    if problem.incomplete is None:
        return problem
    (fit,) = solve_by_em(problem, lambda1, [lambda2], rough_stopping(problem, lambda1), team)
    return expecting(problem, fit, team) if isinstance(fit, Solution) else problem


@contextmanager
def searching(
    whole: Problem,
    folds: Sequence[Fold],
    negligible: Callable[[float], float],
    n_fits: int | None,
    n_jobs: int | None,
    verbose: bool,
) -> Iterator[Search]:
    shapes = [replace(fold.problem, incomplete=None) for fold in folds]
    with (
        Progress(total=n_fits, unit="fit", disable=not verbose) as progress,
        start_workers(shapes, n_jobs) as workers,
    ):
        yield Search(whole, negligible, workers, progress)
        progress.total = progress.n
