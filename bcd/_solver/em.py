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
from .layout import Batch
from .overlap import seen_patterns
from .problem import Problem, Stopping
from .sample import Sample
from .solution import Fit, NoSolution, Solution, join

MOST_COLUMNS = 2000  # the time of an EM step grows as the cube of the columns
_STEPS_PER_ITERATION = 5  # EM steps that count as one towards max_iter
_BYTES_PER_PAIR = 300  # EM's memory, for each entry of the covariance
# An M-step's tolerance is this ratio times the last change in the moments, up to the loosest.
_STEP_TOL_RATIO, _LOOSEST_STEP_TOL = 0.02, 3e-3
_STEPS_PER_CHECK = 12  # the violation is measured this often, even if the moments still move
_STEP_ITERATIONS = 20  # max_iter of one M-step
_CHANGE_PER_VIOLATION = 3  # the assumed ratio of a step's change in the moments to the violation
# A column or pair that is observed in a smaller share of the rows moves the moments so little that
# `tol` would be met far from the fixed point. The violation is then multiplied by this / its share.
_FULL_SHARE = 0.05
_PENALTY_PER_SHARE = 10  # a pair stays at zero if its penalty is above this times its share


def require_room_for_em(p: int) -> None:
    """Raise if p columns are too many for EM, whose every step factors a dense covariance."""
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
    """Fit the incomplete rows by EM at each λ2, in the units of the problem's design."""
    assert problem.incomplete is not None
    expectation = Expectation(problem.incomplete, problem.design, team)
    fits = []
    for lambda2 in lambda2s:
        lowest = min(lambda1, lambda2)
        multiplier = _violation_multiplier(problem.incomplete, lowest) if stopping.certify else 1
        em = _EMFit(problem, expectation, lambda1, lambda2, team)
        fit = em.run(replace(stopping, tol=stopping.tol / multiplier), warm)
        if isinstance(fit, Solution):
            fit = replace(fit, violation=fit.violation * multiplier)
        fits.append(fit)
    return fits


def _violation_multiplier(sample: Sample, penalty: float) -> float:
    """Return how much to inflate the violation for the most rarely observed column or pair."""
    rarest = sample.seen.min()
    if 2 * rarest - 1 < _FULL_SHARE:  # then some pair may be rarer still
        patterns = seen_patterns(sample)
        pair_shares = inner_products(patterns, patterns)
        rarest = pair_shares.min(initial=rarest, where=_PENALTY_PER_SHARE * pair_shares > penalty)
    return max(_FULL_SHARE / float(rarest), 1)


def expecting(problem: Problem, fit: Solution, team: Team) -> Problem:
    """Return the problem with a better first guess: the moments expected under this fit."""
    assert problem.incomplete is not None
    expectation = Expectation(problem.incomplete, problem.design, team)
    moments = expectation.moments(fit)
    design = None if moments is None else expectation.design(moments)
    return replace(problem, design=design or problem.design, gram=None)


class _EMFit:
    """EM at one λ1 and λ2. Moments and fits are kept in the units of the problem's design."""

    def __init__(
        self, problem: Problem, expectation: Expectation, lambda1: float, lambda2: float, team: Team
    ) -> None:
        self._problem, self._lambda1, self._lambda2, self._team = problem, lambda1, lambda2, team
        self._expectation = expectation

    def run(self, stopping: Stopping, warm: Solution | None) -> Fit:
        """Alternate M-steps and E-steps until the fit meets `tol`, diverges or reaches max_iter."""
        origin, accelerator = self._problem.design, Accelerator()
        current = np.vstack([np.zeros(len(origin.rows)), origin.rows @ origin.rows.T])
        design, change = origin, 1.0
        target_change = _CHANGE_PER_VIOLATION * stopping.tol
        moments = None if warm is None else self._expectation.moments(warm)
        if moments is not None and (guess := self._expectation.design(moments)):
            current, design = moments, guess
        for step in count(1):
            tol = min(_STEP_TOL_RATIO * change, _LOOSEST_STEP_TOL)
            tol = max(tol, _STEP_TOL_RATIO * stopping.tol)
            tol = tol if stopping.certify else stopping.tol / 2
            fit = self._maximise(design, warm, Stopping(tol, _STEP_ITERATIONS))
            if isinstance(fit, NoSolution):
                return fit
            warm, moments = fit, self._expectation.moments(fit)
            if moments is None:
                return NoSolution(int(fit.theta.diagonal().argmax()))
            change = _largest_change(moments - current, fit)
            n_iter = -(-step // _STEPS_PER_ITERATION)
            is_diverging = accelerator.is_coasting and self._expectation.is_inflated(moments)
            is_last = step == _STEPS_PER_ITERATION * stopping.max_iter or is_diverging
            if not stopping.certify and (change <= target_change or is_last):
                return replace(fit, violation=change / _CHANGE_PER_VIOLATION, n_iter=n_iter)
            if change <= target_change or is_last or step % _STEPS_PER_CHECK == 0:
                measured = self._certify(fit, moments, stopping.tol)
                if isinstance(measured, NoSolution):
                    return measured
                if measured.violation <= stopping.tol or is_last:
                    return replace(measured, n_iter=n_iter)
                target_change = change * min(0.7, stopping.tol / measured.violation)
            current, design = self._next_guess(accelerator, current, moments, design)
        raise AssertionError("the last step returns")

    def _next_guess(
        self, accelerator: Accelerator, current: Floats, moments: Floats, previous: Design
    ) -> tuple[Floats, Design]:
        """Return the next moments and their design, extrapolating less if they are indefinite."""
        leap = accelerator.extrapolate(current, moments) - moments
        for length in (1, 0.3, 0):
            if design := self._expectation.design(guess := moments + length * leap):
                return guess, design
        return current, previous

    def _maximise(self, design: Design, warm: Solution | None, stopping: Stopping) -> Fit:
        """Take an M-step: fit every batch to the covariance of `design`."""
        origin, problem = self._problem.design, replace(self._problem, design=design, gram=None)
        warm = warm and warm.converted(origin, design)

        def solve(batch: Batch) -> Fit:
            settings = self._lambda1, [self._lambda2], stopping
            start = warm.start_for(batch.first, batch.end) if warm else None
            return solve_batch(problem, batch, *settings, start, self._team)[0]

        fit = join([solve(batch) for batch in problem.layout.batches])
        return fit if isinstance(fit, NoSolution) else fit.converted(design, origin)

    def _certify(self, fit: Solution, moments: Floats, tol: float) -> Fit:
        """Return the fit, unmoved, with its violation against the moments that it expects."""
        design = self._expectation.design(moments)
        if design is None:
            return replace(fit, violation=np.inf)
        measured = self._maximise(design, fit, Stopping(tol / 2, 0))
        if isinstance(measured, NoSolution):
            return measured
        drift = np.abs(moments[0] - fit.shift) / moments[1:].diagonal() ** 0.5
        return replace(measured, shift=fit.shift, violation=max(measured.violation, drift.max()))


def _largest_change(change: Floats, fit: Solution) -> float:
    """Return the largest change in a mean, or in a scaled residual's covariance with a column."""
    noise = (change[1:] - fit.coef @ change[1:]) * np.sqrt(fit.theta.diagonal())[:, None]
    return float(max(np.abs(change[0]).max(), np.abs(noise).max()))
