"""Sparse factorisations, and solves with them that never hold a whole inverse."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, splu

from .._common.arrays import Floats

_BLOCK_CELLS = 2**22


def paired_sums(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


def unit_blocks(size: int) -> Iterator[tuple[slice, Floats]]:
    """The identity matrix, a few columns at a time."""
    width = max(_BLOCK_CELLS // max(size, 1), 1)
    for start in range(0, size, width):
        yield slice(start, start + width), np.eye(size, min(width, size - start), -start, order="F")


def factor_positive(matrix: csr_array) -> SuperLU:
    return _factor(matrix, "MMD_AT_PLUS_A")


def factor_triangular(matrix: csr_array) -> SuperLU:
    return _factor(matrix, "NATURAL")


def _factor(matrix: csr_array, ordering: str) -> SuperLU:
    # Without pivoting the factors keep the symmetry, and do not depend on the units.
    by_column = matrix.tocsc()
    by_column.indices = by_column.indices.astype(np.intc, copy=False)
    by_column.indptr = by_column.indptr.astype(np.intc, copy=False)
    options = {"SymmetricMode": True, "Equil": False}
    return splu(by_column, ordering, diag_pivot_thresh=0, options=options)
