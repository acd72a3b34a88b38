"""Fits to rows with missing cells, by EM on their expected mean and covariance."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from .._common.arrays import Floats
from .._common.memory import require_memory
from .._common.singles import inner_products
from .._parallel.threads import Team
from .acceleration import Accelerator
from .batch import solve_batch
from .design import Design
from .expectation import Expectation
from .overlap import seen_patterns
from .problem import Problem, Stopping
from .sample import Sample
from .solution import Fit, NoSolution, Solution, join

MOST_COLUMNS, _STEPS_PER_ITERATION = 2000, 5
_BYTES_PER_PAIR = 300
# An M-step is solved to this share of the last change, and no worse than this.
_STEP_SHARE, _ROUGHEST = 0.02, 3e-3
_STEPS_PER_CHECK = 12
_STEP_ITERATIONS = 20
_CHANGE_PER_VIOLATION = 3
# What is seen in a smaller share of the rows moves the moments so little that `tol` would be met
# far from the fixed point. Its violation is scaled up to this share.
_FULL_SHARE = 0.05
_PULL_PER_SHARE = 10  # a pair whose penalty is above its share times this stays at zero


def require_room_for_em(p: int) -> None:
    """Every step forms and factors a dense covariance."""
    if p > MOST_COLUMNS:
        raise ValueError(
            f"X has missing cells and {p:,} columns, and EM takes at most {MOST_COLUMNS:,}: its "
            "time grows as their cube. BlockCholeskyAuto (--select predict) takes any number."
        )
    require_memory(
        _BYTES_PER_PAIR * p**2, f"EM at p = {p:,}", "Use BlockCholeskyAuto (--select predict)."
    )


def solve_by_em(
    problem: Problem,
    lambda1: float,
    lambda2s: Sequence[float],
    stopping: Stopping,
    warm: Solution | None,
    team: Team,
) -> list[Fit]:
    """Each fit is in the units of the problem's design."""
    assert problem.incomplete is not None
    expectation, fits = Expectation(problem.incomplete, problem.design, team), []
    for lambda2 in lambda2s:
        lowest = min(lambda1, lambda2)
        strictness = _strictness(problem.incomplete, lowest) if stopping.certify else 1
        iteration = _Iteration(problem, expectation, lambda1, lambda2, team)
        fit = iteration.run(replace(stopping, tol=stopping.tol / strictness), warm)
        if isinstance(fit, Solution):
            fit = replace(fit, violation=fit.violation * strictness)
        fits.append(fit)
    return fits


def _strictness(sample: Sample, penalty: float) -> float:
    least = sample.seen.min()
    if 2 * least - 1 < _FULL_SHARE:  # then some pair may be rarer still
        pairs = inner_products(patterns := seen_patterns(sample), patterns)
        least = pairs.min(initial=least, where=_PULL_PER_SHARE * pairs > penalty)
    return max(_FULL_SHARE / float(least), 1)


def expecting(problem: Problem, fit: Solution, team: Team) -> Problem:
    """The problem with a better guess: the expected covariance under this fit."""
    assert problem.incomplete is not None
    expectation = Expectation(problem.incomplete, problem.design, team)
    moments = expectation.moments(fit)
    design = None if moments is None else expectation.design(moments)
    return replace(problem, design=design or problem.design, gram=None)


class _Iteration:
    def __init__(
        self, problem: Problem, expectation: Expectation, lambda1: float, lambda2: float, team: Team
    ) -> None:
        self._problem, self._lambda1, self._lambda2, self._team = problem, lambda1, lambda2, team
        self._expectation = expectation

    def run(self, stopping: Stopping, warm: Solution | None) -> Fit:
        origin, accelerator = self._problem.design, Accelerator()
        used = np.vstack([np.zeros(len(origin.rows)), origin.rows @ origin.rows.T])
        design, change, settled = origin, 1.0, _CHANGE_PER_VIOLATION * stopping.tol
        moments = None if warm is None else self._expectation.moments(warm)
        if moments is not None and (guess := self._expectation.design(moments)):
            used, design = moments, guess
        for step in count(1):
            tol = max(min(_STEP_SHARE * change, _ROUGHEST), _STEP_SHARE * stopping.tol)
            tol = tol if stopping.certify else stopping.tol / 2
            fit = self._maximise(design, warm, Stopping(tol, _STEP_ITERATIONS))
            if isinstance(fit, NoSolution):
                return fit
            warm, moments = fit, self._expectation.moments(fit)
            if moments is None:
                return NoSolution(int(fit.theta.diagonal().argmax()))
            change, n_iter = _largest_change(moments - used, fit), -(-step // _STEPS_PER_ITERATION)
            running_away = accelerator.is_coasting and self._expectation.is_inflated(moments)
            last = step == _STEPS_PER_ITERATION * stopping.max_iter or running_away
            if not stopping.certify and (change <= settled or last):
                return replace(fit, violation=change / _CHANGE_PER_VIOLATION, n_iter=n_iter)
            if change <= settled or last or step % _STEPS_PER_CHECK == 0:
                measured = self._certify(fit, moments, stopping.tol)
                if isinstance(measured, NoSolution):
                    return measured
                if measured.violation <= stopping.tol or last:
                    return replace(measured, n_iter=n_iter)
                settled = change * min(0.7, stopping.tol / measured.violation)
            used, design = self._next_guess(accelerator, used, moments, design)
        raise AssertionError("the last step returns")

    def _next_guess(
        self, accelerator: Accelerator, used: Floats, moments: Floats, last: Design
    ) -> tuple[Floats, Design]:
        leap = accelerator.extrapolate(used, moments) - moments
        for share in (1, 0.3, 0):
            if design := self._expectation.design(guess := moments + share * leap):
                return guess, design
        return used, last

    def _maximise(self, design: Design, warm: Solution | None, stopping: Stopping) -> Fit:
        origin, problem = self._problem.design, replace(self._problem, design=design, gram=None)
        warm = warm and warm.converted(origin, design)
        settings = self._lambda1, [self._lambda2], stopping, self._team, warm
        fit = join([solve_batch(problem, batch, *settings)[0] for batch in problem.layout.batches])
        return fit if isinstance(fit, NoSolution) else fit.converted(design, origin)

    def _certify(self, fit: Solution, moments: Floats, tol: float) -> Fit:
        """Measure the fit, as it stands, against the moments that it expects."""
        design = self._expectation.design(moments)
        if design is None:
            return replace(fit, violation=np.inf)
        measured = self._maximise(design, fit, Stopping(tol / 2, 0))
        if isinstance(measured, NoSolution):
            return measured
        drift = np.abs(moments[0] - fit.shift) / moments[1:].diagonal() ** 0.5
        return replace(measured, shift=fit.shift, violation=max(measured.violation, drift.max()))


def _largest_change(change: Floats, fit: Solution) -> float:
    """In the mean, and in the covariance of each column's noise with every column."""
    noise = (change[1:] - fit.coef @ change[1:]) * np.sqrt(fit.theta.diagonal())[:, None]
    return float(max(np.abs(change[0]).max(), np.abs(noise).max()))
