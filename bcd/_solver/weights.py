"""Penalty weights learned from a first fit: 1 / (1 + 30 z), for a pair whose link has size z.

They are never held for all pairs: `block` returns a rectangle of them, and `at` those of scattered
pairs. The fit comes in parts, which need not cover the table, and a pair of which they say nothing
has a weight of 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from .._common.arrays import Floats, Indices, Ints
from .._kernels import solver
from .layout import Layout
from .solution import Rows, Solution

_STEEPNESS = 30  # a link of size 1 / 30 has its penalty halved


def _link_sizes(parts: Sequence[Solution], p: int) -> coo_array:
    """Return z: absolute standardised coefficients across groups, partial correlations within."""
    sizes, rows, columns = [], [], []
    for part in parts:
        links, theta = part.link_rows, part.theta_rows
        owners, partners = theta.owners, theta.indices - part.first
        roots = np.sqrt(theta.data[owners == partners])
        is_pair = owners != partners
        sizes += [links.data, (theta.data / (roots[owners] * roots[partners]))[is_pair]]
        rows += [part.first + links.owners, part.first + owners[is_pair]]
        columns += [links.indices, theta.indices[is_pair]]
    entries = np.concatenate(rows), np.concatenate(columns)
    return coo_array((np.abs(np.concatenate(sizes)), entries), shape=(p, p))


@dataclass(frozen=True)
class EntryWeights:
    """Weights from each pair's size alone."""

    sizes: Rows

    @classmethod
    def learn(cls, parts: Sequence[Solution], layout: Layout) -> "EntryWeights":
        sizes = _link_sizes(parts, len(layout.columns)).tocsr().sorted_indices()
        return cls(Rows(sizes.data, sizes.indices, sizes.indptr))

    def block(self, rows: slice, columns: slice) -> Floats:
        sizes = self.sizes.between(rows.start, rows.stop)
        inside = (columns.start <= sizes.indices) & (sizes.indices < columns.stop)
        weights = np.ones((rows.stop - rows.start, columns.stop - columns.start))
        entries = sizes.owners[inside], sizes.indices[inside] - columns.start
        weights[entries] = 1 / (1 + _STEEPNESS * sizes.data[inside])
        return weights

    def at(self, left: Ints, right: Ints) -> Floats:
        keys = left.astype(np.int64) * len(self.sizes.indptr) + right
        return 1 / (1 + _STEEPNESS * _look_up(self._keys, self.sizes.data, keys, 0))

    @cached_property
    def _keys(self) -> Ints:
        """One integer for each link's row and column, in rising order."""
        return self.sizes.owners * len(self.sizes.indptr) + self.sizes.indices


@dataclass(frozen=True)
class PooledWeights:
    """Weights from the mean size of all pairs at the same lag and offset.

    A pair's *lag* is how many groups apart it is, and its *offset* the difference of its positions
    within them. Only those at which the fit has a link are listed, in order of lag.
    """

    layout: Layout
    lags: Indices
    offsets: Indices
    weights: Floats

    @classmethod
    def learn(cls, parts: Sequence[Solution], layout: Layout) -> "PooledWeights":
        groups, positions = layout.groups, layout.positions
        sizes = _link_sizes(parts, len(layout.columns))
        widest = int(layout.sizes.max())
        keys = 2 * widest * (groups[sizes.row] - groups[sizes.col]).astype(np.int64)
        keys += widest + positions[sizes.row] - positions[sizes.col]
        keys, which = np.unique(keys, return_inverse=True)
        lags = (keys // (2 * widest)).astype(np.intc)
        offsets = (keys % (2 * widest) - widest).astype(np.intc)
        counts = solver.count_pairs(
            lags, offsets, layout.sizes.astype(np.intc), _fitted_spans(parts, layout)
        )
        means = np.bincount(which, sizes.data, len(keys)) / counts
        return cls(layout, lags, offsets, 1 / (1 + _STEEPNESS * means))

    def block(self, rows: slice, columns: slice) -> Floats:
        layout = self.layout
        weights = np.ones((rows.stop - rows.start, columns.stop - columns.start))
        solver.spread_pooled(
            (self.lags, self.offsets, self.weights),
            layout.groups[rows].astype(np.intc),
            layout.positions[rows].astype(np.intc),
            layout.starts,
            layout.row_at - np.intc(columns.start),
            weights,
        )
        return weights

    def at(self, left: Ints, right: Ints) -> Floats:
        groups, positions = self.layout.groups, self.layout.positions
        widest = self.layout.sizes.max()
        keys = 2 * widest * (groups[left] - groups[right]) + positions[left] - positions[right]
        return _look_up(
            2 * widest * self.lags.astype(np.int64) + self.offsets, self.weights, keys, 1
        )


def _look_up(keys: Ints, values: Floats, wanted: Ints, default: float) -> Floats:
    """Return the value at each wanted key, or `default` if it is absent. `keys` must be sorted."""
    if not len(keys):
        return np.full(wanted.shape, float(default))
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, values[at], default)


def _fitted_spans(parts: Sequence[Solution], layout: Layout) -> Indices:
    """Return the number, first position and end of each group, or piece of one, that was fitted."""
    spans = []
    for part in parts:
        firsts = part.first + np.flatnonzero(
            np.diff(layout.groups[part.first : part.end], prepend=-1)
        )
        lasts = np.append(firsts[1:], part.end) - 1
        spans.append([layout.groups[firsts], layout.positions[firsts], layout.positions[lasts] + 1])
    return np.ascontiguousarray(np.hstack(spans).T, dtype=np.intc)


LearnedWeights = EntryWeights | PooledWeights
REWEIGHTINGS: dict[str, type[LearnedWeights]] = {"entry": EntryWeights, "pooled": PooledWeights}
