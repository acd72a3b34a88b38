"""The cell of each row that is farthest from what the rest of that row predicts.

With P the precision of a row's observed cells, it has the largest |(P x)_i| / sqrt(P_ii). Arrays
have a row for each column of the table.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._common.arrays import Floats, Ints, Mask
from .._common.partitions import rows_by_pattern
from .._parallel.blas import limit_blas
from .algebra import BLOCK_CELLS, paired_sums, solve_lower
from .conditional import Query, condition
from .gaussian import Gaussian, Sampler
from .likelihood import NARROW

# In a wide table, draws estimate each P_ii. It is then solved for on a shortlist of each row.
_DRAWS, _SHORTLIST = 32, 16


def blame_cells(gaussian: Gaussian, X: Floats, widening: Floats | float) -> tuple[Ints, Floats]:
    """Return each row's worst cell, and its mean given the others.

    A column whose bands are wider by `widening` must be that much farther off.
    """
    centred, marginals = gaussian.centre(X), _Marginals(gaussian)
    places, expected = np.zeros(len(X), dtype=int), np.empty(len(X))
    with limit_blas(1):
        for rows, holes in rows_by_pattern(np.isnan(centred)):
            emphasis = ~(holes | gaussian.aside) / widening
            values = np.where(holes, 0, centred[rows]).T
            products, diagonal = marginals.products(values, holes, emphasis)
            diagonal = np.maximum(diagonal, 1e-15 * gaussian.precision_diagonal)
            places[rows] = worst = _errors(products, diagonal, emphasis).argmax(axis=1)
            expected[rows] = X[rows, worst] - products[worst, range(len(rows))] / diagonal[worst]
    return places, expected


def _errors(products: Floats, diagonal: Floats, emphasis: Floats) -> Floats:
    """Return a table of standardised errors, with -1 for a cell that is not judged."""
    return np.where(emphasis > 0, np.abs(products.T) * emphasis / np.sqrt(diagonal), -1)


class _Marginals:
    """Products with P = Ω - Ω[:, m] Ω[m, m]^-1 Ω[m], for any holes m."""

    def __init__(self, gaussian: Gaussian) -> None:
        self._gaussian = gaussian

    def products(self, values: Floats, holes: Mask, emphasis: Floats) -> tuple[Floats, Floats]:
        """Return P @ values, and P's diagonal, which is infinite where it was not needed."""
        gaussian = self._gaussian
        if not holes.any():
            return gaussian.precision_times(values), gaussian.precision_diagonal
        if gaussian.p <= NARROW:
            root, failed = lapack.dpotrf(self._dense[np.ix_(holes, holes)], lower=True)
            if not failed:
                lost = solve_lower(root, self._dense[holes])
                products = self._dense @ values - lost.T @ (lost @ values)
                return products, self._dense.diagonal() - paired_sums(lost, lost)

        draws, squares = self._draws
        of_draws, products = np.hsplit(self._times(np.hstack([draws, values]), holes), [_DRAWS])
        # As a ratio to Ω_ii, the estimate is exact for a cell on which no hole has a bearing.
        kept = np.maximum(np.sum(of_draws**2, axis=1) / squares, 1e-15)
        errors = _errors(products, kept * gaussian.precision_diagonal, emphasis)
        listed = np.unique(np.argsort(errors, axis=1)[:, -_SHORTLIST:])
        diagonal = np.full(gaussian.p, np.inf)
        for panel in np.array_split(listed, -(-len(listed) * gaussian.p // (4 * BLOCK_CELLS))):
            units = 1.0 * (np.arange(gaussian.p)[:, None] == panel)
            diagonal[panel] = self._times(units, holes)[panel].diagonal()
        return products, diagonal

    def _times(self, values: Floats, holes: Mask) -> Floats:
        """Return P @ values, which is Ω times them with the conditional means in the holes."""
        table = np.where(holes, np.nan, values.T)
        table[:, holes] = condition(self._gaussian, table, Query()).means.reshape(len(table), -1)
        return self._gaussian.precision_times(table.T)

    @cached_property
    def _dense(self) -> Floats:
        return self._gaussian.precision_times(np.eye(self._gaussian.p))

    @cached_property
    def _draws(self) -> tuple[Floats, Floats]:
        """Centred draws, and the sum of squares of Ω times them."""
        gaussian, rng = self._gaussian, np.random.default_rng(0)
        draws = Sampler(gaussian).centred(rng.standard_normal((gaussian.p, _DRAWS)), rng)
        return draws, np.sum(gaussian.precision_times(draws) ** 2, axis=1) + gaussian.aside
