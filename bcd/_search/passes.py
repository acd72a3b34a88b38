"""The fits that lead to a model: each after the first has weights learned from the one before."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from .._model.gaussian import Pass
from .._parallel.threads import count_threads, run_cancellable
from .._solver.em import expecting
from .._solver.penalties import PENALTIES
from .._solver.problem import Problem, Stopping
from .._solver.solution import Fit, NoSolution, Solution
from .._solver.workers import solve

# A held-out score, or a weight, settles long before the optimality conditions do.
_LOOSEST_TOL, _TOL_PER_LAMBDA1 = 0.02, 0.1
_ROUGH_EM_TOL, _ROUGH_EM_ITERATIONS = 0.015, 1


def rough_stopping(problem: Problem, lambda1: float) -> Stopping:
    stopping = problem.stopping
    if problem.incomplete is not None:
        max_iter = min(stopping.max_iter, _ROUGH_EM_ITERATIONS)
        return Stopping(max(stopping.tol, _ROUGH_EM_TOL), max_iter, certify=False)
    if not problem.penalty.has_pilot:  # only then is λ1 free of units, like tol
        return stopping
    tol = problem.penalty.strictness * min(_LOOSEST_TOL, _TOL_PER_LAMBDA1 * lambda1)
    return replace(stopping, tol=max(stopping.tol, tol))


def following(
    problem: Problem, penalty: str, reweighting: str | None, fit: Solution | None
) -> Problem:
    problem = replace(problem, penalty=PENALTIES[penalty])
    return problem if reweighting is None or fit is None else problem.reweighted(reweighting, fit)


def fit_passes(problem: Problem, passes: Sequence[Pass], n_jobs: int | None) -> tuple[Fit, Problem]:
    """The last fit, and its problem."""
    earlier = None
    for step in passes[:-1]:
        problem = following(problem, step.penalty, step.reweighting, earlier)
        rough = replace(problem, stopping=rough_stopping(problem, step.lambda1))
        if isinstance(fit := solve(rough, step.lambda1, step.lambda2, n_jobs), NoSolution):
            return fit, problem
        earlier = fit
        problem = run_cancellable(partial(expecting, problem, fit), count_threads(n_jobs))
    last = passes[-1]
    problem = following(problem, last.penalty, last.reweighting, earlier)
    return solve(problem, last.lambda1, last.lambda2, n_jobs), problem
