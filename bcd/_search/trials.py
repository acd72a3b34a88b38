"""Fits and scores the points that the grid asks for, and keeps the record.

A cross-validated score is built up in layers. A layer fits each batch of groups in one fold, and
successive batches in successive folds. So at the cost of one fold it covers every column and, given
a few batches, holds out every row. With all layers, each batch has met each fold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.arrays import Floats
from .._solver.problem import Batch, Problem, Stopping
from .._solver.solution import Fit, Solution
from .._solver.workers import Progress, Request, Workers
from .criteria import Criterion
from .grid import Point

# From best to worst; over several folds the worst one stands.
STATUSES = OK, NOT_CONVERGED, SATURATED, DEGENERATE = (
    "ok",
    "not converged",
    "saturated",
    "degenerate",
)


class Fold(NamedTuple):
    problem: Problem
    criterion: Criterion


@dataclass
class Trial:
    """A point, with its score and count of non-zeros in each layer so far."""

    point: Point
    stopping: Stopping
    scores: list[float] = field(default_factory=list)
    counts: list[float] = field(default_factory=list)
    status: str = OK

    @property
    def usable(self) -> bool:
        return self.status in (OK, NOT_CONVERGED)

    def add(self, layer: int, fit: Fit, criterion: Criterion) -> None:
        score, count, status = np.nan, np.nan, DEGENERATE
        if isinstance(fit, Solution):
            score, count = criterion.score(fit)
            converged = fit.violation <= self.stopping.tol
            status = SATURATED if np.isnan(score) else OK if converged else NOT_CONVERGED
        if layer == len(self.scores):
            self.scores.append(0)
            self.counts.append(0)
        self.scores[layer] += score
        self.counts[layer] += count
        self.status = max(self.status, status, key=STATUSES.index)


class Trials:
    def __init__(
        self,
        folds: Sequence[Fold],
        stopping_at: Callable[[Point], Stopping],
        workers: Workers,
        progress: Progress,
    ) -> None:
        self._folds, self._stopping_at = folds, stopping_at
        self.workers, self._progress = workers, progress
        self._layers = _make_layers(folds)
        self.n_layers = len(self._layers)
        self._trials: dict[Point, Trial] = {}

    def evaluate(self, points: Sequence[Point], depth: int) -> Floats:
        """The scores of the first layers, a row for each point."""
        for point in points:
            if point not in self._trials:
                self._trials[point] = Trial(point, self._stopping_at(point))
        trials = [self._trials[point] for point in points]
        wanted = [trial for trial in trials if trial.usable and len(trial.scores) < depth]
        if wanted:
            self._deepen(list({trial.point: trial for trial in wanted}.values()), depth)
        return np.array([t.scores[:depth] if t.usable else [np.nan] * depth for t in trials])

    def _deepen(self, trials: list[Trial], depth: int) -> None:
        # Points of one λ1 share a pilot. The dearest go first, which evens out the finish.
        plan = []
        trials.sort(key=lambda trial: trial.point)
        for (lambda1, stopping), row in groupby(trials, lambda t: (t.point[0], t.stopping)):
            together = list(row)
            for layer, units in enumerate(self._layers[:depth]):
                if lacking := [trial for trial in together if len(trial.scores) <= layer]:
                    lambda2s = [trial.point[1] for trial in lacking]
                    requests = [Request(*unit, lambda1, lambda2s, stopping) for unit in units]
                    plan.append((layer, lacking, requests))
        results = self.workers.solve(request for *_, requests in plan for request in requests)
        for layer, lacking, requests in plan:
            for request in requests:
                for trial, fit in zip(lacking, next(results), strict=True):
                    trial.add(layer, fit, self._folds[request.problem].criterion)
            self._progress.update(len(lacking))

    def best(self) -> Trial | None:
        """The lowest score, among equals the first tried. It is scored on all layers."""
        while usable := [trial for trial in self._trials.values() if trial.usable]:
            leader = self._leader()
            best = min(usable, key=lambda trial: _estimate(trial.scores, leader.scores))
            if len(best.scores) == len(self._layers):
                return best
            self._deepen([best], 2 if len(best.scores) == 1 else len(self._layers))
        return None

    def _leader(self) -> Trial:
        """The best of those with the most layers."""
        usable = (trial for trial in self._trials.values() if trial.usable)
        return min(usable, key=lambda trial: (-len(trial.scores), sum(trial.scores)))

    def results(self) -> pd.DataFrame:
        leader = self._leader()
        rows = [
            (
                *trial.point,
                _estimate(trial.scores, leader.scores) if trial.usable else np.nan,
                sum(trial.counts) / len(trial.counts),
                trial.status,
                len(trial.scores),
                trial.stopping.tol,
            )
            for _, trial in sorted(self._trials.items(), reverse=True)
        ]
        columns = "lambda1", "lambda2", "score", "n_nonzero", "status", "n_folds", "tol"
        return pd.DataFrame(rows, columns=columns)


def _estimate(scores: list[float], leader: list[float]) -> float:
    """The mean of all layers, taking those that are lacking to be as far from the leader's."""
    if len(scores) == len(leader):
        return sum(scores) / len(scores)
    return sum(leader) / len(leader) + (sum(scores) - sum(leader[: len(scores)])) / len(scores)


def _make_layers(folds: Sequence[Fold]) -> list[list[tuple[int, list[Batch]]]]:
    layers: list[list[tuple[int, list[Batch]]]] = [[] for _ in folds]
    for i, (problem, criterion) in enumerate(folds):
        if criterion.additive:
            for batch in problem.batches:
                layers[(i - batch.number) % len(folds)].append((i, [batch]))
        else:
            layers[i].append((i, problem.batches))
    return [sorted(layer, key=lambda unit: -unit[1][0].number) for layer in layers if layer]
