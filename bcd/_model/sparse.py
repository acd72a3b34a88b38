"""A Gaussian given by its mean and its sparse A and Θ, and the algebra on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import require_memory
from .._inputs.arguments import Generator
from .._kernels import solver
from .conditional import Conditional
from .sampling import Sampler
from .solves import factor_positive, factor_triangular, unit_blocks


@dataclass(frozen=True)
class SparseGaussian:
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
        return csr_array(eye_array(self.p, format="csr") - self.coef)

    @cached_property
    def aside(self) -> Mask:
        return self.theta.diagonal() == 0

    @cached_property
    def solvable_theta(self) -> csr_array:
        """Θ with 1 for each variable set aside, which leaves the others as they are."""
        if not self.aside.any():
            return self.theta
        return csr_array(self.theta + diags_array(1.0 * self.aside))

    @cached_property
    def log_det(self) -> float:
        return float(np.log(factor_positive(self.solvable_theta).U.diagonal()).sum())

    def centre(self, X: Floats) -> Floats:
        return np.where(self.aside, 0, X - self.mean)

    def sparse_precision(self) -> csr_array:
        # The product, its transpose and their sum are alive together.
        bytes_each = 2 * 4 * 12
        require_memory(
            bytes_each * count_precision_entries(self.coef, self.theta),
            "The sparse precision matrix",
            "Raise the penalties, or use coef_ and noise_precision_.",
        )
        product = self.whitener.T @ (self.theta @ self.whitener)
        return csr_array((product + product.T) / 2)

    def require_dense_room(self, name: str) -> None:
        remedy = "Use sparse_precision_, or coef_ and noise_precision_."
        require_memory(16 * self.p**2, f"A dense {name} at p = {self.p:,}", remedy)

    def dense_precision(self) -> Floats:
        return self.sparse_precision().toarray()

    def dense_covariance(self) -> Floats:
        whitener, theta = factor_triangular(self.whitener), factor_positive(self.solvable_theta)
        covariance = np.empty((self.p, self.p))
        for block, units in unit_blocks(self.p):
            covariance[block] = whitener.solve(theta.solve(whitener.solve(units, trans="T"))).T
        covariance += covariance.T
        covariance /= 2
        covariance[self.aside] = 0
        return covariance

    def distances(self, centred: Floats) -> tuple[Floats, float]:
        """The squared Mahalanobis distance of each complete row, split by group; and log det Ω."""
        noise = self.whitener @ centred.T
        return np.add.reduceat(noise * (self.theta @ noise), self.bounds[:-1]).T, self.log_det

    def given(self, missing: Mask) -> Conditional:
        return Conditional(self, missing)

    def sample(self, n_samples: int, rng: Generator) -> Floats:
        return Sampler(self, np.empty((self.p, 0))).rows(n_samples, rng) + self.mean


def count_precision_entries(coef: csr_array, theta: csr_array) -> int:
    """The non-zeros in the lower triangle of Ω, diagonal included."""
    return solver.count_precision_entries(
        coef.indptr.astype(np.int64),
        coef.indices.astype(np.intc, copy=False),
        theta.indptr.astype(np.int64),
        theta.indices.astype(np.intc, copy=False),
    )
