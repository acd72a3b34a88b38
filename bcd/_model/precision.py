"""Ω as an operator, from A, Θ and the loadings. Arrays have a row for each variable."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.sparse import csc_array, csr_array

from .._common.arrays import Floats, Ints
from .._common.memory import memory_limit
from .._kernels import solver
from .._parallel.threads import Team
from .factor_model import information_root
from .solves import paired_sums
from .sparse import SparseGaussian

_PANEL = 2048  # columns of Θ (I - A), which may be far denser than either
_BYTES_PER_ENTRY = 64  # of a block, while it is formed


class Block(NamedTuple):
    """Of Ω on some variables, which is their precision given all others."""

    log_det: float
    variances: Floats  # the diagonal of its inverse


class Precision:
    """Ω = T' Θ T - V V', by Woodbury's identity, where T = I - A.

    A variable that is set aside counts as an independent standard normal.
    """

    def __init__(self, sparse: SparseGaussian, loadings: Floats) -> None:
        self._whitener, self._theta = sparse.whitener, sparse.solvable_theta
        self._by_column, self._sparse = csc_array(sparse.whitener), sparse
        self._noise_loadings = self._whitener @ loadings
        weighted = self._theta @ self._noise_loadings
        self._root = information_root(self._noise_loadings, weighted)
        self._correction = self._by_column.T @ self._over_root(weighted.T).T  # V

    def _over_root(self, values: Floats) -> Floats:
        return solve_triangular(self._root, values, lower=True) if len(values) else values

    @cached_property
    def diagonal(self) -> Floats:
        panels = (self._by_column[:, at : at + _PANEL] for at in range(0, self._sparse.p, _PANEL))
        sparse = np.concatenate([own.multiply(self._theta @ own).sum(axis=0) for own in panels])
        # Where a factor is all but one variable, the difference is rounding.
        return np.maximum(
            sparse - paired_sums(self._correction.T, self._correction.T), 1e-15 * sparse
        )

    def times(self, values: Floats) -> Floats:
        product = self._by_column.T @ (self._theta @ (self._whitener @ values))
        if self._correction.size:
            product -= self._correction @ (self._correction.T @ values)
        return product

    def times_draws(self, pulls: Floats, factors: Floats) -> Floats:
        """Ω times centred draws, from their standard normal factors and Θ times their noise."""
        unexplained = self._over_root(factors - self._noise_loadings.T @ pulls)
        return self._by_column.T @ pulls + self._correction @ unexplained

    @cached_property
    def log_det(self) -> float:
        return self._sparse.log_det - 2 * float(np.log(self._root.diagonal()).sum())

    @property
    def product_cost(self) -> float:
        """The operations of `times`, for each column."""
        return 2 * self._whitener.nnz + self._theta.nnz + self._correction.size / 2

    def invert_block(self, variables: Ints, budget: float, team: Team) -> Block | None:
        """Ω on these variables alone; None if that takes more operations, or is singular."""
        columns = csr_array(self._by_column[:, variables])
        weighted, correction = self._theta @ columns, self._correction[variables]
        n_terms = np.diff(columns.indptr) @ np.diff(weighted.indptr).astype(float)
        if (
            n_terms > budget
            or _BYTES_PER_ENTRY * min(n_terms, len(variables) ** 2) > memory_limit()
        ):
            return None
        block = (columns.T @ weighted).tocoo()
        pairs, room = block.row < block.col, min(budget, memory_limit() / _BYTES_PER_ENTRY)
        left, right = (own[pairs].astype(np.intc) for own in (block.row, block.col))
        factor = solver.SparseSolver(len(variables), left, right, room, team.stop)
        if factor.cost > budget or factor.n_bytes > memory_limit():
            return None
        if (log_det := factor.factorise(np.append(block.diagonal(), block.data[pairs]))) is None:
            return None
        variances = factor.invert()
        if not correction.size:
            return Block(log_det, variances)
        solved = factor.solve(correction)
        root, failed = lapack.dpotrf(np.eye(solved.shape[1]) - correction.T @ solved, lower=True)
        if failed:
            return None
        spread = solve_triangular(root, solved.T, lower=True, check_finite=False)
        log_det += 2 * float(np.log(root.diagonal()).sum())
        return Block(log_det, variances + paired_sums(spread, spread))
