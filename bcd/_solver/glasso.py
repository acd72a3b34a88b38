"""The block-diagonal Θ of one batch, and the graphical lasso that improves it."""

import numpy as np

from .._common.arrays import Floats, Indices, Mask
from .._kernels import glasso
from .._parallel.threads import Team

SHARED_SIZE = 256  # below this, starting threads costs more than a component


class Glasso:
    """Θ with its exact inverse. It starts diagonal, and stays positive definite.

    `objective` and `violation` have an entry for each row, as `glasso.solve_components` says.
    """

    def __init__(self, variances: Floats, penalty: Floats, team: Team) -> None:
        self._penalty, self._team = penalty, team
        self.theta, self.covariance = np.diag(1 / variances), np.diag(variances)
        self.log_pivots = -np.log(variances)
        self.objective, self.violation = np.zeros((2, len(variances)))
        self.emp_cov: Floats | None = None

    def covariance_of(self, residuals: Floats, bounds: Indices, groups: Indices) -> Floats:
        """A new `emp_cov`, in which the listed groups have that of these residuals."""
        emp_cov = np.zeros_like(self.theta) if self.emp_cov is None else self.emp_cov.copy()
        glasso.residual_covariance(residuals, bounds, groups, emp_cov, self._team.stop)
        return emp_cov

    def improve(
        self,
        emp_cov: Floats,
        root: Floats,
        bounds: Indices,
        groups: Indices,
        *,
        reduction: float,
        tol: float,
        max_sweeps: int,
    ) -> None:
        """Fit the listed groups to `emp_cov`, which the caller must not change afterwards."""
        members, spans = glasso.find_components(emp_cov, self._penalty, self.theta, bounds, groups)

        def solve(share: Indices) -> None:
            glasso.solve_components(
                emp_cov,
                self._penalty,
                root,
                emp_cov if self.emp_cov is None else self.emp_cov,
                self.theta,
                self.covariance,
                self.log_pivots,
                members,
                share,
                reduction,
                tol,
                max_sweeps,
                self.objective,
                self.violation,
                self._team.stop,
            )

        if self._team.size == 1 or len(emp_cov) < SHARED_SIZE:
            solve(spans)
        else:
            spans = spans[np.argsort(spans[:, 0] - spans[:, 1], kind="stable")]
            # A component that outweighs all the others is better served by threaded BLAS.
            costs = np.diff(spans).ravel().astype(float) ** 3
            if 2 * costs[0] > costs.sum():
                solve(spans)
            else:
                self._team.run(solve, [spans[i :: self._team.size] for i in range(self._team.size)])
        self._team.check()
        self.emp_cov = emp_cov

    def snapshot(self) -> tuple[Floats, ...]:
        assert self.emp_cov is not None
        return self.theta.copy(), self.covariance.copy(), self.log_pivots.copy(), self.emp_cov

    def restore(self, snapshot: tuple[Floats, ...], rows: Mask) -> None:
        assert self.emp_cov is not None
        state = self.theta, self.covariance, self.log_pivots, self.emp_cov
        for current, saved in zip(state, snapshot, strict=True):
            current[rows] = saved[rows]
