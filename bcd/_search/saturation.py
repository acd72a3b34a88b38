"""The fits that an information criterion must not judge."""

import numpy as np

from .._solver.problem import Problem
from .._solver.solution import Solution

SATURATION = 0.9
_FREE_SHARE, _STRONG = 0.6, 0.15


def is_saturated(fit: Solution, problem: Problem) -> bool:
    """Whether the fit all but interpolates, so that an in-sample score falls without bound.

    One row of A can. Θ can only in a group wider than the rank of its residuals, with an entry for
    most of their free parameters. A common factor gives as many entries at a high penalty, but weak
    ones, so each row's squared partial correlations must add up to something too.
    """
    if fit.link_rows.counts.max() >= SATURATION * problem.design.rank:
        return True
    bounds = problem.layout.bounds
    sizes = np.diff(bounds)
    rank = problem.design.rank - np.add.reduceat(fit.link_rows.counts, bounds[:-1]) / sizes
    pairs = (np.diff(fit.theta_rows.indptr[bounds]) - sizes) / 2
    dense = (sizes > rank) & (pairs >= _FREE_SHARE * rank * (sizes - rank / 2))
    if not dense.any():
        return False
    variances = 1 / fit.theta.diagonal()
    squares = variances * (fit.theta.power(2) @ variances) - 1
    strength = np.add.reduceat(squares, bounds[:-1]) / sizes
    return bool(np.any(dense & (strength >= np.minimum(_STRONG, 2 * rank / sizes))))
