"""Estimates of whether a large group is sparse enough for the sparse solver, and for the memory.

A *degree* is the mean number of pairs of one variable whose correlation is above their penalty.
*Fill* is the entries that Θ's Cholesky factor has where Θ has zeros.
"""

import math

import numpy as np
from scipy.special import betainc, betaincinv

from .._common.arrays import Floats

FEWEST_COLUMNS = 500  # with fewer, the dense solver is done before the sparse one has set up
_DENSEST_SHARE = 0.02  # with a larger share of the pairs, Θ's factor is nearly always dense
_SAFE_DEGREE = 1  # up to this degree, a random graph has no large component
# The degree that noise alone may produce in a default search. Such pairs are shortcuts across the
# true graph, and so add fill: at a degree of 1.5, one fit takes minutes.
_LOWEST_SEARCHED_DEGREE = 0.1


def is_sparse(size: int, degree: float) -> bool:
    """Return whether a group has few enough pairs above their penalty for the sparse solver."""
    return degree <= _DENSEST_SHARE * size


def chance_degree(size: int, rank: int, level: float) -> float:
    """Return the expected degree among independent Gaussian columns, from the beta law of r²."""
    return size * float(betainc(max(rank - 1, 1) / 2, 0.5, max(1 - level**2, 0)))


def lowest_searched_level(size: int, rank: int) -> float:
    """Return the λ2 below which noise alone links enough pairs to fill Θ's factor in any graph."""
    share = min(_LOWEST_SEARCHED_DEGREE / size, 1)
    return math.sqrt(1 - float(betaincinv(max(rank - 1, 1) / 2, 0.5, share)))


def least_fill_bytes(size: int, degree: float) -> float:
    """Return a lower bound on the bytes of Θ's factor, for a random graph of this degree."""
    share = 1 - math.sqrt(3 / max(degree, 3))  # of the variables, in the factor's dense core
    return 8 * (share * size) ** 2


def safe_level(strengths: Floats, n_sampled: int, refused: float) -> float:
    """Return a λ2 above `refused` that gives little fill, rounded up to two digits.

    `strengths` are those of all the pairs of `n_sampled` variables.
    """
    finite = strengths[strengths < np.inf]
    at = max(len(finite) - 1 - _SAFE_DEGREE * n_sampled, 0)
    level = max(float(np.partition(finite, at)[at]), 1.1 * refused, 1e-300)
    unit = 10.0 ** (math.floor(math.log10(level)) - 1)
    return math.ceil(level / unit) * unit
