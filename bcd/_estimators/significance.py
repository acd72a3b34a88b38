"""Which edges and effects are real, at a known rate of false ones. See docs/method.md."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array, diags_array, eye_array

from .._common.arrays import Floats, Ints
from .._common.times import Times
from .._inputs.arguments import check_choice
from .._model.debiasing import debiased_correlations, debiased_effects, pair_products, q_values
from .._model.derived import Derived
from .._model.model import Model
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._search.filling import Filling
from .._search.rounds import refit
from .._series.significance import series_links_with_z
from .._solver.design import Design
from .._solver.layout import Layout
from .._solver.overlap import seen_patterns
from .._solver.trimming import decompose, trim_design
from .base import Estimator, sparse_part_of
from .fitted import FittedEstimator
from .pooling import pooled_effects, pooled_z
from .preparing import Prepared
from .refitting import prepare_again
from .var import BlockCholeskyVAR

# A column with more links than a tenth of the rows has fitted noise, which its z would take for
# signal. Without this, a quarter of the edges kept can be false where a dense graph has few rows.
_FREE_LINKS, _ROWS_PER_LINK, _LEAST_SHARE = 0.1, 2, 0.25
_ROUNDING = 1e-9


def significance(
    model: Estimator | BlockCholeskyVAR,
    X: ArrayLike,
    *,
    of: str = "edges",
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Test each of a model's edges or effects, with control of the false discovery rate.

    Of those with a `q_value` of at most 0.05, about 5% or fewer are false, if the rows are
    independent and Gaussian; or for a series, its noise. With factors, they are those of
    `sparse_part_`, and **that rate does not hold**: what trimming leaves of the factors is
    significant too, given enough rows. Where the times share a model, a link is tested on all the
    times that have it.

    Parameters
    ----------
    model : fitted estimator
    X : array or DataFrame
        The table that it was fitted on.
    of : "edges" or "effects"
    sample_weight : array of shape (n,) or None
        The weights that it was fitted with.

    Returns
    -------
    DataFrame
        `model.edges()` or `model.effects()` with `z`, which is about standard normal where there is
        no link, and `q_value`; the most significant first.

    Examples
    --------
    >>> X, truth = bcd.datasets.make_staged([5] * 3, 400, random_state=0)
    >>> edges = bcd.significance(bcd.BlockCholesky([5] * 3).fit(X), X)
    >>> bool(truth[edges["source"][0], edges["target"][0]] != 0)
    True
    """
    check_choice(of, "of", ("edges", "effects"))
    links = links_with_z(model, X, [of], sample_weight)[of]
    return links.sort_values("z", key=lambda z: -z.abs(), kind="stable", ignore_index=True)


def links_with_z(
    model: FittedEstimator[Any],
    X: ArrayLike,
    kinds: Sequence[str],
    sample_weight: ArrayLike | None = None,
) -> dict[str, pd.DataFrame]:
    """Return the table of `significance` for "edges", "effects" or both, with the strongest first.

    X is prepared and filled once for both.
    """
    if isinstance(model, BlockCholeskyVAR):
        if sample_weight is not None:
            raise ValueError("BlockCholeskyVAR is fitted without sample_weight; leave it out.")
        with limit_blas(count_threads(model.n_jobs)):
            return series_links_with_z(model._model, X, kinds, model.n_jobs)
    sparse = sparse_part_of(model)
    assert isinstance(model, Estimator)
    prepared, derived = prepare_again(model, X, sample_weight, "significance")
    layout = prepared.problem.layout
    # This may take a whole fit, so it is built only if there is a link to test.
    get_design = cache(partial(_design, model._model, prepared, derived, model.n_jobs))

    def test(of: str) -> pd.DataFrame:
        if of == "edges":
            (places, values), p = sparse.ranked_links(), int(np.sum(~sparse.gaussian.aside))
            table, n_pairs = sparse.label_links(places, values), p * (p - 1) // 2
        else:
            places, values = sparse.ranked_effects()
            table, n_pairs = sparse.label_effects(places, values), _count_effects(sparse, layout)
        z = np.zeros(len(values))
        if len(z) and len(layout.columns):
            design = get_design()
            with limit_blas(count_threads(model.n_jobs)):
                z = _z_scores(sparse, prepared, design, derived, of, places, values)
        return table.assign(z=z, q_value=q_values(z, max(n_pairs, len(z))))

    return {of: test(of) for of in kinds}


