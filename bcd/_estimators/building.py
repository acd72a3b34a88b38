"""From the solver's fit to a model in the data's own units."""

import numpy as np

from .._model.model import Model
from .._search.assembly import assemble, certify
from .._search.selection import Choice
from .._solver.problem import Problem
from .._solver.solution import Solution
from .preparing import Prepared


def build_model(choice: Choice, prepared: Prepared) -> Model:
    """Return the model of a choice, with its certificate. Warn if the fit has not converged."""
    fit, problem, last = choice.fitted.whole, choice.fitted.problem, choice.candidate.last
    columns, p = problem.layout.columns, len(prepared.location)
    derived = np.array([column.place for column in choice.derived], dtype=int)
    scale = choice.blend.scale(choice.fitted)
    noise_scale, deviations = np.zeros((2, p))
    deviations[prepared.problem.layout.columns] = prepared.problem.design.scale
    noise_scale[columns] = scale * fit.noise_scale
    noise_scale[derived] = 0
    # A derived column was fitted without links, which added 1 to the standardised objective.
    units = 2 * np.log(scale[~np.isin(columns, derived)]).sum()
    objective = float(fit.objective - len(derived) + units)
    if windows := choice.fitted.of_windows:  # which are standardised, and have no other units
        objective = sum(part.objective for part in windows.solutions)
    advice = f"The estimate is still positive definite. {_remedy(fit, problem)}"
    return Model(
        assemble(choice.fitted, choice.blend, choice.derived, prepared.location),
        prepared.grouping,
        choice.candidate,
        certify(fit, last, objective, problem.stopping.tol, advice),
        noise_scale=noise_scale if problem.penalty.has_pilot else None,
        derived=derived,
        widening=prepared.widening,
        is_weighted=prepared.sample is not None and prepared.sample.weights is not None,
        search_results=choice.results,
        validation=choice.validation,
        scale=deviations,
    )


def _remedy(fit: Solution, problem: Problem) -> str:
    if fit.n_iter >= problem.stopping.max_iter:
        return "Raise max_iter or the penalties."
    if problem.incomplete is None:
        return "It had stopped improving, so raise tol or the penalties."
    return "EM found no fixed point here; BlockCholeskyAuto looks for penalties that have one."
