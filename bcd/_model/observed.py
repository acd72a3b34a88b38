"""The Gaussian of a row's observed cells, taken one after another in group order."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._common.arrays import Floats, Ints
from .._solver.patterns import rows_by_pattern


class Innovations(NamedTuple):
    """The first two have a zero for each hole."""

    white: Floats  # each cell's surprise given all before it, in standard deviations
    errors: Floats  # each cell's error given the earlier groups
    log_norms: Floats  # log det (2π Σ) of each row's observed cells

    def log_density(self) -> Floats:
        return -(self.log_norms + np.sum(self.white**2, axis=1)) / 2


def innovations(covariance: Floats, centred: Floats, groups: Ints) -> Innovations:
    """`centred` has NaN for a hole, and `groups` the group of each column."""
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
