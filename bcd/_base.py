"""What the three estimators share: their settings, and the way from data to a model."""

import os
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from ._arrays import Floats, Ints
from ._errors import warn
from ._factors import Factors
from ._fitted import FittedMixin
from ._groups import Grouping, GroupsArgument, resolve_groups
from ._model import Certificate, Model
from ._search.criteria import log_det_of_units
from ._solver.batch import Solution
from ._solver.design import Design, design_from_covariance, design_from_data
from ._solver.problem import Problem, Stopping
from ._solver.threads import limit_blas, run_cancellable
from ._solver.workers import Fit, count_threads, start_workers
from ._storage import write_model
from ._validation import (
    check_choice,
    check_covariance,
    check_integer,
    check_n_jobs,
    check_number,
    check_scales,
    check_table,
    check_weights,
    warn_if_covariance,
)


class BaseBlockCholesky(FittedMixin):
    groups: GroupsArgument
    penalty: str
    bandwidth: int | None
    weights: ArrayLike | None
    assume_centered: bool
    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: bool

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted estimator to one `.npz` file, which `bcd.load` opens."""
        model = self._model
        write_model(path, type(self).__name__, self._saved_params(), model)

    def _saved_params(self) -> dict[str, Any]:
        params: dict[str, Any] = self.get_params(deep=False)
        return params

    def _check_params(self) -> None:
        check_choice(self.penalty, "penalty", ("scaled", "plain"))
        if self.bandwidth is not None:
            check_integer(self.bandwidth, "bandwidth", 0)
        check_choice(self.assume_centered, "assume_centered", (False, True))
        check_number(self.tol, "tol", positive=True)
        check_integer(self.max_iter, "max_iter", 1)
        check_n_jobs(self.n_jobs)

    def _prepare(self, X: ArrayLike) -> tuple[Floats, Problem, Grouping]:
        self._check_params()
        table = check_table(X, min_rows=2)
        warn_if_covariance(table.values)
        grouping = resolve_groups(self.groups, table.values.shape[1], table.labels)
        design = self._design(table.values, grouping.order)
        check_scales(design.scale, grouping.order, table.labels)
        return table.values, self._whole_problem(design, grouping), grouping

    def _design(self, X: Floats, order: Ints) -> Design:
        with limit_blas(count_threads(self.n_jobs)):
            return design_from_data(X, order, not self.assume_centered, self.bandwidth is not None)

    def _whole_problem(self, design: Design, grouping: Grouping) -> Problem:
        weights = None
        if self.weights is not None:
            weights = check_weights(self.weights, "weights", len(grouping.order), grouping.labels)
            weights = weights[np.ix_(grouping.order, grouping.order)]
        return self._problem(design, grouping.sizes, weights)

    def _problem(self, design: Design, sizes: Ints, weights: Floats | None) -> Problem:
        return Problem(
            design,
            sizes,
            scaled=self.penalty == "scaled",
            bandwidth=self.bandwidth,
            weights=weights,
            stopping=Stopping(float(self.tol), int(self.max_iter)),
        )

    def _solve(self, problem: Problem, lambda1: float, lambda2: float, verbose: bool) -> Fit:
        with start_workers([problem], self.n_jobs, verbose) as workers:
            return workers.solve_one(lambda1, lambda2)

    def _adopt(
        self,
        fit: Solution,
        problem: Problem,
        grouping: Grouping,
        penalties: tuple[float, float],
        search_results: pd.DataFrame | None = None,
    ) -> Self:
        """Put the solution into the data's units, and become fitted."""
        design, tol = problem.design, problem.stopping.tol
        converged = fit.violation <= tol
        if not converged:
            warn(
                f"The fit did not converge in {self.max_iter} iterations: the optimality "
                f"conditions are violated by {fit.violation:.2g}, and tol is {tol:g}. The "
                "estimate is still positive definite. Raise max_iter or the penalties.",
                ConvergenceWarning,
            )
        coef = _rescaled(fit.coef, design.scale, 1 / design.scale)
        theta = _rescaled(fit.theta, 1 / design.scale, 1 / design.scale)
        objective = fit.objective + log_det_of_units(design)
        self._fitted = Model(
            Factors(design.location, coef, theta, grouping.bounds),
            grouping,
            Certificate(*penalties, objective, fit.violation, converged, fit.n_iter),
            fit.noise_scale * design.scale if problem.scaled else None,
            search_results,
        )
        return self


class FitsCovariance(BaseBlockCholesky):
    """An estimator that needs nothing of the data but its covariance."""

    def _fit(self, problem: Problem, grouping: Grouping) -> Self:
        raise NotImplementedError

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Fit to a table with one observation a row. `y` is ignored."""
        _, problem, grouping = self._prepare(X)
        return self._fit(problem, grouping)

    def fit_covariance(self, S: ArrayLike, n_samples: int) -> Self:
        """Fit to the covariance, with divisor n, of `n_samples` rows. The mean is taken as 0."""
        self._check_params()
        n_samples, n_threads = check_integer(n_samples, "n_samples", 2), count_threads(self.n_jobs)
        checked, labels = check_covariance(S, "S", n_threads)
        grouping = resolve_groups(self.groups, len(checked.scale), labels)
        factor = partial(
            design_from_covariance, checked, grouping.order, n_samples, not self.assume_centered
        )
        design = run_cancellable(factor, n_threads)
        return self._fit(self._whole_problem(design, grouping), grouping)


def _rescaled(matrix: csr_array, left: Floats, right: Floats) -> csr_array:
    factors = np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
    result = csr_array((matrix.data * factors, matrix.indices, matrix.indptr), shape=matrix.shape)
    return result.sorted_indices()
