"""When a large group is sparse enough for the sparse solver, and for the memory.

A *degree* is the mean number of pairs of one variable whose correlation is above their penalty.
"""

import math

import numpy as np
from scipy.special import betainc, betaincinv

from .._common.arrays import Floats

FEWEST_COLUMNS = 500  # with fewer, the dense solver is done before the sparse one has set up
_DENSEST_SHARE = 0.02  # of all pairs; past it the factor is nearly always as large as the matrix
_SAFE_DEGREE = 1  # up to it, a random graph has no large component
# Chance pairs are shortcuts across the true graph. With 1.5 a column, one fit takes minutes.
_LOWEST_SEARCHED_DEGREE = 0.1


def is_sparse(size: int, degree: float) -> bool:
    return degree <= _DENSEST_SHARE * size


def chance_degree(size: int, rank: int, level: float) -> float:
    """Among independent Gaussian columns, whose squared correlations follow a beta law."""
    return size * float(betainc(max(rank - 1, 1) / 2, 0.5, max(1 - level**2, 0)))


def lowest_searched_level(size: int, rank: int) -> float:
    """Below it, pairs enter by chance, and fill the factor whatever the true graph."""
    share = min(_LOWEST_SEARCHED_DEGREE / size, 1)
    return math.sqrt(1 - float(betaincinv(max(rank - 1, 1) / 2, 0.5, share)))


def least_fill_bytes(size: int, degree: float) -> float:
    """Of a random graph, which leaves at least this share of its variables to the dense core."""
    share = 1 - math.sqrt(3 / max(degree, 3))
    return 8 * (share * size) ** 2


def safe_level(strengths: Floats, n_sampled: int, refused: float) -> float:
    """A level with little fill, from the strengths of all pairs of a few variables. Two digits."""
    finite = strengths[strengths < np.inf]
    at = max(len(finite) - 1 - _SAFE_DEGREE * n_sampled, 0)
    level = max(float(np.partition(finite, at)[at]), 1.1 * refused, 1e-300)
    unit = 10.0 ** (math.floor(math.log10(level)) - 1)
    return math.ceil(level / unit) * unit
