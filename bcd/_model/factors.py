"""A Gaussian given by its mean and block Cholesky factors, and the algebra on them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import SuperLU, splu

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import require_memory
from .._kernels import pattern
from .observed import innovations

_BLOCK_CELLS = 2**22
_SPARSE_REMEDY = "Use sparse_precision_, or the factors coef_ and noise_precision_."


@dataclass(frozen=True)
class Factors:
    """x - mean = A (x - mean) + e, where e has precision Θ; so Ω = (I - A)' Θ (I - A).

    Variables are in group order, and group g is bounds[g]:bounds[g + 1]. A variable that is set
    aside has no entry in A or Θ; its mean is its one value, or NaN if it has none.
    """

    mean: Floats
    coef: csr_array
    theta: csr_array
    bounds: Ints

    @property
    def p(self) -> int:
        return len(self.mean)

    @cached_property
    def whitener(self) -> csr_array:
        """T = I - A"""
        return csr_array(eye_array(self.p) - self.coef)

    @cached_property
    def aside(self) -> Mask:
        return self.theta.diagonal() == 0

    @cached_property
    def solvable_theta(self) -> csr_array:
        """Θ with 1 for each variable set aside, which leaves the others as they are."""
        return csr_array(self.theta + diags_array(1.0 * self.aside))

    def centre(self, X: Floats) -> Floats:
        return np.where(self.aside, 0, X - self.mean)

    @cached_property
    def log_det(self) -> float:
        return float(np.log(_factor_positive(self.solvable_theta).U.diagonal()).sum())

    def sparse_precision(self) -> csr_array:
        # The product, its transpose and their sum are alive together.
        bytes_each = 2 * 4 * 12
        require_memory(
            bytes_each * count_precision_entries(self.coef, self.theta),
            "The sparse precision matrix",
            "Raise the penalties, or use the factors coef_ and noise_precision_.",
        )
        product = self.whitener.T @ (self.theta @ self.whitener)
        return csr_array((product + product.T) / 2)

    def require_dense_room(self, name: str) -> None:
        require_memory(16 * self.p**2, f"A dense {name} at p = {self.p:,}", _SPARSE_REMEDY)

    def dense_covariance(self) -> Floats:
        whitener, theta = _factor_triangular(self.whitener), _factor_positive(self.solvable_theta)
        covariance = np.empty((self.p, self.p))
        for block, units in _unit_blocks(self.p):
            covariance[block] = whitener.solve(theta.solve(whitener.solve(units, trans="T"))).T
        covariance += covariance.T
        covariance /= 2
        covariance[self.aside] = 0
        return covariance

    def judge(self, X: Floats) -> tuple[Floats, Floats]:
        """Each row's squared Mahalanobis distance, split by group, and its log density.

        Both are those of its observed cells.
        """
        centred, size = self.centre(X), self.p - self.aside.sum()
        noise = self.whitener @ centred.T
        squares = (noise * (self.theta @ noise)).T
        densities = (self.log_det - size * np.log(2 * np.pi) - squares.sum(axis=1)) / 2
        if (holed := np.isnan(centred).any(axis=1)).any():
            self.require_dense_room("covariance, which rows with missing cells need,")
            groups = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
            rows = np.where(self.aside, np.nan, centred[holed])
            found = innovations(self.dense_covariance(), rows, groups)
            squares[holed], densities[holed] = found.white**2, found.log_density()
        return np.add.reduceat(squares, self.bounds[:-1], axis=1), densities

    def sample(self, normal: Floats) -> Floats:
        """Turn rows of standard normal draws into draws from the model."""
        theta = _factor_positive(self.solvable_theta)
        # Θ = P' L D L' P, so P' L sqrt(D) z has covariance Θ, and Θ^-1 times that has Θ^-1.
        rooted = theta.L @ (np.sqrt(theta.U.diagonal())[:, None] * normal.T)
        noise = theta.solve(rooted[theta.perm_r]) * ~self.aside[:, None]
        return _factor_triangular(self.whitener).solve(noise).T + self.mean


class Conditional:
    """The distribution of the `missing` variables given the others.

    Groups after the last observed variable are the future, and follow by substitution. Only the
    holes before it need a factorisation that can fill in.
    """

    def __init__(self, factors: Factors, missing: Mask) -> None:
        self._factors = factors
        last_seen = np.flatnonzero(~missing).max(initial=-1)
        self._cut = cut = int(factors.bounds[np.searchsorted(factors.bounds, last_seen + 1)])
        self._missing, self._holes = missing, np.flatnonzero(missing[:cut])

        self._past = factors.whitener[:cut, :cut]
        to_holes = self._past[:, self._holes]
        self._pull = csr_array(to_holes.T @ factors.solvable_theta[:cut, :cut])
        self._solve_holes = _solver(_factor_positive, self._pull @ to_holes)
        self._from_past = factors.coef[cut:, :cut]
        self._solve_future = _solver(_factor_triangular, factors.whitener[cut:, cut:])

    def mean(self, X: Floats) -> Floats:
        """The missing columns for each row of X, whose own values there are ignored."""
        cut, holes = self._cut, self._holes
        centred = np.where(self._missing, 0, self._factors.centre(X)).T
        centred[holes] = -self._solve_holes(self._pull @ (self._past @ centred[:cut]))
        centred[cut:] = self._solve_future(self._from_past @ centred[:cut])
        return centred[self._missing].T + self._factors.mean[self._missing]

    def std(self) -> Floats:
        cut, holes = self._cut, self._holes
        variances = [
            _paired_sums(units, self._solve_holes(units)) for _, units in _unit_blocks(len(holes))
        ]
        solve_noise = _solver(_factor_positive, self._factors.solvable_theta[cut:, cut:])
        from_holes = self._from_past[:, holes].T
        for _, units in _unit_blocks(self._factors.p - cut):
            on_noise = self._solve_future(units, "T")
            on_holes = from_holes @ on_noise
            variances.append(
                _paired_sums(on_noise, solve_noise(on_noise))
                + _paired_sums(on_holes, self._solve_holes(on_holes))
            )
        aside, mean = self._factors.aside[self._missing], self._factors.mean[self._missing]
        return np.where(aside, 0 * mean, np.sqrt(np.concatenate(variances)))


def count_precision_entries(coef: csr_array, theta: csr_array) -> int:
    """The non-zeros in the lower triangle of Ω, diagonal included."""
    return pattern.count_precision_entries(
        coef.indptr.astype(np.int64),
        coef.indices.astype(np.intc, copy=False),
        theta.indptr.astype(np.int64),
        theta.indices.astype(np.intc, copy=False),
    )


def _paired_sums(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->j", left, right)


def _unit_blocks(size: int) -> Iterator[tuple[slice, Floats]]:
    """The identity matrix, a few columns at a time."""
    width = max(_BLOCK_CELLS // max(size, 1), 1)
    for start in range(0, size, width):
        yield slice(start, start + width), np.eye(size, min(width, size - start), -start, order="F")


def _factor(matrix: csr_array, ordering: str) -> SuperLU:
    # Without pivoting the factors keep the symmetry, and do not depend on the units.
    by_column = matrix.tocsc()
    by_column.indices = by_column.indices.astype(np.intc, copy=False)
    by_column.indptr = by_column.indptr.astype(np.intc, copy=False)
    options = {"SymmetricMode": True, "Equil": False}
    return splu(by_column, ordering, diag_pivot_thresh=0, options=options)


def _factor_positive(matrix: csr_array) -> SuperLU:
    return _factor(matrix, "MMD_AT_PLUS_A")


def _factor_triangular(matrix: csr_array) -> SuperLU:
    return _factor(matrix, "NATURAL")


def _solver(factor: Callable[[csr_array], SuperLU], matrix: csr_array) -> Callable[..., Floats]:
    """SuperLU's `solve`, extended to the empty matrix."""
    return factor(matrix).solve if matrix.shape[0] else lambda values, trans="N": values
