"""The groups of a table, and the batches in which they are solved."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._common.arrays import Indices, Ints, Mask
from .._common.partitions import gather_groups, split_groups

# The range of the limit on a batch's columns. Wide batches make the optimality check efficient.
_BATCH_WIDTHS = (128, 256)
# A small table is still cut into about 5 batches. A larger one aims at 16, within that range.
_FEWEST_BATCHES, _BATCHES_WANTED = 5, 16
_RUN_WIDTH = 64  # columns in each run of a sample; narrow runs spread it along the table


@dataclass(frozen=True)
class Batch:
    """Consecutive groups that are solved together: rows `first` to `end` of the design.

    A search may give it a piece of a large group, whose Θ then leaves the rest of that group out.
    """

    number: int
    first: int
    end: int
    bounds: Indices  # of the groups, counted from `first`

    @property
    def size(self) -> int:
        return self.end - self.first

    @property
    def rows(self) -> slice:
        return slice(self.first, self.end)

    def pieces(self, width: int = _BATCH_WIDTHS[1]) -> list["Batch"]:
        """Return the batch itself, or even pieces of it if it is one group wider than `width`."""
        if self.size <= width or len(self.bounds) > 2:
            return [self]
        cuts = split_groups(self.bounds, width)
        return _as_batches(self.first + cuts, pairwise(range(len(cuts))))


@dataclass(frozen=True)
class Layout:
    """The groups of a table, of which the solver sees only `columns`, counted in group order.

    Row k of the design regresses on the rows since[k] <= i < until[k]. A group with no column
    left still counts towards the bandwidth.
    """

    sizes: Ints
    bandwidth: int | None
    columns: Ints

    @cached_property
    def groups(self) -> Ints:
        """The group of each column."""
        return np.searchsorted(np.cumsum(self.sizes), self.columns, side="right")

    @cached_property
    def starts(self) -> Indices:
        """Where each group starts among all the table's columns, and where the last ends."""
        return np.append(0, np.cumsum(self.sizes)).astype(np.intc)

    @cached_property
    def positions(self) -> Ints:
        """The position of each column within its group."""
        return self.columns - self.starts[self.groups]

    @cached_property
    def row_at(self) -> Indices:
        """For each of the table's columns, its row of the design, or -1."""
        rows = np.full(self.starts[-1], -1, dtype=np.intc)
        rows[self.columns] = np.arange(len(self.columns))
        return rows

    @cached_property
    def since(self) -> Indices:
        """For each row of the design, its first predictor."""
        lag = len(self.sizes) if self.bandwidth is None else min(self.bandwidth, len(self.sizes))
        return np.searchsorted(self.groups, self.groups - lag).astype(np.intc)

    @cached_property
    def until(self) -> Indices:
        """For each row of the design, the end of its predictors, where its group starts."""
        return np.searchsorted(self.groups, self.groups).astype(np.intc)

    @cached_property
    def bounds(self) -> Indices:
        """Where each non-empty group starts in the design, and where the last ends."""
        return np.append(np.unique(self.until), len(self.columns)).astype(np.intc)

    @cached_property
    def batches(self) -> list[Batch]:
        """The batches of a fit of the whole table."""
        cuts = np.searchsorted(self.groups, _choose_cuts(self.sizes))
        return _as_batches(self.bounds, pairwise(np.searchsorted(self.bounds, cuts)))

    @cached_property
    def pieces(self) -> list[Batch]:
        """The batches, cut narrow enough that an array of rows by predictors is linear in p."""
        return [piece for batch in self.batches for piece in batch.pieces()]

    def has_predictors(self, batch: Batch) -> bool:
        """Return whether any row of a batch regresses on others."""
        return bool(np.any(self.since[batch.rows] < self.until[batch.rows]))

    def predictor_mask(self, batch: Batch) -> Mask:
        """Return which rows may predict each of a batch's, from the batch's first predictor on."""
        since, until = self.since[batch.rows, None], self.until[batch.rows, None]
        predictors = np.arange(since[0, 0], until[-1, 0])
        return (since <= predictors) & (predictors < until)

    def gather(self, width: int) -> list[Batch]:
        """Return all the groups, in as few batches as this width allows."""
        return _as_batches(self.bounds, pairwise(gather_groups(self.bounds, width)))

    def sample(
        self, n_columns: int, widest: int, turn: int = 0, aligned: bool = False
    ) -> list[Batch]:
        """Return about `n_columns` columns, as evenly spaced runs of consecutive groups.

        Each `turn` gives other runs. A run keeps all its predictors, so it is fitted just as in the
        whole table, unless it is a piece of a group that is wider than `widest`. If they are
        `aligned`, such pieces are at the same place in their groups.
        """
        bounds, p = split_groups(self.bounds, widest), len(self.columns)
        cuts = gather_groups(bounds, _RUN_WIDTH)
        count = max(round(n_columns * (len(cuts) - 1) / p), 1)
        # Steps of the golden ratio keep any number of turns apart.
        middles = (np.arange(count) + (0.7 + 0.618 * turn) % 1) * p / count
        if aligned and self.sizes[-1] > widest:
            groups = np.searchsorted(self.bounds, middles, side="right") - 1
            firsts, sizes = self.bounds[groups], np.diff(self.bounds)[groups]
            middles = firsts + sizes * (middles[-1] - firsts[-1]) / sizes[-1]
        runs = np.unique(np.searchsorted(bounds[cuts], middles, side="right") - 1)
        return _as_batches(bounds, [(cuts[run], cuts[run + 1]) for run in runs])

    def overlapping(self, wanted: Mask, widest: int) -> list[Batch]:
        """Return a batch for each group, or piece as in `sample`, that has a wanted column."""
        bounds = split_groups(self.bounds, widest)
        taken = np.flatnonzero(np.logical_or.reduceat(wanted, bounds[:-1]))
        return _as_batches(bounds, zip(taken, taken + 1, strict=True))

    def cover(self, wanted: Mask, widest: int, width: int) -> list[Batch]:
        """Batch the groups, or pieces as in `sample`, that start at a wanted column."""
        bounds = split_groups(self.bounds, widest)
        is_taken = wanted[bounds[:-1]]
        spans = np.flatnonzero(np.diff(is_taken, prepend=False, append=False)).reshape(-1, 2)
        cuts = (
            first + np.array(gather_groups(bounds[first : end + 1], width)) for first, end in spans
        )
        return _as_batches(bounds, [run for span_cuts in cuts for run in pairwise(span_cuts)])


def _as_batches(bounds: Indices, runs: Iterable[tuple[int, int]]) -> list[Batch]:
    """Return a batch for each run (first group, end). An empty run only uses up its number."""
    spans = (bounds[first : end + 1] for first, end in runs)
    return [
        Batch(number, int(span[0]), int(span[-1]), span - span[0])
        for number, span in enumerate(spans)
        if len(span) > 1
    ]


def _choose_cuts(sizes: Ints) -> list[int]:
    """Return the groups at which batches start, and the end of the last.

    The cuts never depend on the number of threads, so neither do the results.
    """
    bounds = np.append(0, np.cumsum(sizes))
    p = int(bounds[-1])
    if p <= _FEWEST_BATCHES * _BATCH_WIDTHS[0]:
        even = np.linspace(0, p, _FEWEST_BATCHES + 1)
        return sorted(set(np.abs(bounds - even[:, None]).argmin(axis=1).tolist()))
    width = min(max(p // _BATCHES_WANTED, _BATCH_WIDTHS[0]), _BATCH_WIDTHS[1])
    return gather_groups(bounds, width)
