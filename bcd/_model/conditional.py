"""The distribution of some variables of a sparse Gaussian, given the others."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU

from .._common.arrays import Floats, Mask
from .solves import factor_positive, factor_triangular, paired_sums, unit_blocks

if TYPE_CHECKING:
    from .sparse import SparseGaussian


class Conditional:
    """Groups after the last observed variable are the future, and follow by substitution.

    Only the holes before it need a factorisation that can fill in.
    """

    def __init__(self, gaussian: "SparseGaussian", missing: Mask) -> None:
        self._gaussian = gaussian
        last_seen = np.flatnonzero(~missing).max(initial=-1)
        self._cut = cut = int(gaussian.bounds[np.searchsorted(gaussian.bounds, last_seen + 1)])
        self._missing, self._holes = missing, np.flatnonzero(missing[:cut])

        self._past = gaussian.whitener[:cut, :cut]
        to_holes = self._past[:, self._holes]
        self._pull = csr_array(to_holes.T @ gaussian.solvable_theta[:cut, :cut])
        self._solve_holes = _solver(factor_positive, self._pull @ to_holes)
        self._from_past = gaussian.coef[cut:, :cut]
        self._solve_future = _solver(factor_triangular, gaussian.whitener[cut:, cut:])

    def complete(self, centred: Floats) -> Floats:
        """A copy of these centred columns, with the conditional mean in each missing row."""
        cut, holes = self._cut, self._holes
        centred = np.where(self._missing[:, None], 0, centred)
        centred[holes] = -self._solve_holes(self._pull @ (self._past @ centred[:cut]))
        centred[cut:] = self._solve_future(self._from_past @ centred[:cut])
        return centred

    def variances(self) -> Floats:
        """Of the missing variables. That of one set aside means nothing."""
        cut, holes = self._cut, self._holes
        variances = [
            paired_sums(units, self._solve_holes(units)) for _, units in unit_blocks(len(holes))
        ]
        solve_noise = _solver(factor_positive, self._gaussian.solvable_theta[cut:, cut:])
        from_holes = self._from_past[:, holes].T
        for _, units in unit_blocks(self._gaussian.p - cut):
            on_noise = self._solve_future(units, "T")
            on_holes = from_holes @ on_noise
            variances.append(
                paired_sums(on_noise, solve_noise(on_noise))
                + paired_sums(on_holes, self._solve_holes(on_holes))
            )
        return np.concatenate(variances)


def _solver(factor: Callable[[csr_array], SuperLU], matrix: csr_array) -> Callable[..., Floats]:
    """SuperLU's `solve`, extended to the empty matrix."""
    return factor(matrix).solve if matrix.shape[0] else lambda values, trans="N": values
