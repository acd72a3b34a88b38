"""A *head* is the leading groups of a Gaussian. The rest, its *future*, has no bearing on it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._common.arrays import Floats, Ints, Mask
from .._inputs.arguments import Generator
from .conditional import Conditional
from .factor_model import Distribution, FactorConditional, join_parts, parts_of
from .precision import Precision
from .sampling import Sampler
from .sparse import SparseGaussian

_MOST_HEADS = 8  # each has a cost of its own, so rows that end close together share one


def head_of(whole: Distribution, size: int) -> Distribution:
    """`size` must be the end of a group."""
    if size == whole.p:
        return whole
    (sparse, loadings), own = parts_of(whole), slice(size)
    bounds = sparse.bounds[sparse.bounds <= size]
    head = SparseGaussian(sparse.mean[own], sparse.coef[own, own], sparse.theta[own, own], bounds)
    return join_parts(head, loadings[own])


def rows_by_head(whole: Distribution, missing: Mask) -> Iterator[tuple[Ints, int]]:
    """Sets of rows, each with the size of a head that has all their observed cells."""
    seen = ~(missing | whole.aside)
    ends = np.where(seen.any(axis=1), whole.p - seen[:, ::-1].argmax(axis=1), 1)
    sizes = whole.bounds[np.searchsorted(whole.bounds, ends)]
    classes = -(-sizes.astype(np.int64) * _MOST_HEADS // whole.p)
    for own in np.unique(classes):
        yield np.flatnonzero(classes == own), int(sizes[classes == own].max())


class Head:
    """What the rows that end within the same head share."""

    def __init__(self, whole: Distribution, size: int) -> None:
        self.size, self.has_future, self._whole = size, size < whole.p, whole
        self._parts = parts_of(head_of(whole, size))
        self.precision = Precision(*self._parts)

    def draw_pulls(self, normals: Floats, rng: Generator) -> Floats:
        """Ω times centred draws, which have the covariance Ω. `rng` gives the factors."""
        factors = self.sampler.factors(normals.shape[1], rng)
        return self.precision.times_draws(self.sampler.theta_root @ normals, factors)

    @cached_property
    def whole_precision(self) -> Precision:
        return Precision(*parts_of(self._whole)) if self.has_future else self.precision

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(*self._parts)

    @cached_property
    def whole_sampler(self) -> Sampler:
        return Sampler(*parts_of(self._whole))

    @cached_property
    def future(self) -> Conditional | FactorConditional:
        return self._whole.given(np.arange(self._whole.p) >= self.size)

    @cached_property
    def future_variances(self) -> Floats:
        """Given all of the head; but for the variables that are set aside."""
        return self.future.variances()[~self._whole.aside[self.size :]]
