"""The winner of a search as a Gaussian in each fold, from the fits that scored it.

In a wide table those cover a sample of the columns, and the others are fitted as a budget allows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats, Mask
from .._model.factor_model import Distribution
from .._model.solves import factor_positive
from .._solver.layout import Batch
from .._solver.passes import problem_of
from .._solver.problem import Problem
from .._solver.solution import Rows, Solution, join
from .._solver.trimming import Trimmed
from .._solver.workers import Request
from .criteria import count_parameters
from .folds import Fold
from .layers import WIDEST, widest_piece
from .outcome import Choice
from .record import Trial
from .trials import Trials

_BUDGET = 0.055  # of the operations of the search and of the final fit
_TURNS = 10  # in which it is spent, each on columns all along the table
# Those fits look back only as far as this share of the sample's squared coefficients does. In the
# widest tables, most of the time would go to predictors that are never used.
_REACHED_SHARE = 0.98


class Training(NamedTuple):
    """What a fold's model was fitted to, and how much it has learned."""

    n_samples: float
    n_factors: float  # each counts by the share of its variance that was trimmed away
    links_each: float  # the non-zeros of a fitted column, off the diagonal


class FoldModel(NamedTuple):
    """In the table's group order. A column that was not fitted has no links of its own."""

    fold: Fold
    distribution: Distribution
    is_fitted: Mask
    training: Training


class FoldModels:
    """Make it while the search's workers run, and call `build` before the folds `forget`.

    All further fits are made at once. A fold's `_parts` never overlap, and are in no order.
    """

    def __init__(self, trials: Trials, winner: Trial) -> None:
        self._trials, self._winner, self._folds = trials, winner, trials.scoring.folds
        self._parts = [[_with_coef(part, winner) for part in parts] for parts in winner.fits]
        self._parts += [[] for _ in self._folds[len(self._parts) :]]
        if trials.scoring.layers[0].coverage < 1:
            self._fit_more()

    def build(self) -> Iterator[FoldModel]:
        """For each fold that has any fits."""
        recipe, blend = self._winner.recipe, self._winner.blend
        for number, (fold, parts) in enumerate(zip(self._folds, self._parts, strict=True)):
            if not parts:
                continue
            (problem, trimmed), is_fitted = self._base(number), self._fitted_columns([number])
            fit = join(_with_gaps_filled(parts, len(problem.layout.columns)))
            assert isinstance(fit, Solution)
            whole = Choice(fit, problem, recipe, trimmed=trimmed, blend=blend).distribution()
            n_factors = 0 if trimmed is None else float(np.sum(1 - trimmed.kept**2))
            links_each = sum(map(count_parameters, parts)) / is_fitted.sum() - 1
            training = Training(problem.design.n_samples, n_factors, links_each)
            yield FoldModel(fold, whole, is_fitted, training)

    def _base(self, number: int) -> tuple[Problem, Trimmed | None]:
        """Trimmed, but without learned weights."""
        recipe = self._winner.recipe
        first_pass = recipe._replace(passes=recipe.passes[:1])
        return self._trials.fitter.problems[number].get(first_pass, [])

    def _fitted_columns(self, numbers: Sequence[int]) -> Mask:
        is_fitted = np.zeros(self._folds[0].problem.layout.starts[-1], dtype=bool)
        for number in numbers:
            for part in self._parts[number]:
                is_fitted[self._folds[number].problem.layout.columns[part.first : part.end]] = True
        return is_fitted

    def _fit_more(self) -> None:
        """The folds take turns, and those that the winner has not met go first."""
        budget = _BUDGET * (self._trials.fitter.n_operations + fmean(self._winner.costs))
        numbers, reach, spent = range(len(self._folds)), self._reach(), 0.0
        for turn in range(_TURNS):
            if turn and spent * (turn + 1) / turn > budget:
                break
            number = (len(self._winner.fits) + turn) % len(numbers)
            wanted = ~self._fitted_columns(numbers)
            # A stride of three spreads even the first few turns evenly.
            wanted &= np.arange(len(wanted)) // WIDEST % _TURNS == 3 * turn % _TURNS
            layout = self._folds[number].problem.layout
            pieces = layout.cover(wanted[layout.columns], widest_piece(layout), WIDEST)
            spent += self._fit(number, pieces, reach, budget) if pieces else 0

    def _reach(self) -> int:
        """In groups."""
        layout = self._folds[0].problem.layout
        squares = np.zeros(len(layout.sizes))
        for part in self._winner.fits[0]:
            links = part.link_rows
            lags = layout.groups[part.first + links.owners] - layout.groups[links.indices]
            squares += np.bincount(lags, links.data**2, len(squares))
        reach = max(int(np.searchsorted(squares.cumsum(), _REACHED_SHARE * squares.sum())), 1)
        return reach if layout.bandwidth is None else min(reach, layout.bandwidth)

    def _fit(self, number: int, batches: list[Batch], reach: int, budget: float) -> float:
        """Add the winner's fits of these batches to a fold's parts. Returns their operations."""
        problem, spent = self._base(number)[0], 0.0
        problem = replace(problem, layout=replace(problem.layout, bandwidth=reach))
        ratio, trials = self._folds[number].penalty_ratio, [*self._winner.sources, self._winner]
        parts: list[Solution] = []
        next_kinds = [*(own.recipe.last.reweighting for own in trials[1:]), None]
        for trial, next_kind in zip(trials, next_kinds, strict=True):
            step = trial.recipe.last
            problem = problem_of(step, problem, parts)
            if next_kind == "pooled" and number < len(trial.fits):
                parts = trial.fits[number]  # pooled weights are for all columns
                continue
            stopping = replace(trial.stopping, budget=budget / sum(own.size for own in batches))
            settings = ratio * step.lambda1, [ratio * step.lambda2], stopping
            fits = self._trials.workers.solve(Request(problem, [own], *settings) for own in batches)
            if not (parts := [fit for (fit,) in fits if isinstance(fit, Solution)]):
                break
            spent += sum(part.n_operations for part in parts)
        self._parts[number] += parts
        return spent


def _with_coef(part: Solution, winner: Trial) -> Solution:
    """A search keeps only the links, which under the convex penalty are Θ A over Θ's diagonal."""
    links, theta, size = part.link_rows, part.theta_rows, part.end - part.first
    if winner.recipe.last.penalty != "convex" or not len(links.data):
        return part
    precision = theta._replace(indices=theta.indices - part.first).matrix(size)
    used, places = np.unique(links.indices, return_inverse=True)
    products: Floats = np.zeros((size, len(used)))
    products[links.owners, places] = links.data * precision.diagonal()[links.owners]
    coef = csr_array(factor_positive(precision).solve(products))
    return replace(part, coef_rows=Rows(coef.data, used[coef.indices], coef.indptr))


def _with_gaps_filled(parts: Sequence[Solution], size: int) -> list[Solution]:
    filled, end = [], 0
    for part in sorted(parts, key=lambda own: own.first):
        filled += [Solution.without_links(end, part.first)] * (end < part.first) + [part]
        end = part.end
    return filled + [Solution.without_links(end, size)] * (end < size)
