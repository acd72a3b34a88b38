"""Each group's squared distance given the earlier ones, for rows with holes in many groups.

It is a Kalman filter. Its state is the factors, and the holes so far that later groups depend on.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import csc_array

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import require_memory
from .._solver.layout import gather_groups
from .._solver.patterns import rows_by_pattern
from .factor_model import Distribution, parts_of

_STEP_SIZE = 96  # small groups share a step up to this many variables


class _Step(NamedTuple):
    """x[own] = unwhitener @ (links @ x[used] + B f + noise), where B = (I - A) L."""

    own: slice
    used: Ints
    links: csc_array
    unwhitener: Floats
    on_factors: Floats  # unwhitener @ B
    covariance: Floats  # of unwhitener @ noise


def filter_holes(whole: Distribution, centred: Floats) -> Floats:
    """A row for each of the centred rows, and a column for each group."""
    steps = _make_steps(whole)
    last_use = np.zeros(whole.p, dtype=int)
    for number, step in enumerate(steps):
        last_use[step.used] = number
    squares = np.zeros(centred.shape)
    for rows, holes in rows_by_pattern(np.isnan(centred) | whole.aside):
        squares[rows] = _whiten(steps, last_use, holes, centred[rows].T).T ** 2
    return np.add.reduceat(squares, whole.bounds[:-1], axis=1)


def _make_steps(whole: Distribution) -> list[_Step]:
    sparse, loadings = parts_of(whole)
    cuts, steps = whole.bounds[gather_groups(whole.bounds, _STEP_SIZE)], []
    what = f"Splitting distances among groups of up to {np.diff(cuts).max():,} columns"
    require_memory(48 * np.sum(np.diff(cuts) ** 2.0), what, "Fill the holes first, with impute.")
    for own in (slice(first, end) for first, end in pairwise(cuts)):
        whitener = sparse.whitener[own]
        used = np.unique(whitener.indices[whitener.indices < own.start])
        identity = np.eye(own.stop - own.start)
        unwhitener = solve_triangular(whitener[:, own].toarray(), identity, lower=True)
        root = cholesky(sparse.solvable_theta[own, own].toarray(), lower=True)
        spread = solve_triangular(root, unwhitener.T, lower=True)
        links, on_factors = csc_array(-whitener[:, used]), unwhitener @ (whitener @ loadings)
        steps.append(_Step(own, used, links, unwhitener, on_factors, spread.T @ spread))
    return steps


def _whiten(steps: list[_Step], last_use: Ints, holes: Mask, values: Floats) -> Floats:
    """Each observed cell's surprise given all before it. Arrays have a row for each variable."""
    rank, white = steps[0].on_factors.shape[1], np.zeros(values.shape)
    # `values` has the mean of each hole in the state, and `spread` is the state's covariance.
    factors, live, spread = np.zeros((rank, values.shape[1])), np.empty(0, dtype=int), np.eye(rank)
    for number, step in enumerate(steps):
        places = np.arange(step.own.start, step.own.stop)
        seen, new = ~holes[step.own], holes[step.own] & (last_use[step.own] > number)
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
            root = cholesky(covariance[np.ix_(seen, seen)], lower=True, check_finite=False)
            known = np.hstack([values[places[seen]] - mean[seen], cross[seen]])
            known = solve_triangular(root, known, lower=True, check_finite=False)
            surprise, gain = np.hsplit(known, [values.shape[1]])
            white[places[seen]], move = surprise, gain.T @ surprise
            factors, values[live] = factors + move[:rank], values[live] + move[rank:]
            spread -= gain.T @ gain
    return white
