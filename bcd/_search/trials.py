"""Fits and scores the points that the grid asks for, and keeps the record.

A cross-validated score is built up in layers. A layer fits each batch of groups in one fold, and
successive batches in successive folds. So at the cost of one fold it covers every column and, given
a few batches, holds out every row. With all layers, each batch has met each fold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
import pandas as pd

from .._common.arrays import Floats
from .._solver.problem import Batch, Stopping
from .._solver.solution import Fit, Solution, join
from .._solver.workers import Progress, Request, Workers
from .folds import Fold
from .grid import Point

# From best to worst; over several folds the worst one stands.
STATUSES = OK, NOT_CONVERGED, SATURATED, DEGENERATE = (
    "ok",
    "not converged",
    "saturated",
    "degenerate",
)


@dataclass
class Trial:
    """A point, with its score and count of non-zeros in each layer so far."""

    point: Point
    stopping: Stopping
    scores: list[float] = field(default_factory=list)
    counts: list[float] = field(default_factory=list)
    status: str = OK
    violation: float = 0
    parts: dict[int, list[Solution]] = field(default_factory=dict)  # by fold, to learn weights from

    @property
    def usable(self) -> bool:
        return self.status in (OK, NOT_CONVERGED)

    def fit_of(self, fold: int) -> Solution:
        """Once all layers are scored. Its A is not kept, as the convex penalty's is large."""
        fit = join(sorted(self.parts[fold], key=lambda part: part.first))
        assert isinstance(fit, Solution)
        return fit

    def add(self, layer: int, fit: Fit, fold: Fold) -> None:
        score, count, status = np.nan, np.nan, DEGENERATE
        if isinstance(fit, Solution):
            score, count = fold.criterion.score(fit, fold.problem)
            self.violation = max(self.violation, fit.violation)
            converged = fit.violation <= self.stopping.tol or not self.stopping.certify
            status = SATURATED if np.isnan(score) else OK if converged else NOT_CONVERGED
        if layer == len(self.scores):
            self.scores.append(0)
            self.counts.append(0)
        self.scores[layer] += score
        self.counts[layer] += count
        self.status = max(self.status, status, key=STATUSES.index)


class Trials:
    """The points tried on one set of folds."""

    def __init__(
        self,
        folds: Sequence[Fold],
        stopping_at: Callable[[float], Stopping],
        workers: Workers,
        progress: Progress,
        keep_fits: bool,
    ) -> None:
        self.folds, self._stopping_at, self._keep_fits = folds, stopping_at, keep_fits
        self._workers, self._progress = workers, progress
        self._layers = _make_layers(folds)
        self.n_layers = len(self._layers)
        self.tried: dict[Point, Trial] = {}

    def evaluate(self, points: Sequence[Point], depth: int) -> Floats:
        """The scores of the first layers, a row for each point."""
        depth = min(depth, self.n_layers)
        for point in points:
            if point not in self.tried:
                self.tried[point] = Trial(point, self._stopping_at(point[0]))
        trials = [self.tried[point] for point in points]
        if wanted := {t.point: t for t in trials if t.usable and len(t.scores) < depth}:
            self._deepen([wanted[point] for point in sorted(wanted)], depth)
        return np.array([t.scores[:depth] if t.usable else [np.nan] * depth for t in trials])

    def _deepen(self, trials: list[Trial], depth: int) -> None:
        # Points of one λ1 share a pilot. The dearest go first, which evens out the finish.
        plan = []
        for _, row in groupby(trials, lambda trial: trial.point[0]):
            together = list(row)
            for layer, units in enumerate(self._layers[:depth]):
                if lacking := [trial for trial in together if len(trial.scores) <= layer]:
                    plan.append((layer, units, lacking))
        # All are posed before any is solved, so that a warm start does not depend on the timing.
        requests = [self._request(*unit, lacking) for _, units, lacking in plan for unit in units]
        results = self._workers.solve(requests)
        for layer, units, lacking in plan:
            for fold, _ in units:
                for trial, fit in zip(lacking, next(results), strict=True):
                    trial.add(layer, fit, self.folds[fold])
                    if self._keep_fits and isinstance(fit, Solution):
                        whole = self.folds[fold].problem.incomplete is not None  # EM needs A
                        light = fit if whole else replace(fit, coef_rows=fit.link_rows)
                        trial.parts.setdefault(fold, []).append(light)
            self._progress.update(len(lacking))

    def _request(self, fold: int, batches: list[Batch], row: list[Trial]) -> Request:
        problem, _, stiffness = self.folds[fold]
        lambda1, lambda2s = stiffness * row[0].point[0], [stiffness * t.point[1] for t in row]
        warm = None if problem.incomplete is None else self._nearest_fit(fold, row[0].point)
        return Request(problem, batches, lambda1, lambda2s, row[0].stopping, warm)

    def _nearest_fit(self, fold: int, point: Point) -> Solution | None:
        known = [trial for trial in self.tried.values() if fold in trial.parts]
        distances = [np.abs(np.log(np.divide(trial.point, point))) @ [2, 1] for trial in known]
        return known[int(np.argmin(distances))].fit_of(fold) if known else None


