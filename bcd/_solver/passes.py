"""The fits that lead to a model: each after the first has weights learned from the one before."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .penalties import PENALTIES
from .problem import Problem, Stopping
from .solution import Fit, Solution, join
from .trimming import Trim, Trimmed, decompose, trim_design
from .workers import Request, solve, start_workers

# A held-out score, or a weight, settles long before the optimality conditions do.
_LOOSEST_TOL, _TOL_PER_LAMBDA1 = 0.02, 0.1
_ROUGH_EM_TOL, _ROUGH_EM_ITERATIONS = 0.015, 1
# Pooled weights are means over many pairs, so a sample of this many columns is enough for them.
_POOLED_COLUMNS, _POOLED_WIDEST = 2048, 1024


class Pass(NamedTuple):
    penalty: str
    reweighting: str | None
    lambda1: float
    lambda2: float


class Recipe(NamedTuple):
    """All the choices behind a sparse fit: how the table is trimmed, and the passes on it."""

    passes: tuple[Pass, ...]
    trim: Trim = Trim()

    @property
    def last(self) -> Pass:
        return self.passes[-1]

    @property
    def earlier(self) -> "Recipe":
        """The recipe of the fit from which the last pass has its weights."""
        return self._replace(passes=self.passes[:-1])

    @property
    def problem_key(self) -> Hashable:
        """It is the same for recipes that differ only in their last λ1 and λ2."""
        return self.earlier, self.last.penalty, self.last.reweighting

    def then(self, step: Pass) -> "Recipe":
        return self._replace(passes=(*self.passes, step))

    def scaled(self, ratio: float) -> "Recipe":
        """With every penalty this many times as high."""
        passes = (Pass(*own[:2], ratio * own.lambda1, ratio * own.lambda2) for own in self.passes)
        return self._replace(passes=tuple(passes))


Outcome = tuple[Fit, Problem, Trimmed | None]  # the last fit, its problem, and what was trimmed


def rough_stopping(problem: Problem, step: Pass) -> Stopping:
    stopping, penalty = problem.stopping, PENALTIES[step.penalty]
    if problem.incomplete is not None:
        max_iter = min(stopping.max_iter, _ROUGH_EM_ITERATIONS)
        return Stopping(max(stopping.tol, _ROUGH_EM_TOL), max_iter, certify=False)
    if not penalty.has_pilot:  # only then is λ1 free of units, like tol
        return stopping
    tol = penalty.strictness * min(_LOOSEST_TOL, _TOL_PER_LAMBDA1 * step.lambda1)
    return replace(stopping, tol=max(stopping.tol, tol))


def problem_of(step: Pass, problem: Problem, earlier: Sequence[Solution]) -> Problem:
    """`problem` is that of the pass before, if any, and `earlier` has the parts of its fit."""
    problem = replace(problem, penalty=PENALTIES[step.penalty])
    return problem if step.reweighting is None else problem.reweighted(step.reweighting, earlier)


def fit_recipe(problem: Problem, recipe: Recipe, n_jobs: int | None) -> Outcome:
    """The passes before the last are rough."""
    passes, trimmed, n_threads = recipe.passes, None, count_threads(n_jobs)
    if recipe.trim.n_factors:
        with limit_blas(n_threads):
            spectrum = decompose(problem.design.rows, recipe.trim.n_factors)
            trimmed = trim_design(problem.design, spectrum, recipe.trim)
        problem = replace(problem, design=trimmed.design)
    earlier: list[Solution] = []
    for step, following in pairwise(passes):
        problem = problem_of(step, problem, earlier)
        runs = [problem.layout.batches]
        if share_fitted(problem, following) < 1:
            runs = [[batch] for batch in problem.layout.sample(_POOLED_COLUMNS, _POOLED_WIDEST)]
        settings = step.lambda1, [step.lambda2], rough_stopping(problem, step)
        with start_workers([problem], n_jobs, [batch for run in runs for batch in run]) as workers:
            fits = [
                fit for (fit,) in workers.solve(Request(problem, run, *settings) for run in runs)
            ]
        earlier = [fit for fit in fits if isinstance(fit, Solution)]
        if len(earlier) < len(fits):
            return join(fits), problem, trimmed
    last = recipe.last
    problem = problem_of(last, problem, earlier)
    return solve(problem, last.lambda1, last.lambda2, n_jobs), problem, trimmed


def share_fitted(problem: Problem, following: Pass) -> float:
    """Of the table's columns, in the pass before this one."""
    if following.reweighting != "pooled":
        return 1
    return min(_POOLED_COLUMNS / len(problem.layout.columns), 1)
