"""The fit of a table with holes in *rounds*: fit it as filled, draw the holes again, and repeat."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._common.candidate import Candidate, Trim
from .._model.derived import Derived
from .._model.gaussian import Gaussian
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.problem import Problem
from .._solver.sample import Sample
from .._solver.sparsity import lowest_searched_level
from .assembly import assemble
from .auto import RISES
from .filling import Filling
from .fitter import Fitted
from .fitting import fit_whole, rough_stopping
from .plan import first_pass, typical_weight, usual_factors

# Rounds end once the next is expected to move the holes by less than the first. A table with more
# rows than columns is known far better, and its last fit has the second over n instead.
_SETTLED, _TALL_SETTLED = 0.003, 0.02
_USUAL_RATE = 0.3  # of a move's length to the last one's, until two moves have shown it
# A large, wide table gets only as many as its share of holes needs: they are most of its time.
_FEWEST_ROUNDS, _MOST_ROUNDS, _ROUNDS_PER_SHARE, _CELLS_IN_ROUNDS = 3, 12, 25, 500_000
_LONGEST_MOVE = 1.6  # times a move's length; at 2, what had settled would swing without end
# A first guess looks back two groups or this many columns, which takes time linear in p.
_REACH_COLUMNS = 128
# Each of its fits ends after the larger of these. On a large smooth group one could take minutes.
_GUESS_OPERATIONS, _GUESS_OPERATIONS_PER_COLUMN = 1e10, 1.5e6
# A guess has these shares of the usual factors and penalties. More factors would learn the holes'
# first values by heart, and higher penalties would miss the links that those values weaken.
_GUESSED_FACTORS, _GUESSED_PENALTY = 0.25, 0.7
# In a wider group, a guess keeps λ2 above the correlations that noise alone produces. Below those,
# it would take ten times as long.
_WIDEST_GUESSED_DENSELY = 750


def first_guess(whole: Problem, n_factors: int | None, flatten: bool, floor: float) -> Candidate:
    """Return the candidate that fills the holes before any search, with λ2 of at least `floor`.

    If `n_factors` is None, a table with more columns than rows gets some.
    """
    if n_factors is None:
        n_factors = usual_factors(whole) * (len(whole.design.scale) > whole.design.n_samples)
    trim = Trim(math.ceil(_GUESSED_FACTORS * n_factors), flatten) if n_factors else Trim()
    if (widest := int(whole.layout.sizes.max())) > _WIDEST_GUESSED_DENSELY:
        floor = max(floor, lowest_searched_level(widest, whole.design.rank) / typical_weight(whole))
    first = Candidate((first_pass(whole, floor / _GUESSED_PENALTY),), trim).scaled(_GUESSED_PENALTY)
    return first.then(first.scaled(RISES["pooled"]).last._replace(reweighting="pooled"))


def guess_model(
    problem: Problem, sample: Sample, guess: Candidate, n_jobs: int | None
) -> Gaussian | None:
    """Return a model that is good enough to fill holes from, or None if there is no solution."""
    if (layout := problem.layout).bandwidth is None:
        reach = max(2, math.ceil(_REACH_COLUMNS / layout.sizes.mean()))
        problem = replace(problem, layout=replace(layout, bandwidth=reach))
    budget = max(_GUESS_OPERATIONS, _GUESS_OPERATIONS_PER_COLUMN * len(layout.columns))
    rounds, model = _Rounds(Filling(sample, problem), guess, n_jobs, budget, is_guess=True), None
    while found := rounds.fit_roughly():
        model = found
        if rounds.n_left == 0 or rounds.redraw(model):
            break
    return model


def fit_in_rounds(
    filling: Filling, candidate: Candidate, n_jobs: int | None, budget: float = math.inf
) -> Fitted:
    """Fit a candidate in rounds, and at last at the user's `tol`. The filling is left as fitted."""
    rounds = _Rounds(filling, candidate, n_jobs, budget, is_guess=False)
    while rounds.n_left and (model := rounds.fit_roughly()):
        if rounds.redraw(model):
            break
    return fit_whole(rounds.filled_problem(), rounds.candidate, n_jobs, budget)


def refit(
    problem: Problem,
    sample: Sample,
    candidate: Candidate,
    derived: Sequence[Derived],
    n_jobs: int | None,
) -> Fitted:
    """Fit a chosen candidate to some rows with no search, in rounds unless they suit the solver."""
    problem = problem.unlinking([column.place for column in derived])
    if not sample.has_holes or problem.incomplete is not None:
        return fit_whole(problem, candidate, n_jobs)
    guess = first_guess(problem, *candidate.trim, min(step.lambda2 for step in candidate.passes))
    filling = Filling(sample, problem, derived)
    if model := guess_model(problem, sample, guess, n_jobs):
        filling.redraw(model)
    return fit_in_rounds(filling, candidate, n_jobs)


class _Rounds:
    """Calls of `fit_roughly` and `redraw` alternate, for as long as `n_left` fits are allowed.

    A shared model, or a table with more rows than columns, takes all the candidate's passes in each
    round. Any other does so once, and then keeps the last pass and its weights. A guess learns
    those anew from each fit, which finds the links that the holes hid.
    """

    def __init__(
        self,
        filling: Filling,
        candidate: Candidate,
        n_jobs: int | None,
        budget: float,
        is_guess: bool,
    ) -> None:
        self._filling, self._problem, self.candidate = filling, filling.problem, candidate
        n, p = filling.problem.design.n_samples, len(filling.sample.order)
        self._n_jobs, self._budget, self._is_tall = n_jobs, budget, n >= p
        self._relearned = candidate.last.reweighting if is_guess else None
        self._settled = _TALL_SETTLED / n if self._is_tall and not is_guess else _SETTLED
        wanted = max(_ROUNDS_PER_SHARE * filling.sample.missing_share, _CELLS_IN_ROUNDS / (n * p))
        self.n_left = int(
            np.clip(np.inf if self._is_tall else wanted, _FEWEST_ROUNDS, _MOST_ROUNDS)
        )
        self._last_move = 0.0

    def filled_problem(self) -> Problem:
        with limit_blas(count_threads(self._n_jobs)):
            return replace(self._problem, design=self._filling.design(), gram=None)

    def fit_roughly(self) -> Gaussian | None:
        """Return the model of the table as it is now filled, or None if there is no solution."""
        last, problem = self.candidate.last, self.filled_problem()
        problem = replace(problem, stopping=rough_stopping(problem, last))
        if (fitted := fit_whole(problem, self.candidate, self._n_jobs, self._budget)).failure:
            return None
        fit, problem = fitted.whole, fitted.problem
        self.n_left -= 1
        if not (self._is_tall or self.candidate.is_shared):
            problem = problem.reweighted(self._relearned, [fit]) if self._relearned else problem
            self._problem = replace(self._problem, learned=problem.learned)
            self.candidate = self.candidate._replace(passes=(last._replace(reweighting=None),))
        return assemble(fitted)

    def redraw(self, model: Gaussian) -> bool:
        """Draw the holes again from the last model, and return whether they have settled."""
        with limit_blas(count_threads(self._n_jobs)):
            move, rate = self._filling.redraw(model), _USUAL_RATE
        # A fit partly remembers the holes as they were, so they move in a geometric series.
        if self._last_move and (rate := min(math.sqrt(move / self._last_move), 1)) < 1:
            self._filling.lengthen_move(min(1 / (1 - rate), _LONGEST_MOVE))
        self._last_move = move
        return move * rate**2 < self._settled
