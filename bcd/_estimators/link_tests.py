"""The z of any edge or effect of a model with groups, from its own table. See docs/method.md."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csr_array, diags_array, eye_array

from .._common.arrays import Floats, Ints, Mask
from .._common.candidate import Trim
from .._common.times import Times
from .._model.debiasing import debiased_correlations, debiased_effects, null_spread, pair_products
from .._model.derived import Derived
from .._model.matrices import correlations_at
from .._model.model import Model
from .._search.assembly import assemble
from .._search.deflation import deflate, shows_errors_of_factors
from .._search.filling import Filling
from .._search.fitting import fit_whole
from .._search.rounds import refit
from .._solver.design import Design
from .._solver.overlap import seen_patterns
from .base import Estimator
from .pooling import pooled_effects, pooled_z
from .refitting import prepare_again

# A column with more links than a tenth of the rows has fitted noise, which its z would take for
# signal. Without this, a quarter of the edges kept can be false where a dense graph has few rows.
_FREE_LINKS, _ROWS_PER_LINK, _LEAST_SHARE = 0.1, 2, 0.25
_ROUNDING = 1e-9


class LinkTests:
    """The tests of a model's sparse part. Pairs of places come as two rows, the earlier first.

    Given its copy, a column depends on nothing else. So links are tested without copies and totals.
    """

    def __init__(
        self, estimator: Estimator, X: ArrayLike, sample_weight: ArrayLike | None, purpose: str
    ) -> None:
        prepared, self._derived = prepare_again(estimator, X, sample_weight, purpose)
        assert prepared.sample is not None
        self._problem, self._sample = prepared.problem, prepared.sample
        self._whole, self._n_jobs = estimator._model, estimator.n_jobs
        self.model = self._whole.sparse_part
        # Each column as a sum of those that are not derived; and the same, in the problem's order.
        self._slopes = _in_free_columns(self._derived, self.model.gaussian.p)
        self._in_problem = self._slopes[:, self._problem.layout.columns]
        self._row_at = np.where(self._slopes.diagonal(), self._problem.layout.row_at, -1)
        self._times, self._n_lags = Times.of(self.model.grouping.sizes), self.model.candidate.n_lags

    def count_possible_effects(self) -> int:
        """Return the number of entries that A could have."""
        if self._n_lags is None:
            return int(np.sum(self._problem.layout.until - self._problem.layout.since, dtype=int))
        n_covariates, q, n_times = self._times
        return q * int(np.sum(n_covariates + q * np.minimum(np.arange(n_times), self._n_lags)))

    def correlations(self, places: Ints) -> Floats:
        """Return the pairs' partial correlations; if neither is derived, without those that are."""
        correlations = correlations_at(self.model.precision_in_group_order, places)
        if self._derived:
            is_free = self._slopes.diagonal()[places].all(axis=0)
            free = self._slopes.T @ self.model.precision_in_group_order @ self._slopes
            correlations[is_free] = correlations_at(csr_array(free), places[:, is_free])
        return correlations

    def edge_z(self, places: Ints, correlations: Floats) -> Floats:
        """Return the z of some edges."""
        is_pair, pairs = self._as_originals(places)
        if self._n_lags is None:
            z = self._test_pairs(pairs, None)
        else:
            z = pooled_z(self._test_pairs, pairs, correlations[is_pair], self._times, self._n_lags)
        return self._from_originals(places, correlations, is_pair, z)

    def effect_z(self, places: Ints, coefficients: Floats) -> Floats:
        """Return the z of some effects."""
        is_pair, pairs = self._as_originals(places)
        z = self._test_effects(pairs)
        if shows_errors_of_factors(self._problem.design, self.model.candidate.trim.n_factors):
            z /= self._null_spreads()[pairs[1]]
        z = z if self._n_lags is None else pooled_effects(z, pairs, self._times, self._n_lags)
        return self._from_originals(places, coefficients, is_pair, z)

    def _as_originals(self, places: Ints) -> tuple[Mask, Ints]:
        """Return which links are between two columns that are not derived, and those pairs.

        A copy stands for its original, and a total for no one column.
        """
        starts = self._slopes.indptr
        pairs = np.where(np.diff(starts) == 1, self._slopes.indices[starts[:-1]], -1)[places]
        is_pair = (pairs.min(axis=0) >= 0) & (pairs[0] != pairs[1])
        return is_pair, np.sort(pairs[:, is_pair], axis=0)

    def _from_originals(self, places: Ints, values: Floats, is_pair: Mask, found: Floats) -> Floats:
        """Return the z of all the links. That of an exact relation is infinite."""
        z = np.sign(self._slopes.data[self._slopes.indptr[:-1]])[places].prod(axis=0) * is_pair
        z[is_pair] *= np.nan_to_num(found)
        relations = {(part, one.place) for one in self._derived for part in one.parts.tolist()}
        is_exact = pd.MultiIndex.from_arrays(places).isin(relations) if relations else False
        return np.where(is_exact, np.copysign(np.inf, values), z + 0.0)

    def _test_pairs(self, pairs: Ints, blocks: Ints | None) -> Floats:
        estimates, counts = self.estimates(pairs, blocks)
        return np.asarray(estimates * np.sqrt(counts))

    def estimates(self, pairs: Ints, blocks: Ints | None = None) -> tuple[Floats, Floats]:
        """Return each pair's debiased partial correlation or NaN, and the rows that it rests on.

        With `blocks`, a column is a predictor only within its own block.
        """
        estimates, counts = np.full((2, pairs.shape[1]), np.nan)
        rows = self._row_at[pairs]
        if not (is_tested := rows.min(axis=0) >= 0).any():
            return estimates, counts
        (model, columns), rows = self._basis, rows[:, is_tested]
        theta = model.gaussian.theta
        # T and Θ can be far sparser than their product.
        whitener = within = model.gaussian.whitener @ self._in_problem
        if blocks is None:
            precision = self._free_precision(model)
        else:
            entries = coo_array(whitener, copy=True)
            entries.data *= blocks[entries.row] == blocks[self._problem.layout.columns[entries.col]]
            (within := csr_array(entries)).eliminate_zeros()
            precision = csr_array(within.T @ theta @ within)
        residuals, seen = within.T @ (theta @ (whitener @ columns)), self._seen_shares(rows)
        estimates[is_tested] = debiased_correlations(precision, residuals, rows, seen)
        counts[is_tested] = seen * self._count_rows(model, rows)
        return estimates, counts

    def _test_effects(self, pairs: Ints) -> Floats:
        """Return the z of some (source, target), or NaN where one is constant or derived."""
        z, rows = np.full(pairs.shape[1], np.nan), self._row_at[pairs]
        groups = np.searchsorted(self.model.gaussian.bounds, pairs, side="right") - 1
        if not (is_tested := (rows.min(axis=0) >= 0) & (groups[0] < groups[1])).any():
            return z
        (model, columns), seen = self._basis, np.ones(len(z))
        seen[is_tested], sparse = self._seen_shares(rows[:, is_tested]), model.gaussian
        whitener = csr_array(sparse.whitener @ self._in_problem).sorted_indices()
        residuals = whitener @ columns
        # The precision of the groups before a bound is T' Θ T, with only their rows of T.
        weighted, scores, done = sparse.theta @ residuals, np.zeros(columns.shape), 0
        for group, which in pd.DataFrame(groups[1, is_tested]).groupby(0).indices.items():
            first, end = sparse.bounds[group : group + 2]
            tested = np.flatnonzero(is_tested)[which]
            reached = np.unique((block := whitener[done:first]).indices)
            scores[reached] += block[:, reached].T @ weighted[done:first]
            done, (sources, source) = first, np.unique(rows[0, tested], return_inverse=True)
            z[tested] = debiased_effects(
                -np.ravel(whitener[pairs[1, tested], rows[0, tested]]),
                np.array([source, pairs[1, tested] - first]),
                columns[sources],
                scores[sources],
                residuals[first:end],
                seen[tested],
            )
        z[is_tested] *= np.sqrt(seen[is_tested] * self._count_rows(model, rows[:, is_tested]))
        return z

    def _null_spreads(self) -> Floats:
        """Return for each target the standard deviation of z, among its group's absent effects.

        What is left of the factors raises it above 1, most of all in the early groups.
        """
        sizes = np.diff(self.model.gaussian.bounds)
        groups, pairs = np.arange(len(sizes)).repeat(sizes), np.triu_indices(sizes.sum(), 1)
        z = pd.Series(self._test_effects(np.array(pairs))).groupby(groups[pairs[1]])
        return np.asarray(z.agg(null_spread).reindex(groups, fill_value=1))

    def _free_precision(self, model: Model) -> csr_array:
        """Return the precision of the problem's columns, in which a derived one has no entry."""
        return csr_array(self._in_problem.T @ model.precision_in_group_order @ self._in_problem)

    @cached_property
    def _basis(self) -> tuple[Model, Floats]:
        """The model to test by, and the table: filled, without its factors, a row for each column.

        This may take whole fits, so it is built only if there is a link to test.
        """
        design, model = self._filled_design(), self.model
        problem = self._problem.unlinking([column.place for column in self._derived])

        def refit_precision(deflated: Design) -> csr_array:
            nonlocal model  # the last refit that succeeds is the one to test by
            untrimmed = model.candidate._replace(trim=Trim())
            fitted = fit_whole(replace(problem, design=deflated), untrimmed, self._n_jobs)
            if not fitted.failure:
                model = replace(model, gaussian=assemble(fitted, derived=self._derived))
            return self._free_precision(model)

        if n_factors := model.candidate.trim.n_factors:
            design = deflate(design, self._free_precision(model), n_factors, refit_precision)
        return model, design.rows * design.scale[:, None]

    def _filled_design(self) -> Design:
        if not self._sample.has_holes:
            return self._problem.design
        whole, candidate = self._whole.part_of or self._whole.gaussian, self._whole.candidate
        # A sparse part that was saved by itself has lost the factors, which the holes depend on.
        if candidate.trim.n_factors and not whole.has_factors:
            fitted = refit(self._problem, self._sample, candidate, self._derived, self._n_jobs)
            whole = assemble(fitted, self._whole.blend, self._derived)
        filling = Filling(self._sample, self._problem, self._derived)
        filling.redraw(whole, tol=0)
        return filling.design()

    def _seen_shares(self, rows: Ints) -> Floats:
        """Return the share of the table's rows that have both cells of each pair."""
        if not self._sample.has_holes:
            return np.ones(rows.shape[1])
        return pair_products(patterns := seen_patterns(self._sample), patterns, rows)

    def _count_rows(self, model: Model, rows: Ints) -> Floats:
        """Return the table's rows, less what the factors and each pair's links use up."""
        design = self._problem.design
        n = max(design.n_samples - model.candidate.trim.n_factors, 1)
        links = _count_links(model)[self._problem.layout.columns][rows].max(axis=0)
        if self._n_lags is not None:  # all the windows pay for a shared link
            links = links // (self._times.n_times - self._n_lags)
            n = max(n - design.centred, 1)  # which matters now that the rows may be very few
        return np.clip(n - _ROWS_PER_LINK * (links - _FREE_LINKS * n), _LEAST_SHARE * n, n)


def _in_free_columns(derived: Sequence[Derived], p: int) -> csr_array:
    """Return a row for each column, with its slopes on the columns that are not derived."""
    slopes = eye_array(p, format="lil")
    for column in derived:
        slopes[[column.place]] = csr_array(column.slopes[None]) @ slopes[column.parts].tocsr()
    return csr_array(slopes)


def _count_links(model: Model) -> Ints:
    """Return each column's number of links, in the matrices that the penalties made sparse."""
    links, theta = model.gaussian.coef, model.gaussian.solvable_theta
    if model.candidate.last.penalty == "convex":
        units = diags_array(theta.diagonal() ** -0.5)
        links = abs(units @ (theta @ links) @ units) > _ROUNDING
    links = links != 0
    return np.asarray(links.sum(axis=0) + links.sum(axis=1) + np.diff(theta.indptr) - 1)
