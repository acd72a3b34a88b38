"""The choice of the penalty and the reweighting too, by held-out rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._parallel.threads import Team
from .._solver.em import expecting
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
_CONTENDING = 50  # negligible gains behind the leader


@dataclass(frozen=True)
class Goal:
    penalties: tuple[str, ...]
    loss: Loss
    most_reweightings: int
    next_kinds: dict[str | None, tuple[str, ...]]
    stiffening: float  # a fold's penalties are the whole table's times (n / its own n) ** this


GOALS = {
    # The same prior weighs more against fewer rows; equal penalties would come out too high.
    "predict": Goal(
        penalties=("scaled", "convex"),
        loss=Loss(likelihood=1, log_error=0.25, cap=10),
        most_reweightings=2,
        next_kinds={None: ("entry", "pooled"), "entry": ("entry",), "pooled": ("pooled",)},
        stiffening=1,
    ),
    # Likelihood keeps weak edges, so this leans the other way. The convex penalty makes Ω dense.
    "graph": Goal(
        penalties=("scaled",),
        loss=Loss(likelihood=1, price=0.1, cap=10),
        most_reweightings=3,
        next_kinds={None: ("entry", "pooled"), "entry": ("entry",), "pooled": ("entry",)},
        stiffening=-0.5,
    ),
}


def choose_everything(
    whole: Problem,
    folds: Sequence[Fold],
    goal: Goal,
    negligible: Callable[[float], float],
    n_jobs: int | None,
    verbose: bool,
) -> Choice:
    n = whole.design.n_samples
    folds = [
        fold._replace(stiffness=(n / fold.problem.design.n_samples) ** goal.stiffening)
        for fold in folds
    ]
    has_predictors = (whole.layout.since < whole.layout.until).any()
    with searching(whole, folds, negligible, None, n_jobs, verbose) as search:
        contest = _Contest(search, make_axes(whole, None, None))
        folds, near = search.prepare(folds), None
        for penalty in goal.penalties if has_predictors else goal.penalties[:1]:
            own = [fold.on(following(fold.problem, penalty, None, None)) for fold in folds]
            found = find_best([contest.enter(Candidate(penalty), own, near)], 1)
            near = found[1].point if found and whole.incomplete else None  # a walk by EM is dear
        contest.improve_contenders()
        # Under EM every point is dear, so there is one reweighting fewer.
        for _ in range(goal.most_reweightings - (whole.incomplete is not None)):
            if not contest.reweight_leader(goal):
                break
        contest.polish_leader()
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
            near
            and candidate.earlier
            and candidate.reweighting == candidate.earlier[-1].reweighting
        ):
            trials.evaluate([near], 1)  # the weights have barely changed, and so has the best point
        else:
            self._search.explore(trials, self.axes, near, scouting=True)
        return trials

    def improve_contenders(self) -> None:
        found = [pair for trials in self.candidates if (pair := find_best([trials], 1))]
        lowest = min((best.scores[0] for _, best in found), default=0)
        for trials, best in found:
            if best.scores[0] - lowest <= _CONTENDING * self._search.negligible(lowest):
                self._search.explore(trials, self.axes, best.point, scouting=True)

    def polish_leader(self) -> None:
        if found := find_best(list(self.candidates), 2):
            self._search.explore(found[0], self.axes, found[1].point)

    def reweight_leader(self, goal: Goal) -> bool:
        """Learn weights in each fold from its own fit; return whether some take the lead."""
        if not (found := find_best(list(self.candidates))):
            return False
        trials, best = found
        source, entered = self.candidates[trials], []
        fits = [best.fit_of(i) for i in range(len(trials.folds))]
        for kind in goal.next_kinds[source.reweighting]:
            folds = [
                fold.on(expecting(fold.problem.reweighted(kind, fit), fit, Team()))
                for fold, fit in zip(trials.folds, fits, strict=True)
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
