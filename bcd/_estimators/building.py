"""From the solver's fit to a model in the data's own units."""

import numpy as np
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._model.derived import derive
from .._model.factor_model import FactorGaussian
from .._model.record import Certificate, Model
from .._model.sparse import SparseGaussian
from .._search.choice import Choice
from .._solver.problem import Problem
from .._solver.solution import Rows, Solution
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
    sparse = build_sparse(choice, prepared)
    distribution: SparseGaussian | FactorGaussian = sparse
    if choice.trimmed is not None and (own := choice.trimmed.loadings(choice.blend.rho)).size:
        loadings = np.zeros((p, own.shape[1]))
        loadings[columns] = own * problem.design.scale[:, None]
        distribution = FactorGaussian(sparse, loadings)

    derived, scale = np.array([own.place for own in choice.derived], dtype=int), _scale(choice)
    noise_scale = np.zeros(p)
    noise_scale[columns] = scale * fit.noise_scale
    noise_scale[derived] = 0
    # A derived column was fitted without links, which added 1 to the standardised objective.
    units = 2 * np.log(scale[~np.isin(columns, derived)]).sum()
    objective = float(fit.objective - len(derived) + units)
    return Model(
        distribution,
        prepared.grouping,
        Certificate(
            last.lambda1, last.lambda2, objective, float(fit.violation), converged, fit.n_iter
        ),
        noise_scale if problem.penalty.has_pilot else None,
        choice.results,
        choice.recipe,
        derived,
    )


def build_sparse(choice: Choice, prepared: Prepared) -> SparseGaussian:
    fit, design, columns = choice.fit, choice.problem.design, choice.problem.layout.columns
    mean, scale = prepared.location.copy(), _scale(choice)
    mean[columns] = design.location + design.scale * fit.shift
    coef = _spread(fit.coef_rows.rescaled(scale, 1 / scale), columns, len(mean))
    theta = _spread(fit.theta_rows.rescaled(1 / scale, 1 / scale), columns, len(mean))
    return derive(SparseGaussian(mean, coef, theta, prepared.grouping.bounds), choice.derived)


def _scale(choice: Choice) -> Floats:
    """Penalties are free of units, so c Σ_s is the fit to sqrt(c) times the trimmed table."""
    return np.sqrt(choice.blend.c) * choice.problem.design.scale


def _remedy(fit: Solution, problem: Problem) -> str:
    if fit.n_iter >= problem.stopping.max_iter:
        return "Raise max_iter or the penalties."
    if problem.incomplete is None:
        return "It had stopped improving, so raise tol or the penalties."
    return "EM found no fixed point here; BlockCholeskyAuto looks for penalties that have one."


def _spread(rows: Rows, columns: Ints, p: int) -> csr_array:
    """A p x p matrix that has these rows and columns, and no other entries."""
    starts = rows.indptr[np.searchsorted(columns, np.arange(p + 1))]
    indices = columns.astype(np.intc)[rows.indices]
    return csr_array((rows.data, indices, starts), shape=(p, p)).sorted_indices()
