"""Factorisations and solves whose results do not depend on the columns' units."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, splu

from .._common.arrays import Floats, Ints
from .._common.memory import memory_limit
from .._kernels import solver
from .._parallel.threads import Team

BLOCK_CELLS = 2**20  # of a dense array that is worked through in parts
BYTES_PER_ENTRY = 64  # of a sparse matrix, while it is formed and factored
_FEWEST_COLUMNS = 16  # of such a part, which then fill the processor's vectors


def paired_sums(left: Floats, right: Floats) -> Floats:
    """Return the inner product of each column of `left` with the same column of `right`."""
    return np.einsum("ij,ij->j", left, right)


def units_at(size: int, places: Ints) -> Floats:
    """Return these columns of the identity matrix."""
    units = np.zeros((size, len(places)))
    units[places, np.arange(len(places))] = 1
    return units


def unit_blocks(size: int, places: Ints) -> Iterator[tuple[slice, Floats]]:
    """Yield the same a few columns at a time, each with its slice of the places."""
    width = max(BLOCK_CELLS // max(size, 1), _FEWEST_COLUMNS)
    for start in range(0, len(places), width):
        yield slice(start, start + width), units_at(size, places[start : start + width])


def factors_root(loadings: Floats, weighted: Floats) -> Floats:
    """Return the lower Cholesky factor of I + B' Θ B, from B and Θ B."""
    return lower_root(np.eye(loadings.shape[1]) + loadings.T @ weighted)


def lower_root(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor of a symmetric matrix, which may be empty."""
    return np.asarray(np.linalg.cholesky(matrix), dtype=float) if len(matrix) else matrix


def solve_lower(root: Floats, values: Floats, trans: int = 0) -> Floats:
    """Solve with a lower triangular matrix, or its transpose. It may be empty."""
    if not values.size:
        return values
    # BLAS reads rows as columns, so this is the transposed system, and nothing is reordered.
    columns = values.reshape(len(values), -1).T
    return blas.dtrsm(1, root.T, columns, side=1, trans_a=trans).T.reshape(values.shape)


def diagonal_block(matrix: csr_array, span: slice) -> csr_array:
    """Return matrix[span, span], for rows that have no entry outside it."""
    starts, size = matrix.indptr[span.start : span.stop + 1], span.stop - span.start
    entries = slice(starts[0], starts[-1])
    parts = matrix.data[entries], matrix.indices[entries] - int(span.start), starts - starts[0]
    return csr_array(parts, shape=(size, size))


def factor_positive(matrix: csr_array) -> SuperLU:
    # Pivoting would break the symmetry, and make the factors depend on the units.
    by_column = with_short_indices(matrix.tocsc())
    options = {"SymmetricMode": True, "Equil": False}
    return splu(by_column, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def with_short_indices(matrix: csr_array) -> csr_array:
    """Give a compressed matrix the 32-bit indices that older SciPy's routines need."""
    matrix.indices = matrix.indices.astype(np.intc, copy=False)
    matrix.indptr = matrix.indptr.astype(np.intc, copy=False)
    return matrix


class Inverse(NamedTuple):
    """The inverse of a sparse precision matrix, which is never formed."""

    log_det: float  # of the precision
    variances: Floats  # the inverse's diagonal
    times: Callable[[Floats], Floats]


def invert_sparse(precision: csr_array, budget: float, team: Team) -> Inverse | None:
    """Factor a precision matrix; None if it is singular, or over the budget or the memory."""
    entries, diagonal = precision.tocoo(), precision.diagonal()
    if entries.nnz == len(diagonal):
        variances = 1 / diagonal
        return Inverse(np.log(diagonal).sum(), variances, lambda x: variances[:, None] * x)
    is_pair, room = entries.row < entries.col, min(budget, memory_limit() / BYTES_PER_ENTRY)
    left, right = entries.row[is_pair].astype(np.intc), entries.col[is_pair].astype(np.intc)
    factor = solver.SparseSolver(len(diagonal), left, right, room, team.stop)
    if factor.cost > budget or factor.n_bytes > memory_limit():
        return None
    # The kernel drops entries that are tiny, so it must get a unit diagonal.
    unit = diagonal**-0.5
    pairs = entries.data[is_pair] * unit[left] * unit[right]
    if (log_det := factor.factorise(np.append(np.ones(len(unit)), pairs))) is None:
        return None
    return Inverse(
        log_det + np.log(diagonal).sum(),
        factor.invert() / diagonal,
        lambda x: unit[:, None] * factor.solve(unit[:, None] * x) if x.size else x,
    )