def find_best(rivals: Sequence[Trials], depth: int | None = None) -> tuple[Trials, Trial] | None:
    """The lowest score, among equals the first tried, once it is scored to `depth` or in full."""
    depth = min(depth or rivals[0].n_layers, rivals[0].n_layers)
    while usable := [(own, t) for own in rivals for t in own.tried.values() if t.usable]:
        leader = _leader(rivals)
        own, best = min(usable, key=lambda pair: _estimate(pair[1].scores, leader.scores))
        if len(best.scores) >= depth:
            return own, best
        own.evaluate([best.point], 2 if len(best.scores) == 1 else depth)
    return None


def tabulate(rivals: Sequence[Trials]) -> list[pd.DataFrame]:
    """The rows of `search_results_`, for each of the rivals."""
    leader = _leader(rivals)
    columns = "lambda1", "lambda2", "score", "n_nonzero", "status", "n_folds", "tol"

    def row(trial: Trial) -> tuple[float | str, ...]:
        score = _estimate(trial.scores, leader.scores) if trial.usable else np.nan
        count, depth = sum(trial.counts) / len(trial.counts), len(trial.scores)
        tol = max(trial.stopping.tol, 0 if trial.stopping.certify else trial.violation)
        return *trial.point, score, count, trial.status, depth, tol

    return [
        pd.DataFrame(
            [row(own.tried[at]) for at in sorted(own.tried, reverse=True)], columns=columns
        )
        for own in rivals
    ]


def _leader(rivals: Sequence[Trials]) -> Trial:
    """The best of those with the most layers."""
    usable = (trial for own in rivals for trial in own.tried.values() if trial.usable)
    return min(usable, key=lambda trial: (-len(trial.scores), sum(trial.scores)))


def _estimate(scores: list[float], leader: list[float]) -> float:
    """The mean of all layers, taking those that are lacking to be as far from the leader's."""
    if len(scores) == len(leader):
        return sum(scores) / len(scores)
    return sum(leader) / len(leader) + (sum(scores) - sum(leader[: len(scores)])) / len(scores)


def _make_layers(folds: Sequence[Fold]) -> list[list[tuple[int, list[Batch]]]]:
    layers: list[list[tuple[int, list[Batch]]]] = [[] for _ in folds]
    for i, (problem, criterion, _) in enumerate(folds):
        if criterion.additive:
            for batch in problem.layout.batches:
                layers[(i - batch.number) % len(folds)].append((i, [batch]))
        else:
            layers[i].append((i, problem.layout.batches))
    return [sorted(layer, key=lambda unit: -unit[1][0].number) for layer in layers if layer]
