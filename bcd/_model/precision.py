"""Ω as an operator, from A, Θ and the loadings. Arrays have a row for each variable."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse import csc_array, csr_array

from .._common.arrays import Floats, Ints
from .._common.memory import memory_limit
from .._parallel.threads import Team
from .factor_model import woodbury_terms
from .solves import paired_sums
from .sparse import SparseGaussian
from .sparse_inverse import BYTES_PER_ENTRY, Inverse, invert_sparse

_PANEL = 2048  # columns of Θ (I - A), which may be far denser than either


class Precision:
    """Ω = T' Θ T - V V', by Woodbury's identity, where T = I - A.

    A variable that is set aside counts as an independent standard normal.
    """

    def __init__(self, sparse: SparseGaussian, loadings: Floats) -> None:
        self._whitener, self._theta = sparse.whitener, sparse.solvable_theta
        self._by_column, self._sparse = csc_array(sparse.whitener), sparse
        self._transposed = self._by_column.T
        self._noise_loadings = self._whitener @ loadings
        self._root, self._correction = woodbury_terms(sparse, self._noise_loadings)

    def _over_root(self, values: Floats) -> Floats:
        return solve_triangular(self._root, values, lower=True) if len(values) else values

    @cached_property
    def diagonal(self) -> Floats:
        p, rows = self._sparse.p, self._transposed
        panels = (rows[at : at + _PANEL] for at in range(0, p, _PANEL)) if p > _PANEL else [rows]
        sparse = np.concatenate([own.multiply(own @ self._theta) @ np.ones(p) for own in panels])
        # Where a factor is all but one variable, the difference is rounding.
        return np.maximum(
            sparse - paired_sums(self._correction.T, self._correction.T), 1e-15 * sparse
        )

    def times(self, values: Floats) -> Floats:
        product = self._transposed @ (self._theta @ (self._whitener @ values))
        if self._correction.size:
            product -= self._correction @ (self._correction.T @ values)
        return product

    def times_draws(self, pulls: Floats, factors: Floats) -> Floats:
        """Ω times centred draws, from their standard normal factors and Θ times their noise."""
        unexplained = self._over_root(factors - self._noise_loadings.T @ pulls)
        return self._transposed @ pulls + self._correction @ unexplained

    @cached_property
    def log_det(self) -> float:
        return self._sparse.log_det - 2 * float(np.log(self._root.diagonal()).sum())

    @property
    def product_cost(self) -> float:
        """The operations of `times`, for each column."""
        return 2 * self._whitener.nnz + self._theta.nnz + self._correction.size / 2

    def invert_block(self, variables: Ints, budget: float, team: Team) -> Inverse | None:
        """Ω on these variables alone; None if that takes more operations, or is singular."""
        columns = csr_array(self._by_column[:, variables])
        weighted, correction = self._theta @ columns, self._correction[variables]
        n_terms = np.diff(columns.indptr) @ np.diff(weighted.indptr).astype(float)
        if n_terms > budget or BYTES_PER_ENTRY * min(n_terms, len(variables) ** 2) > memory_limit():
            return None
        sparse = invert_sparse(columns.T @ weighted, budget, team)
        if sparse is None or not correction.size:
            return sparse
        solved = sparse.solve(correction)
        root, failed = lapack.dpotrf(np.eye(solved.shape[1]) - correction.T @ solved, lower=True)
        if failed:
            return None
        spread = solve_triangular(root, solved.T, lower=True, check_finite=False)
        return Inverse(
            sparse.log_det + 2 * float(np.log(root.diagonal()).sum()),
            sparse.variances + paired_sums(spread, spread),
            lambda values: sparse.solve(values) + spread.T @ (spread @ values),
        )
