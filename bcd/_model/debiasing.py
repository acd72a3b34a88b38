"""Estimates of single links that are free of the penalty's bias, and their q-values.

Arrays have a row for each column of the table. Times the root of the number of rows, an estimate is
about standard normal where there is no link.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri
from scipy.stats import false_discovery_control

from .._common.arrays import Floats, Ints
from .._common.singles import inner_products

_PANEL = 32
_FEWEST_NULLS, _WIDEST_NULL = 20, 3  # a wider spread means that most of the links are real


def debiased_correlations(
    precision: csr_array, residuals: Floats, pairs: Ints, seen: Floats | float = 1
) -> Floats:
    """Return Liu's estimate of each pair's partial correlation, free of the penalty's bias.

    `residuals` is Ω times the variables, and is overwritten.
    """
    lengths, (left, right) = np.linalg.norm(residuals, axis=1), pairs
    lengths[lengths == 0] = np.inf  # a column that is predicted exactly shows nothing
    residuals /= lengths[:, None]
    # Each residual was Ω_ii times Liu's, and these are the roots of his r_ii.
    spreads = np.nan_to_num(lengths, posinf=0) / precision.diagonal().clip(np.finfo(float).tiny)
    precision.sort_indices()
    entries = np.ravel(precision[left, right]) if len(left) else np.empty(0)
    corrections = spreads[left] / lengths[right] + spreads[right] / lengths[left]
    fitted = -entries * corrections / 2
    return fitted + _per_seen_row(pair_products(residuals, residuals, pairs) + fitted, seen)


def debiased_effects(
    coefficients: Floats,
    pairs: Ints,
    sources: Floats,
    scores: Floats,
    residuals: Floats,
    seen: Floats | float = 1,
) -> Floats:
    """Return the debiased lasso's estimate of each (source, target), as a correlation.

    `scores` is the sources' own precision times `sources`, and `residuals` are the targets'.
    """
    (source, target), overlaps = pairs, np.einsum("ij,ij->i", sources, scores)
    lengths = np.linalg.norm(scores, axis=1)[source] * np.linalg.norm(residuals, axis=1)[target]
    corrections = _per_seen_row(pair_products(scores, residuals, pairs), seen)
    return (coefficients * overlaps[source] + corrections) / np.where(lengths > 0, lengths, np.inf)


def _per_seen_row(corrections: Floats, seen: Floats | float) -> Floats:
    """Return corrections over the share of rows that show each pair.

    A filled cell only repeats the fit, so its row adds nothing to a correction.
    """
    return corrections / np.where(np.greater(seen, 0), seen, np.inf)


def null_spread(z: ArrayLike) -> float:
    """Return the standard deviation of z where there is no link, which must hold for most."""
    sizes = np.abs(np.asarray(z)[np.isfinite(z)])
    if len(sizes) < _FEWEST_NULLS:
        return 1
    spread = np.median(sizes) / ndtri(0.75)
    for _ in range(3):  # each time without those that are clear by then
        spread = np.sqrt(np.mean(sizes[sizes <= 3 * spread] ** 2))
    return float(np.clip(spread, 1, _WIDEST_NULL))


def pair_products(left: np.ndarray, right: np.ndarray, pairs: Ints) -> Floats:
    """Return the inner product of each pair of rows, by panels, since neighbours share partners."""
    order, products = np.argsort(pairs[0], kind="stable"), np.empty(pairs.shape[1])
    firsts = range(0, len(left), _PANEL)
    panels = np.split(order, np.searchsorted(pairs[0, order], firsts[1:]))
    for first, panel in zip(firsts, panels, strict=True):
        partners, places = np.unique(pairs[1, panel], return_inverse=True)
        block = inner_products(left[first : first + _PANEL], right[partners])
        products[panel] = block[pairs[0, panel] - first, places]
    return products


def q_values(z: Floats, n_pairs: int) -> Floats:
    """Return Benjamini and Hochberg's q-values, where a pair that is no link has p = 1."""
    among_links = false_discovery_control(2 * ndtr(-np.abs(z)))
    return np.minimum(among_links * n_pairs / max(len(z), 1), 1)
