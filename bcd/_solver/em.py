"""Fits to rows with missing cells, by EM on their expected mean and covariance."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from .._common.arrays import Floats
from .._common.memory import require_memory
from .._kernels import solver
from .._parallel.threads import Team
from .acceleration import Accelerator
from .batch import solve_batch
from .design import Covariance, Design, design_from_covariance
from .problem import Problem, Stopping
from .sample import Sample
from .solution import Fit, NoSolution, Solution, join

MOST_COLUMNS, STEPS_PER_ITERATION = 2000, 5
_BYTES_PER_PAIR = 300
# An M-step is solved to this share of the last change, and no worse than this.
_STEP_SHARE, _ROUGHEST = 0.02, 3e-3
_STEPS_PER_CHECK, _MOST_INFLATION = 12, 2.5
_STEP_ITERATIONS = 20
_CHANGE_PER_VIOLATION = 3
_SLACK = 1e-13


def require_room_for_em(p: int) -> None:
    """Every step forms and factors a dense covariance."""
    if p > MOST_COLUMNS:
        raise ValueError(
            f"X has missing cells and {p:,} columns, and EM takes at most {MOST_COLUMNS:,}: its "
            "time grows as their cube. Drop some columns, or fill the cells first."
        )
    require_memory(_BYTES_PER_PAIR * p**2, f"EM at p = {p:,}", "Drop some columns.")


class Expectation:
    """The E-step. Moments are the mean stacked on the covariance, in the units of `origin`."""

    def __init__(self, sample: Sample, origin: Design, team: Team) -> None:
        self._origin, self._team = origin, team
        sample = sample.take(sample.counted)
        values = (sample.ordered - origin.location) / origin.scale
        missing = np.isnan(values)
        by_pattern = np.lexsort(np.packbits(missing, axis=1).T)
        self._values = np.ascontiguousarray(values[by_pattern])
        self._missing, self._shares = np.isnan(self._values), sample.shares[by_pattern]

    def moments(self, fit: Solution) -> Floats | None:
        """None if the fit is singular to rounding."""
        centred = np.where(self._missing, 0, self._values - fit.shift)
        spread, holes = np.zeros((centred.shape[1],) * 2), self._missing.view(np.uint8)
        precision = np.ascontiguousarray(fit.dense_precision())
        if not solver.expect_holes(
            precision, holes, self._shares, centred, spread, self._team.stop
        ):
            return None
        mean = self._origin.centred * (self._shares @ centred)
        centred = (centred - mean) * np.sqrt(self._shares)[:, None]
        return np.vstack([mean + fit.shift, centred.T @ centred + spread])

    def is_inflated(self, moments: Floats) -> bool:
        """Whether some column's expected spread is far beyond that of its observed cells.

        There may be no fixed point: a shrunken coefficient widens the values filled in for its
        predictor, which raises the penalty on that coefficient.
        """
        seen = self._shares @ ~self._missing
        values = np.where(self._missing, 0, self._values)
        variances = (
            self._shares @ values**2 / seen
            - self._origin.centred * (self._shares @ values / seen) ** 2
        )
        return bool(np.any(moments[1:].diagonal() > _MOST_INFLATION**2 * variances))

    def design(self, moments: Floats) -> Design | None:
        """None if the covariance is not semidefinite, as an extrapolation may leave it."""
        origin, variances = self._origin, moments[1:].diagonal()
        if not variances.min() > 0:
            return None
        scale, slack = np.sqrt(variances), _SLACK * len(variances)
        correlation = moments[1:] / np.outer(scale, scale)
        if not solver.factor_in_place(correlation + slack * np.eye(len(scale)), self._team.stop):
            return None
        covariance = Covariance(correlation, origin.scale * scale, slack)
        settings = np.arange(len(scale)), origin.n_samples, origin.centred, self._team
        design = design_from_covariance(covariance, *settings)
        return replace(design, location=origin.location + origin.scale * moments[0])


def solve_by_em(
    problem: Problem,
    lambda1: float,
    lambda2s: Sequence[float],
    stopping: Stopping,
    warm: Solution | None,
    team: Team,
) -> list[Fit]:
    """Each fit is in the units of the problem's design."""
    return [_Iteration(problem, lambda1, lambda2, team).run(stopping, warm) for lambda2 in lambda2s]


def expecting(problem: Problem, fit: Solution, team: Team) -> Problem:
    """The problem with a better guess: the expected covariance under this fit."""
    if problem.incomplete is None:
        return problem
    expectation = Expectation(problem.incomplete, problem.design, team)
    moments = expectation.moments(fit)
    design = None if moments is None else expectation.design(moments)
    return replace(problem, design=design or problem.design, gram=None)


class _Iteration:
    def __init__(self, problem: Problem, lambda1: float, lambda2: float, team: Team) -> None:
        assert problem.incomplete is not None
        self._problem, self._lambda1, self._lambda2, self._team = problem, lambda1, lambda2, team
        self._expectation = Expectation(problem.incomplete, problem.design, team)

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
            change, n_iter = _largest_change(moments - used, fit), -(-step // STEPS_PER_ITERATION)
            running_away = accelerator.is_coasting and self._expectation.is_inflated(moments)
            last = step == STEPS_PER_ITERATION * stopping.max_iter or running_away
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
