"""Fits and scores the points that the grid asks for, and keeps the record."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields
from itertools import groupby

import numpy as np
import pandas as pd

from .._solver.problem import Problem
from .._solver.solution import Fit, Solution
from .._solver.workers import Workers
from .criteria import Criterion, is_saturated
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
    """A row of `search_results_`. A point that may not be chosen has no score."""

    lambda1: float
    lambda2: float
    score: float
    n_nonzero: float
    status: str


def status_of(fit: Fit, problem: Problem) -> str:
    if not isinstance(fit, Solution):
        return DEGENERATE
    if is_saturated(fit, problem.design):
        return SATURATED
    return OK if fit.violation <= problem.stopping.tol else NOT_CONVERGED


class Trials:
    """Scores each point by the mean of one criterion for each problem."""

    def __init__(self, problems: Sequence[Problem], criteria: Sequence[Criterion]) -> None:
        self._problems, self._criteria = problems, criteria
        self._trials: list[Trial] = []

    def evaluate(self, workers: Workers, points: Sequence[Point]) -> Iterator[float]:
        rows = [
            (lambda1, [lambda2 for _, lambda2 in row])
            for lambda1, row in groupby(points, key=lambda point: point[0])
        ]
        for lambda1, lambda2, fits in workers.solve(rows):
            self._trials.append(self._judge(lambda1, lambda2, fits))
            yield self._trials[-1].score

    def _judge(self, lambda1: float, lambda2: float, fits: Sequence[Fit]) -> Trial:
        status = max(map(status_of, fits, self._problems), key=STATUSES.index)
        if status == DEGENERATE:
            return Trial(lambda1, lambda2, np.nan, np.nan, status)
        scored = [
            criterion(fit)
            for criterion, fit in zip(self._criteria, fits, strict=True)
            if isinstance(fit, Solution)
        ]
        score, count = np.mean(scored, axis=0).tolist()
        return Trial(lambda1, lambda2, np.nan if status == SATURATED else score, count, status)

    def ranking(self) -> list[Trial]:
        """The points that may be chosen, best first, and among equals the first tried."""
        usable = (trial for trial in self._trials if not np.isnan(trial.score))
        return sorted(usable, key=lambda trial: trial.score)

    def results(self) -> pd.DataFrame:
        trials = sorted(self._trials, key=lambda trial: (-trial.lambda1, -trial.lambda2))
        return pd.DataFrame(map(astuple, trials), columns=[field.name for field in fields(Trial)])
