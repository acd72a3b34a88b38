"""A sparse Gaussian plus common factors. Only what is dense by definition forms a p x p array."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.sparse import block_diag, csr_array

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import require_memory
from .._inputs.arguments import Generator
from .kalman import filter_groups
from .sampling import Sampler
from .solves import paired_sums
from .sparse import SparseGaussian

_REMEDY = "With common factors every pair is linked, so use sparse_part_ and loadings_."


@dataclass(frozen=True)
class FactorGaussian:
    """x = s + L f, where s follows `sparse` and f is standard normal; so Σ = Σ_s + L L'.

    It has the members of a `SparseGaussian`, which here describe the whole Gaussian.
    """

    sparse: SparseGaussian
    loadings: Floats  # L, with zeros for a variable that is set aside

    @property
    def p(self) -> int:
        return self.sparse.p

    @property
    def mean(self) -> Floats:
        return self.sparse.mean

    @property
    def bounds(self) -> Ints:
        return self.sparse.bounds

    @property
    def aside(self) -> Mask:
        return self.sparse.aside

    @cached_property
    def _noise_loadings(self) -> Floats:
        """B = (I - A) L, for the sparse part's A."""
        return self.sparse.whitener @ self.loadings

    def centre(self, X: Floats) -> Floats:
        return self.sparse.centre(X)

    def distances(self, centred: Floats) -> tuple[Floats, float]:
        noise, theta = self.sparse.whitener @ centred.T, self.sparse.solvable_theta
        filtered = filter_groups(noise, self._noise_loadings, theta, self.bounds)
        return filtered.distances.T, self.sparse.log_det - filtered.log_det

    def given(self, missing: Mask) -> "FactorConditional":
        return FactorConditional(self, missing)

    def sample(self, n_samples: int, rng: Generator) -> Floats:
        return Sampler(self.sparse, self.loadings).rows(n_samples, rng) + self.mean

    def require_dense_room(self, name: str, bytes_each: int = 24) -> None:
        require_memory(bytes_each * self.p**2, f"A dense {name} at p = {self.p:,}", _REMEDY)

    def dense_covariance(self) -> Floats:
        covariance = self.sparse.dense_covariance()
        covariance += self.loadings @ self.loadings.T
        return covariance

    def dense_precision(self) -> Floats:
        correction = woodbury_terms(self.sparse, self._noise_loadings)[1]
        precision = self.sparse.dense_precision()
        precision -= correction @ correction.T
        return precision

    def sparse_precision(self) -> csr_array:
        # The partial correlations and the list of edges are built from it, and take the most.
        self.require_dense_room("Ω, which edges and partial correlations need too,", 100)
        return csr_array(self.dense_precision())

    @property
    def coef(self) -> csr_array:
        """The sparse part's regressions, plus B times the factors' mean given earlier groups."""
        self.require_dense_room("coef_", 40)
        loadings, weighted = self._noise_loadings, self.sparse.theta @ self._noise_loadings
        coef, information = self.sparse.coef.toarray(), np.eye(loadings.shape[1])
        pull = np.zeros(loadings.shape)  # information @ that mean = pull.T @ x
        for first, end in pairwise(self.bounds):
            gain = cho_solve(cho_factor(information), loadings[first:end].T)
            coef[first:end, :first] += (pull[:first] @ gain).T
            information += loadings[first:end].T @ weighted[first:end]
            pull += self.sparse.whitener[first:end].T @ weighted[first:end]
        return csr_array(coef)

    @property
    def theta(self) -> csr_array:
        """The sparse part's, less what is still unknown of the factors at each group."""
        largest, cells = np.diff(self.bounds).max(), np.sum(np.diff(self.bounds) ** 2.0)
        what = f"A dense noise_precision_ for groups of up to {largest:,} columns"
        require_memory(64 * cells, what, _REMEDY)
        loadings, weighted = self._noise_loadings, self.sparse.theta @ self._noise_loadings
        blocks, information = [], np.eye(loadings.shape[1])
        for first, end in pairwise(self.bounds):
            information += loadings[first:end].T @ weighted[first:end]
            root = cholesky(information, lower=True)
            correction = solve_triangular(root, weighted[first:end].T, lower=True)
            block = self.sparse.theta[first:end, first:end].toarray() - correction.T @ correction
            blocks.append(csr_array(block))
        return csr_array(block_diag(blocks))


Distribution: TypeAlias = SparseGaussian | FactorGaussian


def parts_of(whole: Distribution) -> tuple[SparseGaussian, Floats]:
    """The sparse part, and the loadings, which have no columns without factors."""
    if isinstance(whole, FactorGaussian):
        return whole.sparse, whole.loadings
    return whole, np.empty((whole.p, 0))


def join_parts(sparse: SparseGaussian, loadings: Floats) -> Distribution:
    return FactorGaussian(sparse, loadings) if loadings.size else sparse


class FactorConditional:
    """As `Conditional`: the factors given the observed variables, then the rest given both.

    A vector that the sparse part has completed meets its Ω as the observed variables alone meet
    their own precision. So no marginal has to be formed.
    """

    def __init__(self, gaussian: FactorGaussian, missing: Mask) -> None:
        sparse = gaussian.sparse
        self._given, self._missing, self._whitener = sparse.given(missing), missing, sparse.whitener
        completed = self._given.complete(gaussian.loadings)
        self._unexplained = (gaussian.loadings - completed)[missing]
        noise_loadings = sparse.whitener @ completed
        self._weighted = sparse.theta @ noise_loadings
        self._root = _information_root(noise_loadings, self._weighted)

    def complete(self, centred: Floats) -> Floats:
        completed = self._given.complete(centred)
        pull = self._weighted.T @ (self._whitener @ completed)
        factors = cho_solve((self._root, True), pull)
        completed[self._missing] += self._unexplained @ factors
        return completed

    def variances(self) -> Floats:
        spread = solve_triangular(self._root, self._unexplained.T, lower=True)
        return self._given.variances() + paired_sums(spread, spread)


def woodbury_terms(sparse: SparseGaussian, noise_loadings: Floats) -> tuple[Floats, Floats]:
    """The root of the factors' precision, and the V for which Ω is the sparse part's less V V'."""
    weighted = sparse.solvable_theta @ noise_loadings
    root = _information_root(noise_loadings, weighted)
    scaled = solve_triangular(root, weighted.T, lower=True).T if len(root) else weighted
    return root, sparse.whitener.T @ scaled


def _information_root(loadings: Floats, weighted: Floats) -> Floats:
    """The lower Cholesky factor of the factors' precision, I + B' Θ B."""
    information = np.eye(loadings.shape[1]) + loadings.T @ weighted
    return cholesky(information, lower=True) if len(information) else information
