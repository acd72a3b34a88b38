"""A table without its common factors, for the tests of the sparse part. See docs/method.md.

Trimming suits a fit, but with enough rows what it leaves of the factors is significant. The true
precision is K - V V', for the sparse part's K and a V with a column for each factor. So the tests
take a table whose precision is larger by V V'. Arrays have a row for each column of the table.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from .._common.arrays import Floats
from .._solver.design import Design

_POWER_STEPS, _SPARE_DIRECTIONS = 10, 8
_REFITS, _ALTERNATIONS = 4, 20  # with half of either, a tall table keeps more false edges
# A correction adds more noise than it takes away if an entry of V V' has less than this z; or if
# the rows are so few that noise, with eigenvalues up to 2 √(p / n), looks like a factor.
_HARMLESS_Z, _ROWS_PER_COLUMN = 2 / 3, 5
_CLEAR_Z = 3  # a link with less could be what is left of a factor, and would then keep it there
_ROUNDING = 1e-5  # of a partial correlation; taking copies and totals out leaves less


def deflate(
    design: Design, precision: csr_array, n_factors: int, refit: Callable[[Design], csr_array]
) -> Design:
    """Return the design without its factors, given the fitted K.

    `refit` gives the K of another design. It is called only if the first K's bias could matter.
    """
    columns, n = design.rows * design.scale[:, None], design.n_samples
    factors = _likeliest_factors(columns, precision, n_factors)
    for _ in range(_REFITS if shows_errors_of_factors(design, n_factors) else 0):
        factors = _correct_factors(_add_precision(columns, factors), precision, factors, n)
        precision = refit(_as_design(_add_precision(columns, factors), design))
        factors = _likeliest_factors(columns, precision, n_factors)
    return _as_design(_add_precision(columns, factors), design)


def shows_errors_of_factors(design: Design, n_factors: int) -> bool:
    """Return whether a table is so tall that an error in V could be significant.

    An entry of V V' is about √k / p, and a test's standard error is 1 / √n.
    """
    n, p = design.n_samples, len(design.scale)
    return bool(n >= _ROWS_PER_COLUMN * p and np.sqrt(n_factors * n) / p > _HARMLESS_Z)


def _as_design(columns: Floats, like: Design) -> Design:
    scale = np.linalg.norm(columns, axis=1)
    return replace(like, rows=columns / scale[:, None], scale=scale)


def _add_precision(columns: Floats, factors: Floats) -> Floats:
    """Return columns with the covariance (S^-1 + V V')^-1, which exists even if S is singular."""
    directions, lengths, _ = np.linalg.svd(columns.T @ factors, full_matrices=False)
    return np.asarray(
        columns - columns @ directions * (1 - 1 / np.hypot(1, lengths)) @ directions.T
    )


def _likeliest_factors(columns: Floats, precision: csr_array, count: int) -> Floats:
    """Return the V of the highest likelihood, given K.

    Whitened by K, the table has a variance of 1 but for the directions that the factors stretch.
    Those are found among the samples, by subspace iteration.
    """
    basis = np.random.default_rng(0).standard_normal((columns.shape[1], count + _SPARE_DIRECTIONS))
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(columns.T @ (precision @ (columns @ basis)))[0]
    products = precision @ (projections := columns @ basis)
    variances, turn = np.linalg.eigh(projections.T @ products)
    variances = variances[-count:].clip(1)
    return np.asarray(products @ turn[:, -count:] * np.sqrt(variances - 1) / variances)


def _correct_factors(deflated: Floats, precision: csr_array, factors: Floats, n: float) -> Floats:
    """Return the V for which a debiased estimate of the whole precision is nearest to K - V V'.

    K is free on its diagonal and its clear links. `deflated` is the table without `factors`.
    """
    roots = np.sqrt(precision.diagonal() + (precision.diagonal() == 0))[:, None]
    fitted, factors = precision.toarray() / roots / roots.T, factors / roots
    residuals = fitted @ (deflated * roots)
    products = residuals @ residuals.T
    variances = np.where(fitted.diagonal() > 0, products.diagonal(), 1)[:, None]
    # This is Liu's estimate, as in `debiased_correlations`, for all the pairs.
    sparse = (fitted * (variances + variances.T) - products) / (variances * variances.T)
    whole, is_free = sparse - factors @ factors.T, (is_linked := np.abs(fitted) > _ROUNDING)
    leading = max(len(whole) - factors.shape[1], 0), len(whole) - 1
    for _ in range(_ALTERNATIONS):
        values, vectors = eigh(is_free * sparse - whole, subset_by_index=leading)
        factors = vectors * np.sqrt(values.clip(0))
        sparse = whole + factors @ factors.T
        is_free = is_linked & (np.abs(sparse) * np.sqrt(n) > _CLEAR_Z)
        np.fill_diagonal(is_free, True)
    return np.asarray(factors * roots)
