"""The choice of the penalty and the reweighting too, by held-out rows."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._solver.problem import Problem
from .._solver.weights import REWEIGHTINGS
from .axes import Axis, make_axes
from .choice import Candidate, Choice, refit
from .criteria import Loss
from .folds import Fold
from .grid import Point
from .passes import following
from .search import OPEN, Search, searching
from .trials import Trials, find_best

_MOST_REWEIGHTINGS = int(os.environ.get("MR", 2))
_RISE = float(os.environ.get("RISE", 2))  # of the best penalties, once the strong pairs are spared


@dataclass(frozen=True)
class Goal:
    penalties: tuple[str, ...]
    loss: Loss


GOALS = {
    "predict": Goal(
        ("scaled", "convex"), Loss(likelihood=1, log_error=float(os.environ.get("KAPPA", 0.25)))
    ),
    # The convex penalty makes Ω dense among predictors, and likelihood alone keeps weak edges.
    "graph": Goal(("scaled",), Loss(likelihood=1, price=float(os.environ.get("PRICE", 0.5)))),
}


def choose_everything(
    whole: Problem,
    folds: Sequence[Fold],
    goal: Goal,
    negligible: Callable[[float], float],
    n_jobs: int | None,
    verbose: bool,
) -> Choice:
    with searching(whole, folds, negligible, None, n_jobs, verbose) as search:
        folds, near = search.prepare(folds, OPEN)
        contest = _Contest(search, make_axes(whole, *OPEN))
        # Without predictors, all penalties agree.
        layout = whole.layout
        for penalty in (
            goal.penalties if (layout.since < layout.until).any() else goal.penalties[:1]
        ):
            own = [Fold(following(problem, penalty, None, None), rule) for problem, rule in folds]
            contest.enter(Candidate(penalty), own, near)
        rivals, kinds = list(contest.candidates), list(REWEIGHTINGS)
        for _ in range(_MOST_REWEIGHTINGS):
            rivals = contest.reweight(rivals, kinds)
            best = find_best(list(contest.candidates), 2)
            if best is None or best[0] not in rivals:
                break
            rivals = [best[0]]
        return refit(whole, contest.candidates, n_jobs)


class _Contest:
    def __init__(self, search: Search, axes: tuple[Axis, Axis]) -> None:
        self._search, self._axes = search, axes
        self.candidates: dict[Trials, Candidate] = {}

    def enter(self, candidate: Candidate, folds: Sequence[Fold], near: Point | None) -> Trials:
        trials = self._search.explore(folds, self._axes, near, keep_fits=True)
        self.candidates[trials] = candidate
        return trials

    def reweight(self, rivals: list[Trials], kinds: list[str]) -> list[Trials]:
        """Learn weights from the best of the rivals, in each fold from its own fit."""
        if not (found := find_best(rivals)):
            return []
        trials, best = found
        source, entered = self.candidates[trials], []
        rise = 1 if source.reweighting else _RISE
        for kind in kinds:
            folds = [
                Fold(problem.reweighted(kind, best.fit_of(i)), rule)
                for i, (problem, rule) in enumerate(trials.folds)
            ]
            candidate = Candidate(source.penalty, kind, source.at(best.point))
            entered.append(
                self.enter(candidate, folds, (rise * best.point[0], rise * best.point[1]))
            )
        return entered
