"""Fits a table with holes as a complete one, draws the holes again from that fit, and repeats."""

import math
from dataclasses import replace

import numpy as np

from .._model.factor_model import Distribution
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.passes import Outcome, Recipe, fit_recipe, rough_stopping
from .._solver.problem import Problem
from .._solver.sample import Sample
from .._solver.solution import Solution
from .auto import price_of_operations
from .filling import Filling
from .outcome import Choice

# Rounds end once the next is expected to move the holes by less than the price of its operations,
# plus the first. A tall table is known far better, and its last fit has the second over n instead.
_SETTLED, _TALL_SETTLED = 0.003, 0.02
_USUAL_RATE = 0.3  # of a move's length to the last one's, until two have shown it
# A large, wide table gets only as many as its share of holes needs: they are most of its time.
_FEWEST_ROUNDS, _MOST_ROUNDS, _ROUNDS_PER_SHARE, _CELLS_IN_ROUNDS = 3, 12, 25, 500_000
_LONGEST_MOVE = 1.6  # times its own length; at 2, what had settled would swing without end
# A first guess looks this far back, which takes time linear in p and fills nearly as well.
_REACH_GROUPS, _REACH_COLUMNS = 2, 128
# Each of its fits ends after the larger of these. On a large smooth group one could take minutes.
_GUESS_OPERATIONS, _GUESS_OPERATIONS_PER_COLUMN = 1e10, 1.5e6


def guess_model(
    problem: Problem, sample: Sample, guess: Recipe, n_jobs: int | None
) -> Distribution | None:
    """One that is good enough to fill holes from, unless the rows have no estimate."""
    if (layout := problem.layout).bandwidth is None:
        reach = max(_REACH_GROUPS, math.ceil(_REACH_COLUMNS / layout.sizes.mean()))
        problem = replace(problem, layout=replace(layout, bandwidth=reach))
    budget = max(_GUESS_OPERATIONS / len(layout.columns), _GUESS_OPERATIONS_PER_COLUMN)
    problem = replace(problem, stopping=replace(problem.stopping, budget=budget))
    rounds, model = _Rounds(Filling(sample, problem), guess, n_jobs, is_guess=True), None
    while (found := rounds.fit_roughly()) is not None:
        model = found
        if rounds.n_left == 0 or rounds.redraw(model):
            break
    return model


def fit_filled(filling: Filling, recipe: Recipe, n_jobs: int | None) -> Outcome:
    """The last fit is at the user's `tol`, to the table as the rounds have left it.

    The filling stays so, and a call with another recipe goes on from there.
    """
    rounds = _Rounds(filling, recipe, n_jobs, is_guess=False)
    while rounds.n_left and (model := rounds.fit_roughly()) is not None:
        if rounds.redraw(model):
            break
    return fit_recipe(rounds.filled_problem(), rounds.recipe, n_jobs)


class _Rounds:
    """A tall table takes all the recipe's passes in each round.

    A wide one does so once. After that `recipe` is the last pass alone, and the problem has its
    weights. A guess learns those anew from each fit, which finds the links that the holes hid.

    Calls of `fit_roughly` and `redraw` alternate, for as long as `n_left` fits are allowed.
    """

    def __init__(
        self, filling: Filling, recipe: Recipe, n_jobs: int | None, is_guess: bool
    ) -> None:
        self._filling, self._problem, self.recipe = filling, filling.problem, recipe
        n, p = filling.problem.design.n_samples, len(filling.sample.order)
        self._n_jobs, self._is_tall = n_jobs, n >= p
        self._relearned = recipe.last.reweighting if is_guess else None
        self._settled = _TALL_SETTLED / n if self._is_tall and not is_guess else _SETTLED
        wanted = max(_ROUNDS_PER_SHARE * filling.sample.missing_share, _CELLS_IN_ROUNDS / (n * p))
        self.n_left = int(
            np.clip(np.inf if self._is_tall else wanted, _FEWEST_ROUNDS, _MOST_ROUNDS)
        )
        self._last_move = self._price = 0.0

    def filled_problem(self) -> Problem:
        with limit_blas(count_threads(self._n_jobs)):
            return replace(self._problem, design=self._filling.design(), gram=None)

    def fit_roughly(self) -> Distribution | None:
        recipe, problem = self.recipe, self.filled_problem()
        problem = replace(problem, stopping=rough_stopping(problem, recipe.last))
        fit, problem, trimmed = fit_recipe(problem, recipe, self._n_jobs)
        if not isinstance(fit, Solution):
            return None
        self.n_left, self._price = self.n_left - 1, price_of_operations(fit.n_operations, fit.end)
        if not self._is_tall:
            source = problem.reweighted(self._relearned, [fit]) if self._relearned else problem
            self._problem = replace(self._problem, learned=source.learned)
            self.recipe = recipe._replace(passes=(recipe.last._replace(reweighting=None),))
        return Choice(fit, problem, recipe, trimmed=trimmed).distribution()

    def redraw(self, model: Distribution) -> bool:
        """From the last fit. Returns whether the holes have settled."""
        with limit_blas(count_threads(self._n_jobs)):
            move, rate = self._filling.redraw(model), _USUAL_RATE
        # A fit partly remembers the holes as they were, so they move in a geometric series.
        if self._last_move and (rate := min(math.sqrt(move / self._last_move), 1)) < 1:
            self._filling.lengthen_move(min(1 / (1 - rate), _LONGEST_MOVE))
        self._last_move = move
        return move * rate**2 < self._settled + self._price
