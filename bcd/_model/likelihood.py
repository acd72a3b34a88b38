"""The distances and densities of a table's rows. A row with holes counts by its other cells."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._common.arrays import Floats, Ints
from .._common.partitions import rows_by_pattern
from .conditional import Query, condition
from .gaussian import Gaussian
from .hole_filter import filter_holes
from .kalman import filter_groups
from .matrices import dense_covariance

# Up to so many columns, dense algebra for each pattern of holes is quicker than sparse.
NARROW = 512
_FEW_GROUPS = 32  # up to so many, a solve for each group is quicker than the filter


class Innovations(NamedTuple):
    """A table's observed cells, taken one after another. The first two have 0 in each hole."""

    white: Floats  # each cell's error given all cells before it, in standard deviations
    errors: Floats  # each cell's error given the earlier groups
    log_norms: Floats  # log det (2π Σ) of each row's observed cells

    def log_densities(self) -> Floats:
        return -(self.log_norms + np.sum(self.white**2, axis=1)) / 2


def innovations(covariance: Floats, centred: Floats, groups: Ints) -> Innovations:
    """Return a centred table's innovations, by dense algebra. `groups` has each column's group."""
    result = Innovations(np.zeros(centred.shape), np.zeros(centred.shape), np.zeros(len(centred)))
    for rows, holes in rows_by_pattern(np.isnan(centred)):
        if len(seen := np.flatnonzero(~holes)) == 0:
            continue
        factor, failed = lapack.dpotrf(covariance[seen][:, seen].T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The model's covariance is singular to rounding.")
        cells = np.ix_(rows, seen)
        white = lapack.dtrtrs(factor, centred[cells].T, lower=True)[0]
        result.white[cells] = white.T
        result.log_norms[rows] = np.log(2 * np.pi * factor.diagonal() ** 2).sum()
        factor *= groups[seen, None] == groups[seen]
        result.errors[cells] = (factor @ white).T
    return result


def distances(gaussian: Gaussian, X: Floats) -> Floats:
    """Return each row's squared Mahalanobis distance."""
    centred = gaussian.centre(X)
    # The distance of the observed cells is that of the whole row with the conditional means.
    centred[np.isnan(centred)] = condition(gaussian, centred, Query()).means
    return _complete_distances(gaussian, centred).sum(axis=1)


def group_distances(gaussian: Gaussian, X: Floats) -> Floats:
    """Return each group's squared distance given the earlier groups, in each row."""
    centred, starts = gaussian.centre(X), gaussian.bounds[:-1]
    holed, shares = np.isnan(centred).any(axis=1), np.empty((len(X), len(starts)))
    shares[~holed] = _complete_distances(gaussian, centred[~holed])
    if not holed.any():
        return shares
    if dense := _dense_innovations(gaussian, centred[holed]):
        shares[holed] = np.add.reduceat(dense.white**2, starts, axis=1)
    elif len(starts) <= _FEW_GROUPS:
        totals = [distances(gaussian.leading(end), X[holed, :end]) for end in gaussian.bounds[1:]]
        shares[holed] = np.diff(totals, axis=0, prepend=0).T.clip(0)
    else:
        shares[holed] = filter_holes(gaussian, centred[holed])
    return shares * np.logical_or.reduceat(~(np.isnan(X) | gaussian.aside), starts, axis=1)


def log_densities(gaussian: Gaussian, X: Floats) -> Floats:
    """Return each row's log-likelihood."""
    centred = gaussian.centre(X)
    missing = np.isnan(centred)
    holed, counts = missing.any(axis=1), np.sum(~(missing | gaussian.aside), axis=1)
    if dense := holed.any() and _dense_innovations(gaussian, centred[holed]):
        densities = np.empty(len(X))
        densities[holed] = dense.log_densities()
        densities[~holed] = log_densities(gaussian, X[~holed])
        return densities
    found = condition(gaussian, centred, Query(with_log_dets=True))
    centred[missing] = found.means
    log_norms = np.where(holed, found.log_dets, -gaussian.log_det) + counts * np.log(2 * np.pi)
    squares = _complete_distances(gaussian, centred).sum(axis=1)
    return np.where(counts > 0, -(log_norms + squares) / 2, 0)


def _complete_distances(gaussian: Gaussian, centred: Floats) -> Floats:
    noise, theta = gaussian.whitener @ centred.T, gaussian.solvable_theta
    return filter_groups(noise, gaussian.noise_loadings, theta, gaussian.bounds).distances.T


def _dense_innovations(gaussian: Gaussian, centred: Floats) -> Innovations | None:
    """Return the innovations of a narrow table, or None where sparse algebra must serve."""
    if gaussian.p > NARROW or gaussian.has_factors:
        return None
    groups = np.repeat(np.arange(len(gaussian.bounds) - 1), np.diff(gaussian.bounds))
    centred = np.where(gaussian.aside, np.nan, centred)
    try:
        return innovations(dense_covariance(gaussian), centred, groups)
    except np.linalg.LinAlgError:
        return None
