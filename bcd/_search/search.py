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
from .axes import Axis, OpenAxis
from .folds import Fold
from .grid import Explorer, Point, Scoring
from .passes import rough_stopping
from .trials import Trials, find_best

Grids = tuple[list[float] | None, list[float] | None]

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

    @property
    def is_large(self) -> bool:
        return self.whole.design.rows.size > _LARGE_CELLS

    def start(
        self, folds: Sequence[Fold], by_user: bool = False, keep_fits: bool = False
    ) -> Trials:
        problem, smooth = folds[0].problem, folds[0].criterion.held_out and not by_user
        exact_em = any(fold.problem.incomplete for fold in folds)
        rough = not exact_em and (self.is_large or smooth)
        stopping_at = partial(rough_stopping, problem) if rough else lambda _: problem.stopping
        return Trials(folds, stopping_at, self.workers, self.progress, keep_fits)

    def explore(
        self, trials: Trials, axes: tuple[Axis, Axis], near: Point | None, scouting: bool = False
    ) -> None:
        """Search from the top of the axes, or only around a point. A scout scores on one layer."""
        problem, criterion, _ = trials.folds[0]
        by_user = any(axis.by_user for axis in axes)
        # In a large table, one layer holds out enough cells to decide.
        plenty = self.is_large and len(problem.layout.batches) >= trials.n_layers
        depth = 1 if (scouting or plenty) and not by_user else trials.n_layers
        explorer = Explorer(*axes, Scoring(trials.evaluate, self.negligible, depth))
        steps = _SMOOTH_STEPS if criterion.held_out else _JAGGED_STEPS
        if near is None or by_user:
            best = explorer.find_basin()
        else:
            best = axes[0].position(near[0]), axes[1].position(near[1])
        if not (scouting and near is None):
            explorer.refine(best, steps, polish=not scouting)

    def prepare(
        self, folds: Sequence[Fold], axes: tuple[Axis, Axis]
    ) -> tuple[list[Fold], Point | None]:
        """The folds to explore, and a point that is known to be good if there is one.

        EM at every point would be dear, so an open search fills each fold's holes by EM at the best
        point so far, and scores the points on those expected covariances.
        """
        if self.whole.incomplete is None or not any(isinstance(axis, OpenAxis) for axis in axes):
            budget = min(_GRAM_BYTES, memory_limit() / 4) / len(folds)
            return [fold.on(fold.problem.with_gram(budget)) for fold in folds], None
        point = None
        for _ in range(_FILLING_ROUNDS):
            trials = self.start(_as_filled(folds))
            self.explore(trials, axes, point, scouting=True)
            if not (found := find_best([trials], 1)):
                break
            point = found[1].point
            tasks = [
                (problem, stiffness * point[0], stiffness * point[1])
                for problem, _, stiffness in folds
            ]
            folds = list(map(Fold.on, folds, self.workers.run(_fill, tasks)))
        return _as_filled(folds), point


def _as_filled(folds: Sequence[Fold]) -> list[Fold]:
    return [fold.on(replace(fold.problem, incomplete=None)) for fold in folds]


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
    shapes = [fold.problem for fold in _as_filled(folds)]
    with (
        Progress(total=n_fits, unit="fit", disable=not verbose) as progress,
        start_workers(shapes, n_jobs) as workers,
    ):
        yield Search(whole, negligible, workers, progress)
        progress.total = progress.n
