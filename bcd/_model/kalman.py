"""The Kalman filter whose state is the common factors, and which sees one group after another.

With e = (I - A) x and B = (I - A) L, group g shows e_g = B_g f + noise of precision Θ_g, where the
factors f are standard normal. Arrays have a row for each variable, and a column for each
observation or factor.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.sparse import csr_array

from .._common.arrays import Floats, Ints
from .._solver.layout import gather_groups
from .solves import paired_sums

# Small groups share a step up to this many variables, as each step factors a rank x rank matrix.
_STEP_SIZE = 96


class Filtered(NamedTuple):
    errors: Floats  # of each variable's forecast from the earlier groups
    distances: Floats  # a row for each group: its squared distance given the earlier ones
    log_det: float  # what the factors add to log det Σ
    variances: Floats  # what they add to that of each error, if it is wanted


def filter_groups(
    noise: Floats, loadings: Floats, theta: csr_array, bounds: Ints, with_variances: bool = False
) -> Filtered:
    """`noise` is e and `loadings` is B. Θ must be positive definite."""
    rank, weighted = loadings.shape[1], theta @ loadings
    errors, distances = np.empty_like(noise), np.empty((len(bounds) - 1, noise.shape[1]))
    variances = np.empty(len(noise) * with_variances)
    # Given the steps so far, f has the mean `state` and the precision `information` = root root'.
    state, information, root = np.zeros((rank, noise.shape[1])), np.eye(rank), np.eye(rank)
    for first, end in pairwise(gather_groups(bounds, _STEP_SIZE)):
        own = slice(bounds[first], bounds[end])
        surprise, before = noise[own] - loadings[own] @ state, root
        block = theta if len(surprise) == len(noise) else theta[own, own]
        information += loadings[own].T @ weighted[own]
        root = cholesky(information, lower=True, check_finite=False)
        move = cho_solve((root, True), weighted[own].T @ surprise, check_finite=False)
        state += move
        if with_variances or end - first > 1:
            spread = solve_triangular(before, loadings[own].T, lower=True, check_finite=False)
        if end - first == 1:
            # A sum of two squares, where Woodbury's difference would cancel.
            left, moved = surprise - loadings[own] @ move, before.T @ move
            errors[own] = surprise
            distances[first] = paired_sums(left, block @ left) + paired_sums(moved, moved)
            if with_variances:
                variances[own] = paired_sums(spread, spread)
        else:
            # Unlike one with pivots, this inverse does not depend on the units.
            factor = cho_factor(block.toarray(), check_finite=False)
            of_noise = cho_solve(factor, np.eye(len(surprise)), check_finite=False)
            inner = bounds[first : end + 1] - bounds[first]
            split = _split_by_group(surprise, of_noise + spread.T @ spread, inner)
            errors[own], distances[first:end] = split[:2]
            if with_variances:
                variances[own] = split[2] - of_noise.diagonal()
    return Filtered(errors, distances, 2 * float(np.log(root.diagonal()).sum()), variances)


def _split_by_group(
    surprise: Floats, covariance: Floats, bounds: Ints
) -> tuple[Floats, Floats, Floats]:
    """The errors given the earlier groups, each group's distance, and the errors' variances."""
    root = cholesky(covariance, lower=True, check_finite=False)
    white = solve_triangular(root, surprise, lower=True, check_finite=False)
    groups = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    root *= groups[:, None] == groups
    return root @ white, np.add.reduceat(white**2, bounds[:-1]), paired_sums(root.T, root.T)
