"""Columns with holes that are copies of each other, up to their unit, on the rows that they share.

Each gets the cells that the others have. They then have the same holes, and are plain copies.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._common.arrays import Floats, Ints
from .._solver.sample import Sample

EXACT = 1e-6  # of a column's standard deviation
# The entropy, in nats, that rules out agreement by chance: 11 different values, or 36 coin tosses.
_EVIDENCE = 25
# A column is compared with the group before its own, within these bounds on the columns back.
_SHORTEST_REACH, _LONGEST_REACH = 512, 2048
_PANEL, _SCREENED_ROWS = 256, 4096


def has_evidence(values: Floats) -> bool:
    """Return whether another column is unlikely to match these cells by chance."""
    counts = np.unique(values[~np.isnan(values)], return_counts=True)[1]
    return bool(counts @ np.log(counts.sum() / counts) >= _EVIDENCE)


def pool_copies(sample: Sample, bounds: Ints) -> Sample:
    """Return a sample in which copies have filled each other's holes; `bounds` are the groups'."""
    pairs = [sample.order[pair] for pair in _candidates(sample, bounds)]
    if not pairs:
        return sample
    values, counted = sample.values.copy(), sample.counted
    # Later copies fill earlier ones, and those then fill the others.
    while sum(_pool(values, counted, *pair) for pair in [*reversed(pairs), *pairs]):
        pass
    return replace(sample, values=values)


def _candidates(sample: Sample, bounds: Ints) -> Iterator[Ints]:
    """Yield the pairs of columns that match on a sample of rows, and differ in their holes."""
    rows = sample.counted[:: -(-len(sample.counted) // _SCREENED_ROWS)]
    starts = np.append(0, bounds)  # of the group before each
    for first in range(0, len(sample.order), _PANEL):
        before = starts[np.searchsorted(bounds, first, side="right") - 1]
        since = max(first - int(np.clip(first - before, _SHORTEST_REACH, _LONGEST_REACH)), 0)
        if sample.is_holed[since : first + _PANEL].any():
            values = sample.values[np.ix_(rows, sample.order[since : first + _PANEL])]
            yield from since + _matches(values, first - since)


def _matches(values: Floats, first: int) -> Ints:
    """Return the perfectly correlated pairs of columns whose later one is at `first` or beyond."""
    seen = 1.0 * ~np.isnan(values)
    with np.errstate(all="ignore"):  # a column may be constant, empty or out of range
        low = np.fmin.reduce(values, axis=0)
        values = np.nan_to_num((values - low) / (np.fmax.reduce(values, axis=0) - low))
        panel, in_panel, n_seen = values[:, first:].T, seen[:, first:].T, seen.sum(axis=0)
        counts, sums, other_sums = in_panel @ seen, panel @ seen, in_panel @ values
        products = counts * (panel @ values) - sums * other_sums
        squares = (counts * (panel**2 @ seen) - sums**2) * (
            counts * (in_panel @ values**2) - other_sums**2
        )
    matches = (products**2 > (1 - 1e-9) * squares) & (squares > 0) & (counts > 10)
    matches &= counts < np.maximum(n_seen[first:, None], n_seen)
    later, earlier = np.nonzero(np.tril(matches, first - 1))
    return np.column_stack([earlier, first + later])


def _pool(values: Floats, counted: Ints, left: int, right: int) -> bool:
    """Fill two columns' holes from each other, if they are copies. Return whether any was."""
    has_x, has_y = ~np.isnan(values[counted, left]), ~np.isnan(values[counted, right])
    if np.array_equal(has_x, has_y):
        return False
    x, y = values[counted[has_x & has_y], left], values[counted[has_x & has_y], right]
    if not has_evidence(x) or np.ptp(y) == 0:
        return False
    slope = np.sign((x - x.mean()) @ (y - y.mean())) * y.std() / x.std()
    intercept = y.mean() - slope * x.mean()
    if not np.std(y - slope * x) <= EXACT * y.std():
        return False
    only_x, only_y = counted[has_x & ~has_y], counted[has_y & ~has_x]
    values[only_x, right] = intercept + slope * values[only_x, left]
    values[only_y, left] = (values[only_y, right] - intercept) / slope
    return True
