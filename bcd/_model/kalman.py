"""Forecasts of each group of a complete row from the earlier groups, by a Kalman filter.

Its state is the factors f. With the noise e = T x and B = T L, group g shows e_g = B_g f plus an
error of precision Θ_g. Arrays have a row for each column of the table.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats, Ints
from .._common.partitions import gather_groups
from .._parallel.threads import Team
from .algebra import diagonal_block, invert_sparse, lower_root, paired_sums, solve_lower
from .gaussian import Gaussian

STEP_SIZE = 96  # small groups share a step up to this many columns, since each step has a cost


class Filtered(NamedTuple):
    errors: Floats  # of each column's forecast from the earlier groups
    distances: Floats  # a row for each group: its squared Mahalanobis distance given those
    log_det: float  # what the factors add to log det Σ
    variances: Floats  # what they add to the variance of each error; empty unless asked for


def step_errors(gaussian: Gaussian, centred: Floats, team: Team) -> tuple[Floats, Floats]:
    """Return the forecast errors and their variances, which are NaN if there is no memory."""
    theta, bounds = gaussian.solvable_theta, gaussian.bounds
    variances = np.empty(gaussian.p)
    for first, end in pairwise(bounds[gather_groups(bounds, 4 * STEP_SIZE)]):
        inverse = invert_sparse(diagonal_block(theta, slice(first, end)), np.inf, team)
        variances[first:end] = np.nan if inverse is None else inverse.variances
    noise = gaussian.whitener @ centred
    if not gaussian.has_factors:
        return noise, variances
    filtered = filter_groups(noise, gaussian.noise_loadings, theta, bounds, with_variances=True)
    return filtered.errors, variances + filtered.variances


def filter_groups(
    noise: Floats, loadings: Floats, theta: csr_array, bounds: Ints, with_variances: bool = False
) -> Filtered:
    """Run the filter on e = `noise` with B = `loadings`. Θ must be positive definite."""
    rank, variances = loadings.shape[1], np.zeros(len(noise) * with_variances)
    if rank == 0:
        return Filtered(noise, np.add.reduceat(noise * (theta @ noise), bounds[:-1]), 0, variances)
    weighted = theta @ loadings
    errors, distances = np.empty_like(noise), np.empty((len(bounds) - 1, noise.shape[1]))
    # Given the steps so far, f has the mean `state`, and `precision` = root @ root.T.
    state, precision, root = np.zeros((rank, noise.shape[1])), np.eye(rank), np.eye(rank)
    for first, end in pairwise(gather_groups(bounds, STEP_SIZE)):
        step = slice(bounds[first], bounds[end])
        surprise, root_before = noise[step] - loadings[step] @ state, root
        block = diagonal_block(theta, step)
        precision += loadings[step].T @ weighted[step]
        root = lower_root(precision)
        move = solve_lower(root, solve_lower(root, weighted[step].T @ surprise), trans=1)
        state += move
        if with_variances or end - first > 1:
            spread = solve_lower(root_before, loadings[step].T) if first else loadings[step].T
        if end - first == 1:
            # A sum of two squares, where Woodbury's difference would cancel.
            left, moved = surprise - loadings[step] @ move, root_before.T @ move
            errors[step] = surprise
            distances[first] = paired_sums(left, block @ left) + paired_sums(moved, moved)
            if with_variances:
                variances[step] = paired_sums(spread, spread)
        else:
            inner = bounds[first : end + 1] - bounds[first]
            shared = _share_step(surprise, spread, block, inner, with_variances)
            errors[step], distances[first:end], variances[step] = shared
    return Filtered(errors, distances, 2 * float(np.log(root.diagonal()).sum()), variances)


def _share_step(
    surprise: Floats, spread: Floats, theta: csr_array, bounds: Ints, with_variances: bool
) -> tuple[Floats, Floats, Floats]:
    """Return the errors, distances and added variances of several groups, by dense algebra.

    The surprise has the covariance spread' spread + Θ^-1. It is whitened by Θ first, so that noise
    which is tiny in some direction is not lost in that sum.
    """
    whitener = lower_root(theta.toarray())
    spread, identity = spread @ whitener, np.eye(len(surprise))
    root = lower_root(identity + spread.T @ spread)
    white = solve_lower(root, whitener.T @ surprise)
    groups = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    root *= groups[:, None] == groups
    errors, added = solve_lower(whitener, root @ white, trans=1), np.empty(0)
    if with_variances:
        overall, of_noise = (solve_lower(whitener, x, trans=1) for x in (root, identity))
        added = np.sum(overall**2 - of_noise**2, axis=1)
    return errors, np.add.reduceat(white**2, bounds[:-1]), added
