"""From a fit, which is trimmed and standardised, to a Gaussian and its certificate."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Floats, Ints
from .._common.candidate import NO_BLEND, Blend, Pass
from .._common.errors import warn
from .._model.derived import Derived, derive
from .._model.gaussian import Gaussian
from .._model.model import Certificate
from .._solver.solution import Rows, Solution
from .fitter import Fitted


def assemble(
    fitted: Fitted,
    blend: Blend = NO_BLEND,
    derived: Sequence[Derived] = (),
    location: Floats | float = 0,
) -> Gaussian:
    """Return the Gaussian of all the table's columns.

    One that the fit lacks is set aside at `location`, unless it is among the `derived`.
    """
    fit, design, layout = fitted.whole, fitted.problem.design, fitted.problem.layout
    columns, p, scale = layout.columns, int(layout.starts[-1]), blend.scale(design.scale)
    mean = np.zeros(p) + location
    mean[columns] = design.location + design.scale * fit.shift
    coef = _spread(fit.coef_rows.rescaled(scale, 1 / scale), columns, p)
    theta = _spread(fit.theta_rows.rescaled(1 / scale, 1 / scale), columns, p)
    loadings = np.empty((p, 0))
    if fitted.trimmed is not None:
        standardised = fitted.trimmed.loadings(blend.rho)
        loadings = np.zeros((p, standardised.shape[1]))
        loadings[columns] = standardised * design.scale[:, None]
    return derive(Gaussian(mean, coef, theta, layout.starts.astype(int), loadings), derived)


def _spread(rows: Rows, columns: Ints, p: int) -> csr_array:
    """Return a p x p matrix with only these rows and columns. It takes over their `data`."""
    starts = rows.indptr[np.searchsorted(columns, np.arange(p + 1))]
    matrix = csr_array((rows.data, columns.astype(np.intc)[rows.indices], starts), shape=(p, p))
    matrix.sort_indices()
    return matrix


def certify(fit: Solution, last: Pass, objective: float, tol: float, advice: str) -> Certificate:
    """Return a fit's certificate. If it has not converged, warn, and end with the advice."""
    converged = bool(fit.violation <= tol)
    if not converged:
        warn(
            f"The fit did not converge in {fit.n_iter} iterations: the optimality conditions are "
            f"violated by {fit.violation:.2g}, and tol is {tol:g}. {advice}",
            ConvergenceWarning,
        )
    return Certificate(*last.penalties, objective, float(fit.violation), converged, fit.n_iter)
