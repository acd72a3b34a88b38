"""Exact copies and totals, which join a fitted model without a penalty."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from .._common.arrays import Floats, Ints
from .gaussian import Gaussian


class Derived(NamedTuple):
    """x[place] = intercept + slopes @ x[parts], give or take `noise`. The parts come earlier."""

    place: int
    parts: Ints
    slopes: Floats
    intercept: float
    noise: float

    def is_among(self, row_at: Ints) -> bool:
        """Return whether a design has the column and its parts. `row_at` is -1 for any it lacks."""
        return bool(row_at[[self.place, *self.parts]].min() >= 0)


def derive(fitted: Gaussian, columns: Sequence[Derived]) -> Gaussian:
    """Return the Gaussian in which these columns, given in order, follow from their parts.

    They must have no links in their rows of A and Θ. Every other column keeps its distribution
    given the groups before its own. A relation with a part that is set aside is ignored.
    """
    is_known = ~fitted.aside
    for column in columns:
        is_known[column.place] |= is_known[column.parts].all()
    if not (columns := [column for column in columns if is_known[column.parts].all()]):
        return fitted
    p, precisions = fitted.p, fitted.theta.diagonal()
    mean, loadings = fitted.mean.copy(), fitted.loadings.copy()
    for column in columns:
        mean[column.place] = column.intercept + column.slopes @ mean[column.parts]
        loadings[column.place] = column.slopes @ loadings[column.parts]
        precisions[column.place] = column.noise**-2
    places = np.concatenate([np.full(len(column.parts), column.place) for column in columns])
    parts = np.concatenate([column.parts for column in columns])
    slopes = np.concatenate([column.slopes for column in columns])
    same_group = np.equal(*np.searchsorted(fitted.bounds, [places, parts], side="right"))
    within, across = (
        csr_array((slopes[chosen], (places[chosen], parts[chosen])), shape=(p, p))
        for chosen in (same_group, ~same_group)
    )
    # A column takes over the regressions of its parts in its own group, which may be derived too.
    coef = inherited = fitted.coef + across
    while (inherited := within @ inherited).nnz:
        coef = coef + inherited
    relations = eye_array(p) - within
    theta = fitted.theta - diags_array(fitted.theta.diagonal()) + diags_array(precisions)
    theta = relations.T @ theta @ relations
    return Gaussian(
        mean, csr_array(coef), csr_array((theta + theta.T) / 2), fitted.bounds, loadings
    )
