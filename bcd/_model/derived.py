"""Exact copies and totals, which join a fitted model without a penalty."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from .._common.arrays import Floats, Ints
from .sparse import SparseGaussian


class Derived(NamedTuple):
    """x[place] = intercept + slopes @ x[parts], give or take `noise`. Parts come earlier."""

    place: int
    parts: Ints
    slopes: Floats
    intercept: float
    noise: float

    def is_among(self, row_at: Ints) -> bool:
        """Whether a design has it and its parts; `row_at` is -1 for a column that it lacks."""
        return bool(row_at[[self.place, *self.parts]].min() >= 0)


def derive(fitted: SparseGaussian, columns: Sequence[Derived]) -> SparseGaussian:
    """The others keep their distribution, given the groups before theirs.

    The columns must be in order, and have no entry in A, nor in Θ off its diagonal, in their rows.
    """
    if not columns:
        return fitted
    mean, precisions, p = fitted.mean.copy(), fitted.theta.diagonal(), fitted.p
    for own in columns:
        mean[own.place] = own.intercept + own.slopes @ mean[own.parts]
        precisions[own.place] = own.noise**-2
    places = np.repeat([own.place for own in columns], [len(own.parts) for own in columns])
    parts = np.concatenate([own.parts for own in columns])
    slopes = np.concatenate([own.slopes for own in columns])
    same_group = np.equal(*np.searchsorted(fitted.bounds, [places, parts], side="right"))
    within, across = (
        csr_array((slopes[own], (places[own], parts[own])), shape=(p, p))
        for own in (same_group, ~same_group)
    )
    # A column takes over the regressions of its parts in its own group, which may be derived too.
    coef = inherited = fitted.coef + across
    while (inherited := within @ inherited).nnz:
        coef = coef + inherited
    relations = eye_array(p) - within
    theta = fitted.theta - diags_array(fitted.theta.diagonal()) + diags_array(precisions)
    theta = relations.T @ theta @ relations
    return SparseGaussian(mean, csr_array(coef), csr_array((theta + theta.T) / 2), fitted.bounds)
