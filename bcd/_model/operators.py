"""Ω and Σ as SciPy operators."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from .._common.arrays import Floats, Ints, Mask
from .._inputs.groups import Grouping


class SymmetricOperator(LinearOperator):
    """A product in group order, as one in the user's. A column that is set aside has only zeros."""

    def __init__(self, times: Callable[[Floats], Floats], grouping: Grouping, aside: Mask) -> None:
        super().__init__(np.float64, (len(aside), len(aside)))
        self._times, self._aside = times, np.flatnonzero(aside)
        is_ordered = np.array_equal(grouping.order, np.arange(len(aside)))
        self._order: Ints | slice
        self._rank: Ints | slice
        self._order, self._rank = (
            [slice(None)] * 2 if is_ordered else (grouping.order, grouping.rank)
        )

    def _matmat(self, X: Floats) -> Floats:
        values = X.toarray() if issparse(X) else np.asarray(X)  # type: ignore[attr-defined]
        if np.iscomplexobj(values):
            return self._matmat(values.real) + 1j * self._matmat(values.imag)
        values = values[self._order].astype(float, copy=len(self._aside) > 0)
        if len(self._aside):  # even a NaN there, as a row less `location_` can have
            values[self._aside] = 0
        return self._times(values)[self._rank]

    def _adjoint(self) -> "SymmetricOperator":
        return self

    _transpose = _adjoint
