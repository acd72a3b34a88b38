"""Draws from a sparse Gaussian and any factors. Arrays have a row for each variable."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._common.arrays import Floats
from .._inputs.arguments import Generator
from .solves import factor_positive, factor_triangular

if TYPE_CHECKING:
    from .sparse import SparseGaussian


class Sampler:
    """Each variable has a standard normal of its own, which is all its noise if it has no link."""

    def __init__(self, gaussian: "SparseGaussian", loadings: Floats) -> None:
        self.loadings = loadings
        self._theta, self._is_drawn = factor_positive(gaussian.solvable_theta), ~gaussian.aside
        self._whitener = factor_triangular(gaussian.whitener)
        self._pivots = pivots = self._theta.perm_r
        root = csr_array(self._theta.L @ diags_array(np.sqrt(self._theta.U.diagonal())))
        self.theta_root = root[pivots][:, pivots]  # Θ = theta_root @ theta_root.T

    def rows(self, n_rows: int, rng: Generator) -> Floats:
        """Centred. A seed's draws are released, and take their normals in the order of pivots."""
        return self.centred(rng.standard_normal((n_rows, len(self._pivots))).T[self._pivots], rng).T

    def centred(self, normals: Floats, rng: Generator) -> Floats:
        """`rng` gives the factors."""
        noise = self._theta.solve(self.theta_root @ normals) * self._is_drawn[:, None]
        return self._whitener.solve(noise) + self.loadings @ self.factors(normals.shape[1], rng)

    def factors(self, n_draws: int, rng: Generator) -> Floats:
        return rng.standard_normal((n_draws, self.loadings.shape[1])).T
