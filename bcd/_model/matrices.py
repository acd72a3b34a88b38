"""A Gaussian's p x p matrices, which are built only on request."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky
from scipy.sparse import block_diag, csr_array

from .._common.arrays import Floats, Ints
from .._common.memory import require_memory
from .._kernels import solver
from .algebra import solve_lower, unit_blocks
from .gaussian import Gaussian

_FACTORS_REMEDY = "With common factors every pair is linked, so use sparse_part_ and loadings_."


def require_dense_room(gaussian: Gaussian, name: str, bytes_each: int = 16) -> None:
    """Raise MemoryError if the dense matrix of this name would not fit."""
    remedy = "Use sparse_precision_, or coef_ and noise_precision_."
    if gaussian.has_factors:  # their low-rank term takes one more array
        remedy, bytes_each = _FACTORS_REMEDY, bytes_each + 8
    require_memory(bytes_each * gaussian.p**2, f"A dense {name} at p = {gaussian.p:,}", remedy)


def count_precision_entries(coef: csr_array, theta: csr_array) -> int:
    """Return the number of non-zeros in the lower triangle of T' Θ T, with its diagonal."""
    return solver.count_precision_entries(
        coef.indptr.astype(np.int64),
        coef.indices.astype(np.intc, copy=False),
        theta.indptr.astype(np.int64),
        theta.indices.astype(np.intc, copy=False),
    )


def sparse_precision(gaussian: Gaussian) -> csr_array:
    """Return Ω as a sparse matrix, which is full if there are factors."""
    if gaussian.has_factors:
        # The guard allows for the partial correlations and edges, which are built from the result.
        require_dense_room(gaussian, "Ω, which edges and partial correlations need too,", 92)
        return csr_array(dense_precision(gaussian))
    # The zeros of the convex penalty, and those beside a copy or total, come about by cancellation.
    # What rounding leaves of them is no edge.
    precision = _sparse_product(gaussian)
    roots = np.sqrt(precision.diagonal())
    limits = np.repeat(roots, np.diff(precision.indptr)) * roots[precision.indices] * 1e-13
    precision.data[np.abs(precision.data) < limits] = 0
    precision.eliminate_zeros()
    return precision


def _sparse_product(gaussian: Gaussian) -> csr_array:
    """Return T' Θ T."""
    require_memory(
        96 * count_precision_entries(gaussian.coef, gaussian.theta),  # with its copies on the way
        "The sparse precision matrix",
        "Raise the penalties, or use coef_ and noise_precision_.",
    )
    product = gaussian.whitener.T @ (gaussian.theta @ gaussian.whitener)
    return csr_array((product + product.T) / 2)


def dense_precision(gaussian: Gaussian) -> Floats:
    precision = _sparse_product(gaussian).toarray()
    if gaussian.has_factors:
        precision -= gaussian.correction @ gaussian.correction.T
    return precision


def dense_covariance(gaussian: Gaussian) -> Floats:
    covariance = np.empty((gaussian.p, gaussian.p))
    for block, units in unit_blocks(gaussian.p, np.arange(gaussian.p)):
        covariance[block] = gaussian.covariance.times(units).T
    covariance += covariance.T
    covariance /= 2
    covariance[gaussian.aside] = 0
    return covariance


def overall_coef(gaussian: Gaussian) -> csr_array:
    """Return each group's regression on the earlier ones, with what those say of the factors."""
    if not gaussian.has_factors:
        return gaussian.coef
    require_dense_room(gaussian, "coef_", 32)
    loadings, weighted = gaussian.noise_loadings, gaussian.weighted_loadings
    # Given the groups so far, the factors have this precision, and precision @ mean = slopes.T @ x.
    precision, slopes = np.eye(loadings.shape[1]), np.zeros(loadings.shape)
    coef = gaussian.coef.toarray()
    for first, end in pairwise(gaussian.bounds):
        gain = cho_solve(cho_factor(precision), loadings[first:end].T)
        coef[first:end, :first] += (slopes[:first] @ gain).T
        precision += loadings[first:end].T @ weighted[first:end]
        slopes += gaussian.whitener[first:end].T @ weighted[first:end]
    return csr_array(coef)


def factors_roots(gaussian: Gaussian, bounds: Ints) -> Iterator[tuple[slice, Floats]]:
    """Yield each group, with the root of the factors' precision given the groups so far."""
    loadings, weighted = gaussian.noise_loadings, gaussian.weighted_loadings
    precision = np.eye(loadings.shape[1])
    for first, end in pairwise(bounds):
        precision += loadings[first:end].T @ weighted[first:end]
        yield slice(first, end), cholesky(precision, lower=True)


def overall_theta(gaussian: Gaussian) -> csr_array:
    """Return each group's precision given the earlier ones, which leave the factors in doubt."""
    if not gaussian.has_factors:
        return gaussian.theta
    sizes = np.diff(gaussian.bounds)
    what = f"A dense noise_precision_ for groups of up to {sizes.max():,} columns"
    require_memory(64 * np.sum(sizes**2.0), what, _FACTORS_REMEDY)
    blocks = []
    for span, root in factors_roots(gaussian, gaussian.bounds):
        lost = solve_lower(root, gaussian.weighted_loadings[span].T)
        blocks.append(csr_array(gaussian.theta[span, span].toarray() - lost.T @ lost))
    return csr_array(block_diag(blocks))


def correlations_at(precision: csr_array, pairs: Ints) -> Floats:
    """Return the partial correlations of some pairs, which are two rows; 0 without a diagonal."""
    reciprocal = 1 / np.sqrt(precision.diagonal() + (precision.diagonal() == 0))
    entries = np.ravel(precision[pairs[0], pairs[1]]) if pairs.size else np.empty(0)
    return np.asarray(0 - entries * (reciprocal[pairs[0]] * reciprocal[pairs[1]]))
