"""From the solver's fit to a model in the data's own units."""

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._common.errors import warn
from .._model.record import Certificate, Model
from .._search.outcome import Choice
from .._solver.problem import Problem
from .._solver.solution import Solution
from .preparing import Prepared


def build_model(choice: Choice, prepared: Prepared) -> Model:
    """It warns if the fit is not certified."""
    fit, problem, last = choice.fit, choice.problem, choice.recipe.last
    converged = bool(fit.violation <= problem.stopping.tol)
    if not converged:
        warn(
            f"The fit did not converge in {fit.n_iter} iterations: the optimality conditions are "
            f"violated by {fit.violation:.2g}, and tol is {problem.stopping.tol:g}. The "
            f"estimate is still positive definite. {_remedy(fit, problem)}",
            ConvergenceWarning,
        )
    columns, p = problem.layout.columns, len(prepared.location)
    derived, scale = np.array([own.place for own in choice.derived], dtype=int), choice.scale
    noise_scale = np.zeros(p)
    noise_scale[columns] = scale * fit.noise_scale
    noise_scale[derived] = 0
    # A derived column was fitted without links, which added 1 to the standardised objective.
    units = 2 * np.log(scale[~np.isin(columns, derived)]).sum()
    objective = float(fit.objective - len(derived) + units)
    return Model(
        choice.distribution(prepared.location),
        prepared.grouping,
        Certificate(
            last.lambda1, last.lambda2, objective, float(fit.violation), converged, fit.n_iter
        ),
        noise_scale if problem.penalty.has_pilot else None,
        choice.results,
        choice.recipe,
        derived,
        prepared.sample is not None and prepared.sample.weights is not None,
        choice.validation,
        widening=prepared.widening,
    )


def _remedy(fit: Solution, problem: Problem) -> str:
    if fit.n_iter >= problem.stopping.max_iter:
        return "Raise max_iter or the penalties."
    if problem.incomplete is None:
        return "It had stopped improving, so raise tol or the penalties."
    return "EM found no fixed point here; BlockCholeskyAuto looks for penalties that have one."
