"""How likely rows are. They are in group order, and one with holes counts by its other cells."""

from functools import partial

import numpy as np

from .._common.arrays import Floats
from .._parallel.threads import Team, run_cancellable
from .._solver.patterns import rows_by_pattern
from .completion import Query, complete, may_be_dense
from .factor_model import Distribution
from .heads import Head, head_of, rows_by_head
from .hole_filter import filter_holes
from .observed import Innovations, innovations

_FEW_GROUPS = 32  # up to so many, a solve for each is quicker than the filter


def distances(whole: Distribution, X: Floats) -> Floats:
    """Squared Mahalanobis distances. That of a row's cells is the least over its holes."""
    centred = whole.centre(X)
    centred[np.isnan(centred)] = complete(whole, centred, Query()).means
    return whole.distances(centred)[0].sum(axis=1)


def group_distances(whole: Distribution, X: Floats) -> Floats:
    """Each group's share of them, given the earlier groups."""
    centred = whole.centre(X)
    holed = np.isnan(centred).any(axis=1)
    shares = np.empty((len(X), len(whole.bounds) - 1))
    shares[~holed] = whole.distances(centred[~holed])[0]
    if not holed.any():
        return shares
    if may_be_dense(whole):
        white = _innovations(whole, centred[holed]).white
        shares[holed] = np.add.reduceat(white**2, whole.bounds[:-1], axis=1)
    elif shares.shape[1] <= _FEW_GROUPS:
        totals = [distances(head_of(whole, end), X[holed, :end]) for end in whole.bounds[1:]]
        shares[holed] = np.diff(totals, axis=0, prepend=0).T.clip(0)
    else:
        shares[holed] = filter_holes(whole, centred[holed])
    seen = np.logical_or.reduceat(~(np.isnan(X) | whole.aside), whole.bounds[:-1], axis=1)
    return shares * seen


def log_densities(whole: Distribution, X: Floats) -> Floats:
    centred = whole.centre(X)
    holed, densities = np.isnan(centred).any(axis=1), np.empty(len(X))
    shares, log_det = whole.distances(centred[~holed])
    constant = np.sum(~whole.aside) * np.log(2 * np.pi)
    densities[~holed] = (log_det - constant - shares.sum(axis=1)) / 2
    if holed.any() and may_be_dense(whole):
        densities[holed] = _innovations(whole, centred[holed]).log_density()
    elif holed.any():
        log_norms = run_cancellable(partial(_log_norms, whole, centred[holed]), 1)
        densities[holed] = -(log_norms + distances(whole, X[holed])) / 2
    return densities


def _innovations(whole: Distribution, centred: Floats) -> Innovations:
    groups = np.repeat(np.arange(len(whole.bounds) - 1), np.diff(whole.bounds))
    return innovations(whole.dense_covariance(), np.where(whole.aside, np.nan, centred), groups)


def _log_norms(whole: Distribution, centred: Floats, team: Team) -> Floats:
    """log det (2π Σ_oo) of each row's observed cells, from det Σ_oo = det Ω_mm / det Ω."""
    missing = np.isnan(centred)
    counts, log_dets = np.sum(~(missing | whole.aside), axis=1), np.empty(len(centred))
    for rows, size in rows_by_head(whole, missing):
        precision = Head(whole, size).precision
        for own, holes in rows_by_pattern(missing[rows, :size]):
            log_dets[rows[own]] = -precision.log_det
            if not holes.any():
                continue
            if (block := precision.invert_block(np.flatnonzero(holes), np.inf, team)) is None:
                raise MemoryError(
                    f"The likelihood of a row with {holes.sum():,} missing cells needs a factor "
                    "of their precision, which would not fit in memory or is singular to rounding. "
                    "mahalanobis needs none."
                )
            log_dets[rows[own]] += block.log_det
    return np.where(counts > 0, log_dets + counts * np.log(2 * np.pi), 0)