def _count_effects(model: Model, layout: Layout) -> int:
    """Return the number of entries that A could have."""
    if (n_lags := model.candidate.n_lags) is None:
        return int(np.sum(layout.until - layout.since, dtype=int))
    n_covariates, q, n_times = Times.of(layout.sizes)
    return q * int(np.sum(n_covariates + q * np.minimum(np.arange(n_times), n_lags)))


def _z_scores(
    model: Model,
    prepared: Prepared,
    design: Design,
    derived: Sequence[Derived],
    of: str,
    places: Ints,
    values: Floats,
) -> Floats:
    """Return the z of each edge or effect of a sparse model.

    Given its copy, a column depends on nothing else. So links are tested without copies and totals.
    """
    z, parts = np.zeros(len(values)), _in_free_columns(derived, model.gaussian.p)
    # A copy stands for its original, and a total for no one column.
    originals = np.where(np.diff(parts.indptr) == 1, parts.indices[parts.indptr[:-1]], -1)
    signs = np.sign(parts.data[parts.indptr[:-1]])[places].prod(axis=0)
    pairs = originals[places]
    is_pair = (pairs.min(axis=0) >= 0) & (pairs[0] != pairs[1])
    pairs = np.sort(pairs[:, is_pair], axis=0)
    test, n_lags = partial(_test_pairs, model, prepared, design, parts), model.candidate.n_lags
    times = Times.of(model.grouping.sizes)
    if of == "effects":
        found = _test_effects(model, prepared, design, parts, pairs)
        found = found if n_lags is None else pooled_effects(found, pairs, times, n_lags)
    elif n_lags is None:
        found = test(pairs, None)
    else:
        found = pooled_z(test, pairs, values[is_pair], times, n_lags)
    z[is_pair] = signs[is_pair] * np.nan_to_num(found)

    relations = {(part, column.place) for column in derived for part in column.parts.tolist()}
    is_exact = pd.MultiIndex.from_arrays(places).isin(relations) if relations else False
    return np.where(is_exact, np.copysign(np.inf, values), z)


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
    correlation = debiased_correlations(csr_array(precision), residuals, rows)
    z[is_tested] = correlation * np.sqrt(_count_rows(model, prepared, rows))
    return z


def _test_effects(
    model: Model, prepared: Prepared, design: Design, parts: csr_array, pairs: Ints
) -> Floats:
    """Return the z of some (source, target), or NaN where one is constant or derived."""
    sparse, layout, z = model.gaussian, prepared.problem.layout, np.full(pairs.shape[1], np.nan)
    rows = np.where(parts.diagonal(), layout.row_at, -1)[pairs]
    groups = np.searchsorted(sparse.bounds, pairs, side="right") - 1
    is_tested = (rows.min(axis=0) >= 0) & (groups[0] < groups[1])
    whitener = csr_array(sparse.whitener @ parts[:, layout.columns]).sorted_indices()
    columns = design.rows * design.scale[:, None]
    residuals = whitener @ columns
    # The precision of the groups before a bound is T' Θ T, with only their rows of T.
    weighted, scores, done = sparse.theta @ residuals, np.zeros(columns.shape), 0
    for group, which in pd.DataFrame(groups[1, is_tested]).groupby(0).indices.items():
        (first, end), tested = sparse.bounds[group : group + 2], np.flatnonzero(is_tested)[which]
        reached = np.unique((block := whitener[done:first]).indices)
        scores[reached] += block[:, reached].T @ weighted[done:first]
        done, (sources, source) = first, np.unique(rows[0, tested], return_inverse=True)
        z[tested] = debiased_effects(
            -np.ravel(whitener[pairs[1, tested], rows[0, tested]]),
            np.array([source, pairs[1, tested] - first]),
            columns[sources],
            scores[sources],
            residuals[first:end],
        )
    z[is_tested] *= np.sqrt(_count_rows(model, prepared, rows[:, is_tested]))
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
    if not sample.has_holes:
        return counts
    return counts * pair_products(patterns := seen_patterns(sample), patterns, pairs)


def _count_links(model: Model) -> Ints:
    """Return each column's number of links, in the matrices that the penalties made sparse."""
    links, theta = model.gaussian.coef, model.gaussian.solvable_theta
    if model.candidate.last.penalty == "convex":
        units = diags_array(theta.diagonal() ** -0.5)
        links = abs(units @ (theta @ links) @ units) > _ROUNDING
    links = links != 0
    return np.asarray(links.sum(axis=0) + links.sum(axis=1) + np.diff(theta.indptr) - 1)
