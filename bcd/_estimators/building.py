"""From the solver's fit to a model in the data's own units."""

import numpy as np
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Ints
from .._common.errors import warn
from .._model.factors import Factors
from .._model.gaussian import Certificate, Model
from .._search.choice import Choice
from .._search.criteria import log_det_of_units
from .._solver.problem import Problem
from .._solver.solution import Rows, Solution
from .posing import Posed


def build_model(choice: Choice, posed: Posed) -> Model:
    """It warns if the fit is not certified."""
    fit, problem, last = choice.fit, choice.problem, choice.passes[-1]
    design, stopping, columns = problem.design, problem.stopping, problem.layout.columns
    converged = bool(fit.violation <= stopping.tol)
    if not converged:
        warn(
            f"The fit did not converge in {fit.n_iter} iterations: the optimality "
            f"conditions are violated by {fit.violation:.2g}, and tol is {stopping.tol:g}. The "
            f"estimate is still positive definite. {_remedy(fit, problem)}",
            ConvergenceWarning,
        )
    mean, noise_scale = posed.location.copy(), np.zeros(len(posed.location))
    mean[columns] = design.location + design.scale * fit.shift
    noise_scale[columns] = design.scale * fit.noise_scale
    coef = spread(fit.coef_rows.rescaled(design.scale, 1 / design.scale), columns, len(mean))
    theta = spread(fit.theta_rows.rescaled(1 / design.scale, 1 / design.scale), columns, len(mean))
    objective, violation = fit.objective + log_det_of_units(design), float(fit.violation)
    return Model(
        Factors(mean, coef, theta, posed.grouping.bounds),
        posed.grouping,
        Certificate(last.lambda1, last.lambda2, objective, violation, converged, fit.n_iter),
        noise_scale if problem.penalty.has_pilot else None,
        choice.results,
        choice.passes,
    )


def _remedy(fit: Solution, problem: Problem) -> str:
    if fit.n_iter >= problem.stopping.max_iter:
        return "Raise max_iter or the penalties."
    if problem.incomplete is None:
        return "It had stopped improving, so raise tol or the penalties."
    return "EM found no fixed point here; BlockCholeskyAuto looks for penalties that have one."


def spread(rows: Rows, columns: Ints, p: int) -> csr_array:
    """A p x p matrix that has these rows and columns, and no other entries."""
    starts = rows.indptr[np.searchsorted(columns, np.arange(p + 1))]
    indices = columns.astype(np.intc)[rows.indices]
    return csr_array((rows.data, indices, starts), shape=(p, p)).sorted_indices()
