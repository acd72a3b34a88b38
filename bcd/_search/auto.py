"""The choice of the penalty and the reweighting too, by held-out rows."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._solver.problem import Problem
from .axes import Axis, make_axes
from .choice import Candidate, Choice, refit
from .criteria import Loss
from .folds import Fold
from .grid import Point
from .passes import following
from .search import Search, searching
from .trials import Trials, find_best

# The best penalties rise by about this many positions, once the strong pairs are spared.
_RISE = 1
_NEXT_KINDS = {
    None: ("entry", "pooled"),
    "entry": ("entry",),
    "pooled": eval(os.environ.get("NK", '("pooled",)')),
}


@dataclass(frozen=True)
class Goal:
    penalties: tuple[str, ...]
    loss: Loss
    most_reweightings: int = int(os.environ.get("MR", 2))
    stiffening: float = float(os.environ.get("ST", 1))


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
    # The same prior weighs more against fewer rows. Without this, CV picks too high a penalty.
    n = whole.design.n_samples
    folds = [
        fold._replace(stiffness=(n / fold.problem.design.n_samples) ** goal.stiffening)
        for fold in folds
    ]
    has_predictors = (whole.layout.since < whole.layout.until).any()
    with searching(whole, folds, negligible, None, n_jobs, verbose) as search:
        contest = _Contest(search, make_axes(whole, None, None))
        folds, near = search.prepare(folds, contest.axes)
        for penalty in goal.penalties if has_predictors else goal.penalties[:1]:
            own = [fold.on(following(fold.problem, penalty, None, None)) for fold in folds]
            contest.enter(Candidate(penalty), own, near)
        contest.improve_leader(scouting=True)
        for _ in range(goal.most_reweightings):
            if not contest.reweight_leader():
                break
        contest.improve_leader(scouting=False)
        return refit(whole, contest.candidates, n_jobs)


class _Contest:
    """Candidates are scouted on one layer, and only the leader is scored more closely."""

    def __init__(self, search: Search, axes: tuple[Axis, Axis]) -> None:
        self._search, self.axes = search, axes
        self.candidates: dict[Trials, Candidate] = {}

    def enter(self, candidate: Candidate, folds: Sequence[Fold], near: Point | None) -> Trials:
        trials = self._search.start(folds, keep_fits=True)
        self.candidates[trials] = candidate
        if (
            len(candidate.earlier) > 1
            and candidate.reweighting == candidate.earlier[-1].reweighting
        ):
            assert near is not None
            trials.evaluate([near], 1)  # the weights have barely changed, and so has the best point
        else:
            self._search.explore(trials, self.axes, near, scouting=True)
        return trials

    def improve_leader(self, scouting: bool) -> None:
        if found := find_best(list(self.candidates), 1 if scouting else 2):
            self._search.explore(found[0], self.axes, found[1].point, scouting)

    def reweight_leader(self) -> bool:
        """Learn weights in each fold from its own fit; return whether some take the lead."""
        if not (found := find_best(list(self.candidates))):
            return False
        trials, best = found
        source, entered = self.candidates[trials], []
        for kind in _NEXT_KINDS[source.reweighting]:
            folds = [
                fold.on(fold.problem.reweighted(kind, best.fit_of(i)))
                for i, fold in enumerate(trials.folds)
            ]
            rise = 0 if kind == source.reweighting else _RISE
            near = self._shifted(best.point, rise)
            entered.append(
                self.enter(Candidate(source.penalty, kind, source.at(best.point)), folds, near)
            )
        found = find_best(list(self.candidates), 2)
        return found is not None and found[0] in entered

    def _shifted(self, point: Point, rise: float) -> Point:
        first, second = (
            axis.value(max(axis.position(value) - rise, 0)) if rise else value
            for axis, value in zip(self.axes, point, strict=True)
        )
        return first, second
