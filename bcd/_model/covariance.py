"""Products with a Gaussian's covariance Σ = T^-1 Θ^-1 T^-T + L L', which is never formed.

Arrays have a row for each column of the table.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats, Ints
from .._common.partitions import gather_groups
from .._kernels import solver
from .._parallel.threads import Team
from .algebra import (
    Inverse,
    diagonal_block,
    invert_sparse,
    paired_sums,
    unit_blocks,
    with_short_indices,
)

# Groups share a factor up to so many entries of Θ. Each factor takes time to call; but the dense
# parts of all its groups become one, whose time is cubic.
_SHARED_ENTRIES = 2**15
_FILL = 5  # the operations of a solve with Θ for each of its entries, about as in real tables


class Covariance:
    """It factors each block of Θ, which must be positive definite, when that is first needed."""

    def __init__(self, coef: csr_array, theta: csr_array, bounds: Ints, loadings: Floats) -> None:
        coef = with_short_indices(coef.copy())  # SciPy may sort the original's entries in place
        self._coef = coef.data, coef.indices, coef.indptr
        self._theta, self._loadings, self._p = theta, loadings, len(loadings)
        cuts = bounds[gather_groups(theta.indptr[bounds].astype(np.int64), _SHARED_ENTRIES)]
        self._blocks = [slice(first, end) for first, end in pairwise(cuts.tolist())]
        self._inverses: dict[int, Inverse] = {}
        self._sources = np.flatnonzero(np.bincount(coef.indices, minlength=self._p))

    @property
    def product_cost(self) -> float:
        """About how many operations a product with one vector takes."""
        of_coef = 2 * (len(self._coef[0]) + self._p)
        return float(of_coef + _FILL * self._theta.nnz + self._loadings.size / 2)

    @property
    def diagonal_cost(self) -> float:
        """The same for the `diagonal`."""
        each = len(self._coef[0]) + self._p + _FILL * self._theta.nnz / len(self._blocks)
        return float(len(self._sources) * each)

    def propagate(self, noise: Floats, first: int = 0, transposed: bool = False) -> Floats:
        """Return T^-1 @ noise, or T^-T @ noise. The rows of A before `first` count as empty."""
        values = np.array(noise, dtype=float, order="C")
        solver.substitute(self._coef, values, first, transposed)
        return values

    def of_noise_times(self, values: Floats, first: int = 0) -> Floats:
        """Return Θ^-1 @ values, with zeros for the groups before the place `first`."""
        product = np.zeros(values.shape)
        for block in self._blocks:
            if block.stop > first and values[block].any():
                product[block] = self._inverse(block).times(values[block])
        product[:first] = 0
        return product

    def times(self, values: Floats) -> Floats:
        """Return Σ @ values."""
        product = self.propagate(self.of_noise_times(self.propagate(values, transposed=True)))
        if self._loadings.size:
            product += self._loadings @ (self._loadings.T @ values)
        return product

    @cached_property
    def diagonal(self) -> Floats:
        return self.sparse_variances(0) + paired_sums(self._loadings.T, self._loadings.T)

    def sparse_variances(self, first: int) -> Floats:
        """Return the sparse part's variances from the place `first` on, given the groups before.

        Each is a sum over the columns j of (T^-1 Θ^-1)_kj (T^-1)_kj. A column that predicts no
        other adds only to its own, and so needs no solve.
        """
        variances, sources = np.zeros(self._p), self._sources[self._sources >= first]
        for block in (block for block in self._blocks if block.stop > first):
            variances[block] = self._inverse(block).variances
        variances[sources] = 0
        for _, units in unit_blocks(self._p, sources):
            start = int(units.any(axis=1).argmax())
            responses = self.propagate(units, start)[start:]
            with_noise = self.propagate(self.of_noise_times(units), first)[start:]
            variances[start:] += paired_sums(with_noise.T, responses.T)
        return variances[first:]

    def _inverse(self, block: slice) -> Inverse:
        if block.start not in self._inverses:
            # It outlives any one call, so it must not watch that call's stop flag.
            inverse = invert_sparse(diagonal_block(self._theta, block), np.inf, Team())
            if inverse is None:
                raise MemoryError(
                    "The covariance needs a factor of Θ, which would not fit in memory or is "
                    "singular to rounding. Raise lambda2."
                )
            self._inverses[block.start] = inverse
        return self._inverses[block.start]
