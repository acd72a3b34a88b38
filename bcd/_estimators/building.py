"""From the solver's fit to a model in the data's own units."""

import numpy as np

from .._common.arrays import Ints
from .._common.candidate import Candidate
from .._common.errors import DegenerateFitError
from .._model.fingerprint import Fingerprint
from .._model.gaussian import Gaussian
from .._model.gross import GrossCells
from .._model.imputation import Bands, fill
from .._model.model import Model
from .._model.ranges import Ranges
from .._search.assembly import assemble, certify
from .._search.fitter import Fitted
from .._search.selection import Choice
from .._solver.problem import Problem
from .._solver.solution import Solution, TooDense
from .preparing import Origin, Prepared


def build_model(choice: Choice, prepared: Prepared) -> Model:
    """Return the model of a choice, with its certificate. Warn if the fit has not converged."""
    fit, problem, last = choice.fitted.whole, choice.fitted.problem, choice.candidate.last
    columns, p = problem.layout.columns, len(prepared.location)
    derived = np.array([column.place for column in choice.derived], dtype=int)
    scale = choice.blend.scale(problem.design.scale)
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
    gaussian = assemble(choice.fitted, choice.blend, choice.derived, prepared.location)
    origin, order = prepared.origin, prepared.grouping.order
    return Model(
        gaussian,
        prepared.grouping,
        choice.candidate,
        certify(fit, last, objective, problem.stopping.tol, advice),
        noise_scale=noise_scale if problem.penalty.has_pilot else None,
        derived=derived,
        widening=prepared.widening,
        is_weighted=origin is not None and origin.is_weighted,
        search_results=choice.results,
        validation=choice.validation,
        scale=deviations,
        ranges=_measure_ranges(prepared),
        blend=choice.blend,
        gross_cells=origin and _list_gross_cells(gaussian, origin, order),
        fingerprint=origin and Fingerprint.of(origin.table.values, order),
    )


def require_solution(fitted: Fitted, candidate: Candidate, prepared: Prepared) -> None:
    """Raise the error that says why a fit at given penalties has failed, if it has."""
    problem, (lambda1, lambda2) = prepared.problem, candidate.last.penalties
    if (failure := fitted.failure) is None:
        return
    group = "the shared model"
    if not candidate.is_shared:
        group = prepared.grouping.describe_group_at(problem.layout.columns[failure.row])
    if isinstance(failure, TooDense):
        raise failure.error(group, lambda2)
    raise DegenerateFitError(
        f"There is no finite estimate for {group} at lambda1={lambda1:g} and lambda2={lambda2:g}: "
        f"in these {problem.design.n_samples:.0f} rows, a column is fitted exactly by earlier "
        f"groups or by the rest of its own. Raise lambda1 or lambda2, {problem.penalty.remedy}set "
        "a bandwidth, or drop redundant columns."
    )


def _list_gross_cells(gaussian: Gaussian, origin: Origin, order: Ints) -> GrossCells | None:
    if origin.is_gross is None:
        return None
    rows = np.flatnonzero(origin.is_gross.any(axis=1))
    is_gross, values = origin.is_gross[rows], origin.table.values[rows][:, order]
    filled = fill(gaussian, np.where(is_gross, np.nan, values), Bands(), with_std=False)[0]
    at, places = np.nonzero(is_gross)
    return GrossCells(origin.table.labels_of(rows[at]), places, values[is_gross], filled[is_gross])


def _measure_ranges(prepared: Prepared) -> Ranges:
    columns, sample = prepared.problem.layout.columns, prepared.observed
    ranges = np.array([[0], [-np.inf], [np.inf]]).repeat(len(prepared.location), axis=1)
    if sample:
        ranges[:, columns] = sample.n_samples * sample.seen, *sample.extremes
    else:
        ranges[0, columns] = prepared.problem.design.n_samples
    return Ranges(*ranges)


def _remedy(fit: Solution, problem: Problem) -> str:
    if fit.n_iter >= problem.stopping.max_iter:
        return "Raise max_iter or the penalties."
    if problem.incomplete is None:
        return "It had stopped improving, so raise tol or the penalties."
    return "EM found no fixed point here; BlockCholeskyAuto looks for penalties that have one."
