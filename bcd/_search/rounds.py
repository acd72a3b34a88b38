"""Fits a table with holes as a complete one, draws the holes again from that fit, and repeats."""

import math
from collections.abc import Sequence
from dataclasses import replace

from .._model.derived import Derived
from .._model.factor_model import Distribution
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.passes import Outcome, Recipe, fit_recipe, rough_stopping
from .._solver.problem import Problem
from .._solver.sample import Sample
from .._solver.solution import Solution
from .filling import Filling
from .outcome import Choice

# Rounds end once the next is expected to move the holes by less than this, which is about what it
# would gain in deviance. Until two moves have shown their rate, it is taken to be the second.
_SETTLED, _USUAL_RATE = 0.003, 0.3
# A large table gets only the fewest, as its rounds are most of the time.
_FEWEST_ROUNDS, _MOST_ROUNDS, _CELLS_IN_ROUNDS = 3, 12, 500_000
_LONGEST_MOVE = 1.6  # times its own length; at 2, what had settled would swing without end
# A first guess looks this far back, which takes time linear in p and fills nearly as well.
_REACH_GROUPS, _REACH_COLUMNS = 2, 128


def guess_model(
    problem: Problem, sample: Sample, guess: Recipe, n_jobs: int | None
) -> Distribution | None:
    """A model that is good enough to fill holes from, unless the rows have no estimate.

    Here and below, the problem's design is the sample's, with the means in its holes.
    """
    if (layout := problem.layout).bandwidth is None:
        reach = max(_REACH_GROUPS, math.ceil(_REACH_COLUMNS / layout.sizes.mean()))
        problem = replace(problem, layout=replace(layout, bandwidth=reach))
    rounds, model = _Rounds(problem, sample, (), guess, n_jobs), None
    # Its weights are learned anew from each fit, which finds the links that the holes hid.
    while (found := rounds.fit_roughly(guess.last.reweighting)) is not None:
        model = found
        if rounds.n_left == 0 or rounds.redraw(model):
            break
    return model


def fit_filled(
    problem: Problem,
    sample: Sample,
    derived: Sequence[Derived],
    start: Distribution | None,
    recipe: Recipe,
    n_jobs: int | None,
) -> Outcome:
    """Fill the holes from `start`, and take rounds. The last fit is to the table as then filled."""
    rounds = _Rounds(problem, sample, derived, recipe, n_jobs)
    if start is not None:
        rounds.fill(start)
    while rounds.n_left and (model := rounds.fit_roughly(None)) is not None:
        if rounds.redraw(model):
            break
    return fit_recipe(rounds.filled_problem(), rounds.recipe, n_jobs)


class _Rounds:
    """After the first fit, `recipe` is its last pass alone, and the problem has its weights."""

    def __init__(
        self,
        problem: Problem,
        sample: Sample,
        derived: Sequence[Derived],
        recipe: Recipe,
        n_jobs: int | None,
    ) -> None:
        self._problem, self.recipe, self._n_jobs = problem, recipe, n_jobs
        self._derived = [own for own in derived if own.is_among(problem.layout.row_at)]
        self._filling, self._last_move = Filling(sample.without_idle_rows(), problem), 0.0
        affordable = _CELLS_IN_ROUNDS // (len(sample.counted) * len(sample.order))
        self.n_left = min(max(affordable, _FEWEST_ROUNDS), _MOST_ROUNDS)

    def filled_problem(self) -> Problem:
        with limit_blas(count_threads(self._n_jobs)):
            return replace(self._problem, design=self._filling.design(), gram=None)

    def fit_roughly(self, reweighting: str | None) -> Distribution | None:
        """With a `reweighting`, the next fit's weights are learned from this one."""
        recipe, problem = self.recipe, self.filled_problem()
        problem = replace(problem, stopping=rough_stopping(problem, recipe.last))
        fit, problem, trimmed = fit_recipe(problem, recipe, self._n_jobs)
        if not isinstance(fit, Solution):
            return None
        learned = (problem.reweighted(reweighting, [fit]) if reweighting else problem).learned
        self._problem, self.n_left = replace(self._problem, learned=learned), self.n_left - 1
        self.recipe = recipe._replace(passes=(recipe.last._replace(reweighting=None),))
        return Choice(fit, problem, recipe, trimmed=trimmed).distribution()

    def fill(self, model: Distribution) -> float:
        with limit_blas(count_threads(self._n_jobs)):
            return self._filling.redraw(model, self._derived)

    def redraw(self, model: Distribution) -> bool:
        """From the last fit. Returns whether the holes have settled."""
        move, rate = self.fill(model), _USUAL_RATE
        # A fit partly remembers the holes as they were, so they move in a geometric series.
        if self._last_move and (rate := min(math.sqrt(move / self._last_move), 1)) < 1:
            self._filling.lengthen_move(min(1 / (1 - rate), _LONGEST_MOVE))
        self._last_move = move
        return move * rate**2 < _SETTLED
