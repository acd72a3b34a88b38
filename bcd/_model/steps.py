"""The forecast of each group from all the earlier ones. Arrays have a row for each variable."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats
from .._parallel.threads import Team
from .._solver.layout import gather_groups
from .factor_model import Distribution, parts_of
from .kalman import filter_groups
from .sparse_inverse import invert_sparse

_BLOCK_SIZE = 512  # small groups share a factorisation


def step_errors(whole: Distribution, centred: Floats, team: Team) -> tuple[Floats, Floats]:
    """The errors of complete rows, and their variances, which are NaN where there is no room."""
    sparse, loadings = parts_of(whole)
    theta, cuts = sparse.solvable_theta, whole.bounds[gather_groups(whole.bounds, _BLOCK_SIZE)]
    blocks = (theta[a:b, a:b] if b - a < whole.p else theta for a, b in pairwise(cuts))
    variances = np.concatenate([_inverse_diagonal(block, team) for block in blocks])
    noise = sparse.whitener @ centred
    if not loadings.size:
        return noise, variances
    noise_loadings = sparse.whitener @ loadings
    filtered = filter_groups(noise, noise_loadings, theta, whole.bounds, with_variances=True)
    return filtered.errors, variances + filtered.variances


def _inverse_diagonal(block: csr_array, team: Team) -> Floats:
    if block.nnz == (size := block.shape[0]):
        return 1 / block.diagonal()
    found = invert_sparse(block, np.inf, team)
    return np.full(size, np.nan) if found is None else found.variances
