"""Each group's squared distance given the earlier ones, for rows with holes in many groups.

It is a Kalman filter. Its state is the factors, and the holes so far that later groups depend on.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.sparse import csc_array

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import require_memory
from .._common.partitions import gather_groups, rows_by_pattern
from .algebra import solve_lower
from .gaussian import Gaussian
from .kalman import STEP_SIZE


class _Step(NamedTuple):
    """A few groups: x[columns] = unwhitener @ (links @ x[used] + B f + noise)."""

    columns: slice
    used: Ints
    links: csc_array
    unwhitener: Floats
    on_factors: Floats  # unwhitener @ B
    covariance: Floats  # of unwhitener @ noise


def filter_holes(gaussian: Gaussian, centred: Floats) -> Floats:
    """Return the distances of a centred table, with a column for each group."""
    steps = _make_steps(gaussian)
    last_use = np.zeros(gaussian.p, dtype=int)
    for number, step in enumerate(steps):
        last_use[step.used] = number
    squares = np.zeros(centred.shape)
    for rows, holes in rows_by_pattern(np.isnan(centred) | gaussian.aside):
        squares[rows] = _whiten(steps, last_use, holes, centred[rows].T).T ** 2
    return np.add.reduceat(squares, gaussian.bounds[:-1], axis=1)


def _make_steps(gaussian: Gaussian) -> list[_Step]:
    cuts, steps = gaussian.bounds[gather_groups(gaussian.bounds, STEP_SIZE)], []
    what = f"Splitting distances among groups of up to {np.diff(cuts).max():,} columns"
    require_memory(48 * np.sum(np.diff(cuts) ** 2.0), what, "Fill the holes first, with impute.")
    for span in (slice(first, end) for first, end in pairwise(cuts)):
        whitener = gaussian.whitener[span]
        used = np.unique(whitener.indices[whitener.indices < span.start])
        identity = np.eye(span.stop - span.start)
        unwhitener = solve_lower(whitener[:, span].toarray(), identity)
        root = cholesky(gaussian.solvable_theta[span, span].toarray(), lower=True)
        spread = solve_lower(root, unwhitener.T)
        links, on_factors = (
            csc_array(-whitener[:, used]),
            unwhitener @ gaussian.noise_loadings[span],
        )
        steps.append(_Step(span, used, links, unwhitener, on_factors, spread.T @ spread))
    return steps


def _whiten(steps: list[_Step], last_use: Ints, holes: Mask, values: Floats) -> Floats:
    """Return each cell's standardised error given all before it, with a row for each column."""
    rank, white = steps[0].on_factors.shape[1], np.zeros(values.shape)
    # `values` has the mean of each hole in the state, and `spread` is the state's covariance.
    factors, live, spread = np.zeros((rank, values.shape[1])), np.empty(0, dtype=int), np.eye(rank)
    for number, step in enumerate(steps):
        places = np.arange(step.columns.start, step.columns.stop)
        seen, new = ~holes[step.columns], holes[step.columns] & (last_use[step.columns] > number)
        _, among_used, among_live = np.intersect1d(step.used, live, True, return_indices=True)
        inputs = np.append(np.arange(rank), rank + among_live)
        on_holes = step.unwhitener @ step.links[:, among_used].toarray()
        slopes = np.hstack([step.on_factors, on_holes])
        mean = step.unwhitener @ (step.links @ values[step.used]) + step.on_factors @ factors
        cross = slopes @ spread[inputs]
        covariance = step.covariance + cross[:, inputs] @ slopes.T

        stays = last_use[live] > number
        kept, live = np.append(np.ones(rank, dtype=bool), stays), live[stays]
        cross = np.hstack([cross[:, kept], covariance[:, new]])  # with the next state
        older = spread[np.ix_(kept, kept)]
        spread = np.vstack([np.hstack([older, cross[new, : len(older)].T]), cross[new]])
        live, values[places[new]] = np.append(live, places[new]), mean[new]
        if seen.any():
            root = _root(covariance[np.ix_(seen, seen)], step.covariance.diagonal()[seen])
            known = np.hstack([values[places[seen]] - mean[seen], cross[seen]])
            surprise, gain = np.hsplit(solve_lower(root, known), [values.shape[1]])
            white[places[seen]], move = surprise, gain.T @ surprise
            factors, values[live] = factors + move[:rank], values[live] + move[rank:]
            spread -= gain.T @ gain
    return white


def _root(covariance: Floats, noise_variances: Floats) -> Floats:
    """Return the Cholesky factor. If rounding has swallowed the noise, add noise to cover that."""
    try:
        return np.asarray(cholesky(covariance, lower=True, check_finite=False))
    except np.linalg.LinAlgError:
        units = np.sqrt(noise_variances)
        values = np.linalg.eigvalsh(covariance / np.outer(units, units))
        lost = 10 * max(-values[0], 1e-15 * values[-1])
        return np.asarray(cholesky(covariance + np.diag(lost * noise_variances), lower=True))
