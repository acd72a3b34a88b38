"""A shared model's test of an edge or effect, which pools all the times that have the same one.

An entry of Ω also reflects the L times after it, which both of its columns help to predict. So the
*tail*, the last L times, has other entries than the times before it, and is tested apart.
"""

from collections.abc import Callable

import numpy as np

from .._common.arrays import Floats, Ints, Mask
from .._common.times import Times

# The z of some pairs of columns, or NaN. If it is given a block for each column, it tests a pair
# as if the table ended with that pair's block.
PairTest = Callable[[Ints, Ints | None], Floats]


def pooled_z(
    test: PairTest, pairs: Ints, correlations: Floats, times: Times, n_lags: int
) -> Floats:
    """Return the z of each edge. `pairs` has its two columns, the earlier first."""
    z, (source, target), last = test(pairs, None), times.time_of(pairs), times.n_times - 1
    pooled, is_tail = np.full(len(z), np.nan), source > last - n_lags

    is_inner = ~is_tail & (target >= 0)  # each is moved to the last time, where its copies meet
    at_end = times.later(pairs[:, is_inner], last - target[is_inner])
    distinct, which = np.unique(at_end, axis=1, return_inverse=True)
    # A copy must end after the first L times, and start before the tail. A covariate has no time.
    steps, start = np.arange(last - n_lags + 1), times.time_of(distinct[0])
    starts = np.where(start < 0, last, start)[:, None] - steps
    is_alike = (starts >= 0) & (starts <= last - n_lags)
    total, count = _sum_of_copies(test, times, distinct, steps, is_alike, None)
    # A measure's residuals are correlated from time to time, and so are the copies' z.
    own = _own_correlations(pairs, correlations, times, n_lags)
    overlap = np.sum(own[distinct[0]] * own[distinct[1]], axis=1)
    pooled[is_inner] = (total / np.sqrt(count + 2 * (count - 1) * overlap))[which.ravel()]

    if is_tail.any():  # each earlier block of L times is an independent copy of the tail
        steps = np.arange(0, max(last - 2 * n_lags + 2, 1), n_lags)
        blocks = (last - times.time_of(np.arange(times.n_columns))) // n_lags
        blocks[: times.n_covariates] = -1
        total, count = _sum_of_copies(test, times, pairs[:, is_tail], steps, True, blocks)
        pooled[is_tail] = total / np.sqrt(count)

    # The first times have the later ones' edges, and more, since less is known of their past.
    keeps_own = np.isnan(pooled) | ((target < n_lags) & (np.abs(z) > np.abs(pooled)))
    return np.where(keeps_own, z, pooled)


def pooled_effects(z: Floats, pairs: Ints, times: Times, n_lags: int) -> Floats:
    """Pool the z of each effect's copies. Each has another time's noise, so is independent."""
    target = times.time_of(pairs[1])
    at_end = times.later(pairs, np.where(target >= n_lags, times.n_times - 1 - target, 0))
    which = np.unique(at_end[0] * times.n_columns + at_end[1], return_inverse=True)[1]
    total, count = np.bincount(which, np.nan_to_num(z)), np.bincount(which, ~np.isnan(z))
    return np.asarray((total / np.sqrt(count.clip(1)))[which])


def _sum_of_copies(
    test: PairTest,
    times: Times,
    pairs: Ints,
    steps: Ints,
    is_used: Mask | bool,
    blocks: Ints | None,
) -> tuple[Floats, Floats]:
    """Return the sum of each pair's z at so many steps earlier, and their number, or NaN if 0."""
    z = np.full((pairs.shape[1], len(steps)), np.nan)
    is_used = np.broadcast_to(is_used, z.shape)
    z[is_used] = test(times.later(pairs[:, :, None], -steps)[:, is_used], blocks)
    count = np.sum(~np.isnan(z), axis=1)
    return np.nansum(z, axis=1), np.where(count > 0, count, np.nan)


def _own_correlations(pairs: Ints, correlations: Floats, times: Times, n_lags: int) -> Floats:
    """Return, for each column and lag, its measure's largest partial correlation with itself."""
    lags, apart = np.divmod(pairs[1] - pairs[0], times.n_measures)
    is_own = (pairs[0] >= times.n_covariates) & (apart == 0) & (lags <= n_lags)
    largest = np.zeros((times.n_measures, n_lags + 1))
    measures = (pairs[0, is_own] - times.n_covariates) % times.n_measures
    np.maximum.at(largest, (measures, lags[is_own]), np.abs(correlations[is_own]))
    return np.vstack([np.zeros((times.n_covariates, n_lags + 1)), *[largest] * times.n_times])
