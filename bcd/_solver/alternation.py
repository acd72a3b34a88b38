"""Alternation between A and Θ over a batch of groups, each of which stops on its own."""

import math

import numpy as np

from .._common.arrays import Indices
from .._parallel.threads import Team
from .glasso import Glasso
from .lasso import Lasso
from .penalties import CoefPenalty
from .problem import Stopping

# Steps need not be exact, as the other block is about to move; each cuts its violation this much.
_REDUCTION = 0.2
_LASSO_SWEEPS = 10
_ROW_SWEEPS = 20
_GLASSO_SWEEPS = 200
# The working sets are solved a little past `tol`, so that the check usually passes at once.
_MARGIN = 0.5
# Iteration t takes up to t times the first of these alternations, and never more than the second.
_STEPS_GROWTH, _MOST_STEPS = 4, 32
# Over-relaxation slows an easy problem down and speeds a hard one up, so it comes in gradually.
_MOST_OVERSHOOT, _STEPS_TO_HALF_OVERSHOOT = 0.6, 8
_STEPS_BEFORE_MOMENTUM = 2
_OBJECTIVE_ROUNDING = 1e-13


class Degenerate(Exception):
    """The noise precision of this row of the batch has run away."""

    def __init__(self, row: int) -> None:
        self.row = row


class Alternation:
    """Descends from the current state of `lasso` and `glasso`, and changes both.

    An iteration alternates on the working sets, then checks every entry. The check is the
    costly part, so iterations get longer as a fit proves slow. With `hold_theta`, Θ is fixed.
    """

    def __init__(
        self,
        lasso: Lasso,
        glasso: Glasso,
        penalty: CoefPenalty,
        bounds: Indices,
        stopping: Stopping,
        team: Team,
        hold_theta: bool = False,
    ) -> None:
        self.lasso, self.glasso, self.penalty = lasso, glasso, penalty
        self.bounds, self.stopping, self.team, self.hold_theta = bounds, stopping, team, hold_theta
        n_groups = len(bounds) - 1
        self._firsts = bounds[:-1].astype(np.intp)
        self._coupled = n_groups < bounds[-1]
        self._target = _MARGIN * stopping.tol
        self.objective, self.violation = np.zeros((2, n_groups))
        self._streak = np.zeros(n_groups)  # steps since the group's momentum was last reset
        self._n_steps = self.n_iter = 0

    def run(self) -> None:
        pending = np.arange(len(self.objective), dtype=np.intc)
        self._theta_step(pending)
        self._include_theta_violation()
        while len(pending) and self.n_iter < self.stopping.max_iter:
            self.n_iter += 1
            moving = pending
            for _ in range(min(_STEPS_GROWTH * self.n_iter, _MOST_STEPS)):
                self._alternate(moving)
                moving = moving[self.violation[moving] > self._target]
                if len(moving) == 0:
                    break
            pending = self._check(pending)

    def _alternate(self, groups: Indices) -> None:
        self.lasso.regressions.solve(
            self.glasso.theta,
            self.penalty.threshold(self.glasso.theta),
            self.bounds,
            groups,
            _REDUCTION,
            self._target / 2,
            _LASSO_SWEEPS if self._coupled else _ROW_SWEEPS,
            1 + _MOST_OVERSHOOT * self._n_steps / (self._n_steps + _STEPS_TO_HALF_OVERSHOOT),
            self.violation,
        )
        self.team.check()
        self._n_steps += 1
        if self._coupled:
            self._theta_step_with_momentum(groups)
        else:
            self._theta_step(groups)
        self._include_theta_violation()

    def _theta_step_with_momentum(self, groups: Indices) -> None:
        """Fit Θ to an extrapolated A, and take that back wherever the objective rose."""
        lasso, before = self.lasso, self.objective
        previous = lasso.previous
        lasso.previous = reached = lasso.coef.copy()
        self._streak += 1
        pushed = groups[self._streak[groups] > _STEPS_BEFORE_MOMENTUM]
        if len(pushed) == 0:
            return self._theta_step(groups)
        snapshot = self.glasso.snapshot()
        lasso.regressions.extrapolate(
            previous, 1 - _STEPS_BEFORE_MOMENTUM / self._streak, self.bounds, pushed
        )
        self._theta_step(groups)

        # A NaN, where the push went so far as to leave no solution, fails this too.
        fell = self.objective - before <= _OBJECTIVE_ROUNDING * np.abs(before)
        overshot = pushed[~fell[pushed]]
        if len(overshot):
            is_overshot = np.zeros(len(before), dtype=bool)
            is_overshot[overshot] = True
            rows = is_overshot.repeat(np.diff(self.bounds))
            lasso.coef[rows] = reached[rows]
            lasso.regressions.refresh(self.bounds, overshot)
            self.glasso.restore(snapshot, rows)
            self._theta_step(overshot)
            self._streak[overshot] = 1

    def _theta_step(self, groups: Indices) -> None:
        if self.hold_theta:
            return
        glasso, norms = self.glasso, self.lasso.norms()
        glasso.improve(
            glasso.covariance_of(self.lasso.residuals, self.bounds, groups),
            self.penalty.rooted * norms,
            self.bounds,
            groups,
            reduction=_REDUCTION,
            tol=self._target,
            max_sweeps=_GLASSO_SWEEPS,
        )
        terms = glasso.objective + self.penalty.linear * norms
        self.objective = np.add.reduceat(terms, self._firsts)

    def _include_theta_violation(self) -> None:
        """Also raises if Θ has run away. Groups that were not stepped stay as they were."""
        if self.hold_theta:
            return
        glasso = self.glasso
        in_theta = np.maximum.reduceat(glasso.violation, self._firsts)
        if math.isnan(in_theta.max()):
            raise Degenerate(int(np.isnan(glasso.violation).argmax()))
        np.maximum(self.violation, in_theta, out=self.violation)

    def _check(self, groups: Indices) -> Indices:
        """Measure the violation over every entry; return the groups that are not done."""
        lasso, theta = self.lasso, self.glasso.theta
        threshold = self.penalty.threshold(theta)
        complete = lasso.renew(theta, threshold, self.bounds, groups)
        lasso.regressions.measure(theta, threshold, self.bounds, groups, self.violation)
        self.team.check()
        self._include_theta_violation()

        # Where violators overflowed a working set, the figure so far is only a lower bound.
        last = self.n_iter == self.stopping.max_iter
        unsure = np.flatnonzero(complete == 0)
        owners = np.searchsorted(self.bounds, unsure, side="right") - 1
        for row, group in zip(unsure, owners, strict=True):
            if last or self.violation[group] <= self.stopping.tol:
                outside = lasso.violation_at_zeros(theta, threshold, int(row))
                self.violation[group] = max(self.violation[group], outside)
                self.team.check()
        return groups[~(self.violation[groups] <= self.stopping.tol)]
