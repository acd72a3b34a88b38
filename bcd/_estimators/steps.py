"""The steps that every `fit` is made of: pose the problem, solve it, and build the model."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Floats
from .._common.errors import warn
from .._inputs.arguments import check_choice, check_integer, check_n_jobs, check_number
from .._inputs.groups import Grouping, resolve_groups
from .._inputs.matrices import check_covariance, check_weights
from .._inputs.tables import check_scales, check_table, warn_if_covariance
from .._model.factors import Factors
from .._model.gaussian import Certificate, Model
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads, run_cancellable
from .._search.criteria import log_det_of_units
from .._solver.design import Design, design_from_covariance, design_from_data
from .._solver.penalties import PENALTIES
from .._solver.problem import Problem, Stopping
from .._solver.solution import Solution

# An estimator's `get_params()`; the steps read those parameters that all estimators have.
Params = dict[str, Any]


@dataclass(frozen=True)
class Posed:
    """The solver's problem, and the way back from it to the user's columns."""

    problem: Problem
    grouping: Grouping


def pose_table(X: ArrayLike, params: Params) -> tuple[Posed, Floats]:
    """The problem, and the checked values of X."""
    _check_params(params)
    table = check_table(X, min_rows=2)
    warn_if_covariance(table.values)
    grouping = resolve_groups(params["groups"], table.values.shape[1], table.labels)
    centre, banded = not params["assume_centered"], params["bandwidth"] is not None
    with limit_blas(count_threads(params["n_jobs"])):
        design = design_from_data(table.values, grouping.order, centre, banded)
    check_scales(design.scale, grouping.order, table.labels)
    return _pose(design, grouping, params), table.values


def pose_covariance(S: ArrayLike, n_samples: int, params: Params) -> Posed:
    _check_params(params)
    n_samples, n_threads = check_integer(n_samples, "n_samples", 2), count_threads(params["n_jobs"])
    checked, labels = check_covariance(S, "S", n_threads)
    grouping = resolve_groups(params["groups"], len(checked.scale), labels)
    centred = not params["assume_centered"]
    factor = partial(design_from_covariance, checked, grouping.order, n_samples, centred)
    return _pose(run_cancellable(factor, n_threads), grouping, params)


def _check_params(params: Params) -> None:
    check_choice(params["penalty"], "penalty", tuple(PENALTIES))
    if params["bandwidth"] is not None:
        check_integer(params["bandwidth"], "bandwidth", 0)
    check_choice(params["assume_centered"], "assume_centered", (False, True))
    check_number(params["tol"], "tol", positive=True)
    check_integer(params["max_iter"], "max_iter", 1)
    check_n_jobs(params["n_jobs"])


def _pose(design: Design, grouping: Grouping, params: Params) -> Posed:
    weights = params["weights"]
    if weights is not None:
        weights = check_weights(weights, "weights", len(grouping.order), grouping.labels)
        weights = weights[np.ix_(grouping.order, grouping.order)]
    problem = Problem(
        design,
        grouping.sizes,
        penalty=PENALTIES[params["penalty"]],
        bandwidth=params["bandwidth"],
        weights=weights,
        stopping=Stopping(float(params["tol"]), int(params["max_iter"])),
    )
    return Posed(problem, grouping)


def build_model(
    fit: Solution,
    posed: Posed,
    penalties: tuple[float, float],
    search_results: pd.DataFrame | None = None,
) -> Model:
    """Put the solution into the data's units, and warn if it is not certified."""
    design, stopping = posed.problem.design, posed.problem.stopping
    converged = fit.violation <= stopping.tol
    if not converged:
        warn(
            f"The fit did not converge in {stopping.max_iter} iterations: the optimality "
            f"conditions are violated by {fit.violation:.2g}, and tol is {stopping.tol:g}. The "
            "estimate is still positive definite. Raise max_iter or the penalties.",
            ConvergenceWarning,
        )
    coef = _rescaled(fit.coef, design.scale, 1 / design.scale)
    theta = _rescaled(fit.theta, 1 / design.scale, 1 / design.scale)
    objective = fit.objective + log_det_of_units(design)
    return Model(
        Factors(design.location, coef, theta, posed.grouping.bounds),
        posed.grouping,
        Certificate(*penalties, objective, fit.violation, converged, fit.n_iter),
        fit.noise_scale * design.scale if posed.problem.penalty.has_pilot else None,
        search_results,
    )


def _rescaled(matrix: csr_array, left: Floats, right: Floats) -> csr_array:
    factors = np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
    result = csr_array((matrix.data * factors, matrix.indices, matrix.indptr), shape=matrix.shape)
    return result.sorted_indices()
