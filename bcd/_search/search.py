"""A search in progress: its workers, and how it explores one set of folds."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from .._common.memory import memory_limit
from .._parallel.threads import Team
from .._solver.em import expecting, solve_by_em
from .._solver.problem import Problem
from .._solver.solution import Solution
from .._solver.workers import Progress, Workers, start_workers
from .axes import Axis
from .folds import Fold
from .grid import Explorer, Point, Scoring
from .passes import following, rough_stopping
from .trials import Trials

Grids = tuple[list[float] | None, list[float] | None]

_ROUGH_STEPS, _SMOOTH_STEPS, _JAGGED_STEPS = (0.5,), (0.5, 0.25), (1, 0.5, 0.25, 0.125)
_LARGE_CELLS = 500_000
_GRAM_BYTES = 2**29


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
        rough = self.is_large or smooth or (self.whole.incomplete is not None and not by_user)
        stopping_at = partial(rough_stopping, problem) if rough else lambda _: problem.stopping
        keep_fits |= self.whole.incomplete is not None and not by_user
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
        # An in-sample score has bumps, and so has any in the uneven units of the plain penalty.
        thrifty = problem.penalty.has_pilot and (criterion.held_out or self.is_large)
        explorer = Explorer(*axes, Scoring(trials.evaluate, self.negligible, depth, thrifty))
        steps: Sequence[float] = _SMOOTH_STEPS if criterion.held_out else _JAGGED_STEPS
        if criterion.held_out and (near is not None or self.is_large):
            steps = _ROUGH_STEPS
        if near is None or by_user:
            best = explorer.find_basin()
        else:
            best = axes[0].position(near[0]), axes[1].position(near[1])
        if not (scouting and near is None):
            explorer.refine(best, steps, polish=not scouting)

    def prepare(self, folds: Sequence[Fold]) -> list[Fold]:
        """Do once what would speed up every fit."""
        if self.whole.incomplete is not None:
            problems = self.workers.run(_head_start, [(fold.problem,) for fold in folds])
        else:
            budget = min(_GRAM_BYTES, memory_limit() / 4) / len(folds)
            problems = [fold.problem.with_gram(budget) for fold in folds]
        return list(map(Fold.on, folds, problems))


def _head_start(problem: Problem, team: Team) -> Problem:
    """Fill the holes under a moderate penalty, which is closer to any other than no links are."""
    if problem.incomplete is None:
        return problem
    rate = math.sqrt(math.log(len(problem.design.scale)) / problem.design.n_samples)
    scaled = following(problem, "scaled", None, None)
    (fit,) = solve_by_em(scaled, rate, [rate / 2], rough_stopping(scaled, rate), None, team)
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
    with (
        Progress(total=n_fits, unit="fit", disable=not verbose) as progress,
        start_workers([fold.problem for fold in folds], n_jobs) as workers,
    ):
        yield Search(whole, negligible, workers, progress)
        progress.total = progress.n
