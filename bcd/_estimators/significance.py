"""Which edges are real, at a known rate of false ones. See docs/method.md."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array, diags_array, eye_array
from scipy.special import ndtr
from scipy.stats import false_discovery_control

from .._common.arrays import Floats, Ints
from .._common.singles import inner_products
from .._common.times import Times
from .._model.derived import Derived
from .._model.model import Model
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._search.filling import Filling
from .._search.rounds import refit
from .._solver.design import Design
from .._solver.overlap import seen_patterns
from .._solver.trimming import decompose, trim_design
from .base import Estimator
from .pooling import pooled_z
from .preparing import Prepared
from .refitting import find_derived, prepare_again, sparse_part_of

# A column with more links than a tenth of the rows has fitted noise, which its z would take for
# signal. Without this, a quarter of the edges kept can be false where a dense graph has few rows.
_FREE_LINKS, _ROWS_PER_LINK, _LEAST_SHARE = 0.1, 2, 0.25
_ROUNDING, _PANEL = 1e-9, 32


def significance(
    model: Estimator, X: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> pd.DataFrame:
    """Test each of a model's edges, with control of the false discovery rate.

    Of the edges with a `q_value` of at most 0.05, about 5% or fewer are false, if the rows are
    independent and Gaussian. With factors, the edges are those of `sparse_part_`, and **that rate
    does not hold**: what trimming leaves of the factors is significant too, given enough rows.
    Where the times share a model, an edge is tested on all the times that have it.

    Parameters
    ----------
    model : fitted estimator
    X : array or DataFrame
        The table that it was fitted on.
    sample_weight : array of shape (n,) or None
        The weights that it was fitted with.

    Returns
    -------
    DataFrame
        `model.edges()` with `z`, which is about standard normal where there is no edge, and
        `q_value`; the most significant first.

    Examples
    --------
    >>> X, truth = bcd.datasets.make_staged([5] * 3, 400, random_state=0)
    >>> edges = bcd.significance(bcd.BlockCholesky([5] * 3).fit(X), X)
    >>> bool(truth[edges["source"][0], edges["target"][0]] != 0)
    True
    """
    edges = tested_edges(model, X, sample_weight)
    return edges.sort_values("z", key=lambda z: -z.abs(), kind="stable", ignore_index=True)


def tested_edges(model: Estimator, X: ArrayLike, sample_weight: ArrayLike | None) -> pd.DataFrame:
    """Return the table of `significance`, in the order of `edges()`."""
    sparse = sparse_part_of(model)
    prepared = prepare_again(model, X, sample_weight, "significance")
    derived, (places, correlations) = find_derived(model, prepared), sparse.ranked_links()
    z = np.zeros(len(correlations))
    if len(z) and len(prepared.problem.layout.columns):
        design = _design(model._model, prepared, derived, model.n_jobs)
        with limit_blas(count_threads(model.n_jobs)):
            z = _z_scores(sparse, prepared, design, derived, places, correlations)
    edges, p = sparse.label_links(places, correlations), int(np.sum(~sparse.gaussian.aside))
    return edges.assign(z=z, q_value=_q_values(z, p * (p - 1) // 2))


def _z_scores(
    model: Model,
    prepared: Prepared,
    design: Design,
    derived: Sequence[Derived],
    places: Ints,
    correlations: Floats,
) -> Floats:
    """Return the z of each edge of a sparse model.

    Given its copy, a column depends on nothing else. So edges are tested without copies and totals.
    """
    z, parts = np.zeros(len(correlations)), _in_free_columns(derived, model.gaussian.p)
    # A copy stands for its original, and a total for no one column.
    originals = np.where(np.diff(parts.indptr) == 1, parts.indices[parts.indptr[:-1]], -1)
    signs = np.sign(parts.data[parts.indptr[:-1]])[places].prod(axis=0)
    pairs = originals[places]
    is_pair = (pairs.min(axis=0) >= 0) & (pairs[0] != pairs[1])
    pairs = np.sort(pairs[:, is_pair], axis=0)
    test = partial(_test_pairs, model, prepared, design, parts)
    if (n_lags := model.candidate.n_lags) is None:
        found = test(pairs, None)
    else:
        found = pooled_z(test, pairs, correlations[is_pair], Times.of(model.grouping.sizes), n_lags)
    z[is_pair] = signs[is_pair] * np.nan_to_num(found)

    relations = {(part, column.place) for column in derived for part in column.parts.tolist()}
    is_exact = pd.MultiIndex.from_arrays(places).isin(relations) if relations else False
    return np.where(is_exact, np.copysign(np.inf, correlations), z)


def _test_pairs(
    model: Model,
    prepared: Prepared,
    design: Design,
    parts: csr_array,
    pairs: Ints,
    blocks: Ints | None,
) -> Floats:
    """Return the z of some pairs of columns, or NaN where one is constant or derived.

    With `blocks`, a column counts as a predictor only within its own block.
    """
    sparse, layout, z = model.gaussian, prepared.problem.layout, np.full(pairs.shape[1], np.nan)
    rows, spread = np.where(parts.diagonal(), layout.row_at, -1)[pairs], parts[:, layout.columns]
    rows = rows[:, (is_tested := rows.min(axis=0) >= 0)]
    whitener = within = sparse.whitener @ spread  # it and Θ can be far sparser than their product
    if blocks is None:
        precision = spread.T @ model.precision_in_group_order @ spread
    else:
        entries = coo_array(whitener, copy=True)
        entries.data *= blocks[entries.row] == blocks[layout.columns[entries.col]]
        (within := csr_array(entries)).eliminate_zeros()
        precision = within.T @ sparse.theta @ within
    residuals = within.T @ (sparse.theta @ (whitener @ (design.rows * design.scale[:, None])))
    correlation = _debiased_correlations(csr_array(precision), residuals, rows)
    z[is_tested] = correlation * np.sqrt(_count_rows(model, prepared, rows))
    return z


def _in_free_columns(derived: Sequence[Derived], p: int) -> csr_array:
    """Return a row for each column, with its slopes on the columns that are not derived."""
    slopes = eye_array(p, format="lil")
    for column in derived:
        slopes[[column.place]] = csr_array(column.slopes[None]) @ slopes[column.parts].tocsr()
    return csr_array(slopes)


def _design(
    model: Model, prepared: Prepared, derived: Sequence[Derived], n_jobs: int | None
) -> Design:
    """Return the table as the sparse part was fitted to it: filled, and trimmed of its factors."""
    problem, sample, trim = prepared.problem, prepared.sample, model.candidate.trim
    design, whole = problem.design, model.part_of or model.gaussian
    assert sample is not None
    # A sparse part that was saved by itself has lost the factors, which the holes depend on.
    if sample.has_holes and trim.n_factors and not whole.has_factors:
        return refit(problem, sample, model.candidate, derived, n_jobs).problem.design
    with limit_blas(count_threads(n_jobs)):
        if sample.has_holes:
            filling = Filling(sample, problem, derived)
            filling.redraw(whole, tol=0)
            design = filling.design()
        if trim.n_factors:
            design = trim_design(design, decompose(design.rows, trim.n_factors), trim).design
    return design


def _debiased_correlations(precision: csr_array, residuals: Floats, pairs: Ints) -> Floats:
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
    return _products(residuals, pairs) - entries * corrections


def _count_rows(model: Model, prepared: Prepared, pairs: Ints) -> Floats:
    """Return the rows that have both cells of each pair, less what factors and links use up."""
    design, sample = prepared.problem.design, prepared.sample
    assert sample is not None
    n = max(design.n_samples - model.candidate.trim.n_factors, 1)
    links = _count_links(model)[prepared.problem.layout.columns][pairs].max(axis=0)
    if (n_lags := model.candidate.n_lags) is not None:  # all the windows pay for a shared link
        links = links // (Times.of(model.grouping.sizes).n_times - n_lags)
        n = max(n - design.centred, 1)  # which matters now that the rows may be very few
    counts = np.clip(n - _ROWS_PER_LINK * (links - _FREE_LINKS * n), _LEAST_SHARE * n, n)
    return counts * _products(seen_patterns(sample), pairs) if sample.has_holes else counts


def _count_links(model: Model) -> Ints:
    """Return each column's number of links, in the matrices that the penalties made sparse."""
    links, theta = model.gaussian.coef, model.gaussian.solvable_theta
    if model.candidate.last.penalty == "convex":
        units = diags_array(theta.diagonal() ** -0.5)
        links = abs(units @ (theta @ links) @ units) > _ROUNDING
    links = links != 0
    return np.asarray(links.sum(axis=0) + links.sum(axis=1) + np.diff(theta.indptr) - 1)


def _products(rows: np.ndarray, pairs: Ints) -> Floats:
    """Return the inner product of each pair of rows, by panels, since neighbours share partners."""
    order, products = np.argsort(pairs[0], kind="stable"), np.empty(pairs.shape[1])
    firsts = range(0, len(rows), _PANEL)
    panels = np.split(order, np.searchsorted(pairs[0, order], firsts[1:]))
    for first, panel in zip(firsts, panels, strict=True):
        partners, places = np.unique(pairs[1, panel], return_inverse=True)
        block = inner_products(rows[first : first + _PANEL], rows[partners])
        products[panel] = block[pairs[0, panel] - first, places]
    return products


def _q_values(z: Floats, n_pairs: int) -> Floats:
    """Return Benjamini and Hochberg's q-values, where a pair that is no edge has p = 1."""
    among_edges = false_discovery_control(2 * ndtr(-np.abs(z)))
    return np.minimum(among_edges * n_pairs / max(len(z), 1), 1)
