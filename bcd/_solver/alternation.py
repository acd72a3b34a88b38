"""Alternation between A and Θ over a batch of groups, each of which stops on its own."""

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Indices
from .._kernels import glasso
from .coefficients import Coefficients
from .noise import Noise
from .problem import Stopping
from .threads import Team

# Steps need not be exact, as the other block is about to move; each cuts its violation this much.
_REDUCTION = 0.2
_LASSO_SWEEPS = 10
_ROW_SWEEPS = 20
_GLASSO_SWEEPS = 200
# The working sets are solved a little past `tol`, so that the check usually passes at once.
_MARGIN = 0.5


class Degenerate(Exception):
    """The noise precision of this row of the batch has run away."""

    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True)
class CoefPenalty:
    """Σ_k (rooted sqrt(Θ_kk) + linear[k]) * norms[k]: one of the two terms is zero."""

    rooted: float
    linear: Floats

    def thresholds(self, precision: Floats) -> Floats:
        return (self.rooted + self.linear / np.sqrt(precision.diagonal())) / 2


class Alternation:
    """Descends from the current state of `coefficients` and `noise`, and changes both.

    An iteration alternates on the working sets, then checks every entry. The check is the
    costly part, so iterations get longer as a fit proves slow. With `hold_noise`, Θ is fixed.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        noise: Noise,
        penalty: CoefPenalty,
        bounds: Indices,
        stopping: Stopping,
        team: Team,
        hold_noise: bool = False,
    ) -> None:
        self.coefficients, self.noise, self.penalty = coefficients, noise, penalty
        self.bounds, self.stopping, self.team, self.hold_noise = bounds, stopping, team, hold_noise
        n_groups = len(bounds) - 1
        self._firsts = bounds[:-1].astype(np.intp)
        self._coupled = n_groups < bounds[-1]
        self._target = _MARGIN * stopping.tol
        self.objective, self.violation = np.zeros((2, n_groups))
        self._streak = np.zeros(n_groups)  # steps since the group's momentum was last reset
        self._n_steps = self.n_iter = 0

    def run(self) -> None:
        pending = np.arange(len(self.objective), dtype=np.intc)
        self._noise_step(pending)
        self._include_noise_violation()
        while len(pending) and self.n_iter < self.stopping.max_iter:
            self.n_iter += 1
            moving = pending
            for _ in range(min(4 * self.n_iter, 32)):
                self._alternate(moving)
                moving = moving[self.violation[moving] > self._target]
                if len(moving) == 0:
                    break
            pending = self._check(pending)

    def _alternate(self, groups: Indices) -> None:
        self.coefficients.regressions.solve(
            self.noise.precision,
            self.penalty.thresholds(self.noise.precision),
            self.bounds,
            groups,
            _REDUCTION,
            self._target / 2,
            _LASSO_SWEEPS if self._coupled else _ROW_SWEEPS,
            # Over-relaxation slows an easy problem down and speeds a hard one up.
            1 + 0.6 * self._n_steps / (self._n_steps + 8),
            self.violation,
        )
        self.team.check()
        self._n_steps += 1
        if self._coupled:
            self._noise_step_with_momentum(groups)
        else:
            self._noise_step(groups)
        self._include_noise_violation()

    def _noise_step_with_momentum(self, groups: Indices) -> None:
        """Fit Θ to an extrapolated A, and take that back wherever the objective rose."""
        coefficients, before = self.coefficients, self.objective
        previous = coefficients.previous
        coefficients.previous = reached = coefficients.values.copy()
        self._streak += 1
        pushed = groups[self._streak[groups] > 2]
        if len(pushed) == 0:
            return self._noise_step(groups)
        noise = self.noise.snapshot()
        coefficients.regressions.extrapolate(previous, 1 - 2 / self._streak, self.bounds, pushed)
        self._noise_step(groups)

        # A NaN, where the push went so far as to leave no solution, fails this too.
        fell = self.objective - before <= 1e-13 * np.abs(before)
        overshot = pushed[~fell[pushed]]
        if len(overshot):
            is_overshot = np.zeros(len(before), dtype=bool)
            is_overshot[overshot] = True
            rows = is_overshot.repeat(np.diff(self.bounds))
            coefficients.values[rows] = reached[rows]
            coefficients.regressions.refresh(self.bounds, overshot)
            self.noise.restore(noise, rows)
            self._noise_step(overshot)
            self._streak[overshot] = 1

    def _noise_step(self, groups: Indices) -> None:
        if self.hold_noise:
            return
        noise, norms = self.noise, self.coefficients.norms()
        emp_cov = np.zeros_like(noise.precision) if noise.emp_cov is None else noise.emp_cov.copy()
        glasso.residual_covariance(
            self.coefficients.residuals, self.bounds, groups, emp_cov, self.team.stop
        )
        noise.improve(
            emp_cov,
            self.penalty.rooted * norms,
            self.bounds,
            groups,
            reduction=_REDUCTION,
            tol=self._target,
            max_sweeps=_GLASSO_SWEEPS,
        )
        terms = noise.objective + self.penalty.linear * norms
        self.objective = np.add.reduceat(terms, self._firsts)

    def _include_noise_violation(self) -> None:
        """Also raises if Θ has run away. Groups that were not stepped stay as they were."""
        if self.hold_noise:
            return
        noise = self.noise
        in_noise = np.maximum.reduceat(noise.violation, self._firsts)
        if math.isnan(in_noise.max()):
            raise Degenerate(int(np.isnan(noise.violation).argmax()))
        np.maximum(self.violation, in_noise, out=self.violation)

    def _check(self, groups: Indices) -> Indices:
        """Measure the violation over every entry; return the groups that are not done."""
        coefficients, theta = self.coefficients, self.noise.precision
        thresholds = self.penalty.thresholds(theta)
        complete = coefficients.renew(theta, thresholds, self.bounds, groups)
        coefficients.regressions.measure(theta, thresholds, self.bounds, groups, self.violation)
        self.team.check()
        self._include_noise_violation()

        # Where violators overflowed a working set, the figure so far is only a lower bound.
        last = self.n_iter == self.stopping.max_iter
        unsure = np.flatnonzero(complete == 0)
        owners = np.searchsorted(self.bounds, unsure, side="right") - 1
        for row, group in zip(unsure, owners, strict=True):
            if last or self.violation[group] <= self.stopping.tol:
                outside = coefficients.violation_at_zeros(theta, thresholds, int(row))
                self.violation[group] = max(self.violation[group], outside)
                self.team.check()
        return groups[~(self.violation[groups] <= self.stopping.tol)]
