"""Hands the fits that some trials lack to the workers, all at once."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._parallel.threads import map_on_threads
from .._solver.problem import Problem
from .._solver.solution import Fit, NoSolution, Solution
from .._solver.trimming import Trimmed
from .._solver.workers import Progress, Request, Workers
from .folds import Fold
from .layers import Layer, Part
from .problems import FoldProblems
from .record import NOT_CONVERGED, TOO_SLOW, Trial

Problems = dict[int, tuple[Problem, Trimmed | None]]  # by fold


class Fitted(NamedTuple):
    """A trial's fits in one layer, one for each of its parts."""

    trial: Trial
    layer: int
    problems: Problems
    fits: list[Fit]

    @property
    def solutions(self) -> list[Solution]:
        return [fit for fit in self.fits if isinstance(fit, Solution)]


class _Row(NamedTuple):
    """Trials that lack a layer and differ only in λ2, and so share their problems and pilots."""

    layer: int
    trials: list[Trial]
    problems: Problems


class Fitter:
    def __init__(
        self,
        folds: Sequence[Fold],
        layers: Sequence[Layer],
        workers: Workers,
        n_threads: int,
        progress: Progress,
    ) -> None:
        self._folds, self._layers, self._workers, self._progress = folds, layers, workers, progress
        self._n_threads = n_threads
        self.problems = [FoldProblems(fold.problem) for fold in folds]
        self.n_operations = 0.0  # of all fits so far

    def fit(
        self, trials: Sequence[Trial], depth: int, budget: float, known: Iterable[Trial]
    ) -> list[Fitted]:
        """A trial's source must have `depth` layers. Its own come in order, and set its status."""
        rows = _arrange(trials, depth)
        self._find_problems(rows)
        # All are requested before any is solved, so a warm start does not depend on the timing.
        requests = [
            self._request(row, part, budget, known)
            for row in rows
            for part in self._layers[row.layer].parts
        ]
        results, fitted = self._workers.solve(requests), []
        for row in rows:
            by_part = [next(results) for _ in self._layers[row.layer].parts]
            for trial, *fits in zip(row.trials, *by_part, strict=True):
                fitted.append(Fitted(trial, row.layer, row.problems, fits))
                self._set_status(fitted[-1], budget)
            self._progress.update(len(row.trials))
        return sorted(fitted, key=lambda own: own.layer)

    def _find_problems(self, rows: Sequence[_Row]) -> None:
        """Fill in each row's `problems`, with a thread for each fold if there is any work in it."""
        rows_of = defaultdict(list)
        for row in rows:
            for fold in {part.fold for part in self._layers[row.layer].parts}:
                rows_of[fold].append(row)

        def find(fold: int) -> None:
            for layer, (trial, *_), problems in rows_of[fold]:
                earlier = [source.fits[layer] for source in trial.sources]
                problems[fold] = self.problems[fold].get(trial.recipe, earlier)

        if any(row.trials[0].source or row.trials[0].recipe.trim.n_factors for row in rows):
            map_on_threads(find, list(rows_of), self._n_threads)
        else:
            for fold in rows_of:
                find(fold)

    def _request(self, row: _Row, part: Part, budget: float, known: Iterable[Trial]) -> Request:
        (problem, _), first = row.problems[part.fold], row.trials[0]
        ratio = self._folds[part.fold].penalty_ratio
        return Request(
            problem,
            part.batches,
            ratio * first.recipe.last.lambda1,
            [ratio * trial.recipe.last.lambda2 for trial in row.trials],
            replace(first.stopping, budget=budget / len(problem.layout.columns)),
            _nearest_fit(first, row.layer, known) if problem.incomplete else None,
        )

    def _set_status(self, fitted: Fitted, budget: float) -> None:
        trial, p = fitted.trial, max(len(own.layout.columns) for own, _ in fitted.problems.values())
        for failure in fitted.fits:
            if isinstance(failure, NoSolution):
                trial.report_failure(failure)
        for fit in fitted.solutions:
            self.n_operations += fit.n_operations
            trial.violation = max(trial.violation, fit.violation)
            if trial.stopping.certify and fit.violation > trial.stopping.tol:
                was_cut_short = fit.n_operations > budget / p * (fit.end - fit.first)
                trial.report(TOO_SLOW if was_cut_short else NOT_CONVERGED)


def _arrange(trials: Sequence[Trial], depth: int) -> list[_Row]:
    """The dearest go first, which evens out the finish."""
    together = defaultdict(list)
    for trial in sorted(trials, key=lambda own: (own.recipe.last.lambda1, own.recipe.last.lambda2)):
        for layer in range(len(trial.scores), depth):
            together[layer, trial.recipe.problem_key, trial.recipe.last.lambda1].append(trial)
    return [_Row(layer, own, {}) for (layer, *_), own in together.items()]


def _nearest_fit(trial: Trial, layer: int, known: Iterable[Trial]) -> Solution | None:
    """For EM to start from. It is of the same problem, and so in the same units."""
    key, target = trial.recipe.problem_key, trial.recipe.last

    def distance(own: Trial) -> float:
        ratios = own.recipe.last.lambda1 / target.lambda1, own.recipe.last.lambda2 / target.lambda2
        return float(np.abs(np.log(ratios)) @ [2, 1])

    alike = [own for own in known if len(own.fits) > layer and own.recipe.problem_key == key]
    return min(alike, key=distance).fits[layer][0] if alike else None
