"""The windows of adjacent times, which give all times one set of rows to be fitted to.

A window with L lags has any covariates, then L + 1 groups of measures. Its last group's fit serves
every time that has L times before it, and its earlier groups' fits serve the first times.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common.arrays import Floats, Indices, Ints, Mask
from .._common.times import Times, doubling_lags
from .design import Design, covariance_root, is_tall, normalise
from .gram import rounded_gram
from .layout import Layout
from .overlap import Overlap
from .problem import Problem


@dataclass(frozen=True)
class Windows:
    """A table's problem, and the problem that its windows pose."""

    table: Problem
    n_lags: int

    @cached_property
    def times(self) -> Times:
        return Times.of(self.table.layout.sizes)

    @property
    def count(self) -> int:
        """The number of windows in each row of the table."""
        return self.times.n_times - self.n_lags

    @cached_property
    def sources(self) -> Indices:
        """For each of the table's columns, the row of its design that the windows hold, or -1.

        A column that the design lacks, as a constant or a copy, is stood in for by its measure's
        last value. A zero there would ruin the next forecasts of a smooth series.
        """
        covariates, measures = np.split(self.table.layout.row_at, [self.times.n_covariates])
        carried = np.maximum.accumulate(measures.reshape(self.times.n_times, -1))
        return np.append(covariates, carried)

    @cached_property
    def shifts(self) -> Ints:
        """For each row of the table's design, how many times later it is than its fit's group.

        A time with fewer than `n_lags` before it takes the fit with 0, 1, 2, 4, ... lags.
        """
        time = self.times.time_of(self.table.layout.columns).clip(0)
        fitted = np.array([0, *doubling_lags(self.n_lags)])
        return time - fitted[np.searchsorted(fitted, time, side="right") - 1]

    @cached_property
    def fit_rows(self) -> Ints:
        """For each row of the table's design, the row of the windows' fit that it takes.

        A column that is to have no links takes a spare row, past those of the windows' design.
        """
        table, layout = self.table, self._linked_problem.layout
        rows = layout.row_at[self.times.later(table.layout.columns, -self.shifts)]
        is_cut = False if table.unlinked is None else table.unlinked[table.layout.columns]
        return np.where(is_cut | (rows < 0), len(layout.columns) + table.layout.positions, rows)

    @property
    def n_fit_rows(self) -> int:
        """The number of the fit's rows, with the spare ones."""
        return len(self.problem.layout.columns) + int(self.problem.layout.sizes.max())

    def taken_by(self, rows: Ints | slice = slice(None)) -> Mask:
        """Return which rows of the windows' design give their fit to these rows of the table's."""
        size = len(self._linked_problem.layout.columns)
        return np.bincount(self.fit_rows[rows], minlength=size)[:size] > 0

    @cached_property
    def is_needed(self) -> Mask:
        """Which rows of the windows' design are in a group whose fit some time takes."""
        groups = self._linked_problem.layout.groups
        return np.isin(groups, groups[self.taken_by()])

    @cached_property
    def problem(self) -> Problem:
        """The problem of the windows. A column whose fit no time takes is only a predictor."""
        idle = self._linked_problem.layout.columns[self.is_needed & ~self.taken_by()]
        return self._linked_problem.unlinking(idle.tolist())

    @cached_property
    def _linked_problem(self) -> Problem:
        """The problem of the windows, without any column that is constant in all of them."""
        table, (rows, products) = self.table, self._pool(self.table.design.rows)
        location, n_samples = np.zeros(len(rows)), self.count * table.design.n_samples
        scale = normalise(rows, location, self.count)
        design = Design(rows, location, scale, n_samples, table.design.centred)
        kept = np.flatnonzero(scale)
        sizes = table.layout.sizes[: (self.times.n_covariates > 0) + self.n_lags + 1]
        layout = Layout(sizes, None, np.arange(len(rows)))
        problem = Problem(design, layout, table.penalty, self._weights(len(rows)), table.stopping)
        if table.overlap is not None:
            patterns = self._pool(table.overlap.patterns)[0]
            problem = replace(problem, overlap=Overlap(patterns.astype(np.float32)))
        if products is not None:
            correlations = products[kept][:, kept] / np.outer(self.count * scale[kept], scale[kept])
            problem = replace(problem, gram=rounded_gram(correlations))
        return problem.select(kept)

    def _weights(self, width: int) -> Floats | None:
        """Return higher penalties for the covariates' own Θ, which windows give no more rows."""
        if not self.times.n_covariates:
            return None
        by_row = np.where(np.arange(width) < self.times.n_covariates, np.sqrt(self.count), 1)
        return np.broadcast_to(by_row[:, None], (width, width))

    def _pool(self, rows: np.ndarray) -> tuple[Floats, Floats | None]:
        """Return a row for each column of a window, and their products if those came first.

        The products are sums over the windows.
        """
        n_covariates, q, n_times = self.times
        covariates = _take(rows, self.sources[:n_covariates])
        series = _take(rows, self.sources[n_covariates:].reshape(n_times, q).T)
        width = n_covariates + q * (self.n_lags + 1)
        if is_tall(self.count * rows.shape[1], width, banded=False):
            products = _window_products(covariates, series, self.n_lags)
            return covariance_root(products), products
        lagged = [series[:, at : at + self.count].reshape(q, -1) for at in range(self.n_lags + 1)]
        return np.vstack([np.tile(covariates, self.count), *lagged]), None


def _take(rows: np.ndarray, sources: Indices) -> Floats:
    """Return the rows at these places, with zeros for a place of -1."""
    taken = rows.take(sources, axis=0, mode="clip").astype(float, copy=False)
    taken[sources < 0] = 0
    return taken


def _window_products(covariates: Floats, series: Floats, n_lags: int) -> Floats:
    """Return the sum of W W' over the windows W, for a series of measures by times by samples.

    Only the first row of blocks takes a pass over the table. Each later one is the row before it,
    less the first window's share and with that of the window after the last.
    """
    (q, n_times, n), first = series.shape, len(covariates)
    count, width = n_times - n_lags, first + q * (n_lags + 1)
    products, flat = np.zeros((width, width)), series.reshape(q, -1)
    products[:first, :first] = count * covariates @ covariates.T
    of_times = products[first:, first:]
    for at in range(n_lags + 1):
        block = slice(at * q, (at + 1) * q)
        of_times[:q, block] = flat[:, : count * n] @ flat[:, at * n : (at + count) * n].T
        if first:
            products[:first, first:][:, block] = covariates @ series[:, at : at + count].sum(1).T
    by_time = series.transpose(1, 0, 2)
    head, tail = by_time[:n_lags].reshape(-1, n), by_time[count:].reshape(-1, n)
    for top in range(0, q * n_lags, q):
        block = slice(top, top + q)
        change = tail[block] @ tail[top:].T - head[block] @ head[top:].T
        of_times[top + q : top + 2 * q, top + q :] = of_times[block, top:-q] + change
    for top in range(first, width, q):  # the lower triangle
        products[top : top + q, :top] = products[:top, top : top + q].T
    return products
