"""What the sparse factor of a precision matrix gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats
from .._common.memory import memory_limit
from .._kernels import solver
from .._parallel.threads import Team

BYTES_PER_ENTRY = 64  # of a matrix, while it is formed


class Inverse(NamedTuple):
    log_det: float  # of the precision
    variances: Floats  # the inverse's diagonal
    solve: Callable[[Floats], Floats]  # the inverse times some columns


def invert_sparse(precision: csr_array, budget: float, team: Team) -> Inverse | None:
    """None if it takes more operations than the budget, has no room, or is singular."""
    entries = precision.tocoo()
    pairs, room = entries.row < entries.col, min(budget, memory_limit() / BYTES_PER_ENTRY)
    left, right = (own[pairs].astype(np.intc) for own in (entries.row, entries.col))
    factor = solver.SparseSolver(entries.shape[0], left, right, room, team.stop)
    if factor.cost > budget or factor.n_bytes > memory_limit():
        return None
    if (log_det := factor.factorise(np.append(entries.diagonal(), entries.data[pairs]))) is None:
        return None
    return Inverse(log_det, factor.invert(), factor.solve)
