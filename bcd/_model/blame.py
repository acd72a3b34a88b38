"""The cell of each row that is farthest from what the rest of that row predicts.

With P the precision of a row's observed cells, it has the largest |(P x)_i| / sqrt(P_ii). But two
bad cells that are linked excuse each other, and accuse their neighbours. So the blame goes to one
of a pair, where that explains far more. Arrays have a row for each column of the table.
"""

from collections.abc import Callable
from functools import cached_property, partial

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
# Pairs are tried among so many of a row's worst cells, if one z is large and another clear.
# The best must explain a clear z squared more than the worst cell does alone.
_SUSPECTS, _LARGE_Z, _CLEAR_Z = 6, 4, 3
_ROWS_AT_ONCE = 32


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
            errors = _errors(products, diagonal, emphasis)
            places[rows] = worst = _worst_of_pairs(
                errors, products, partial(marginals.block, holes)
            )
            expected[rows] = X[rows, worst] - products[worst, range(len(rows))] / diagonal[worst]
    return places, expected


def _errors(products: Floats, diagonal: Floats, emphasis: Floats) -> Floats:
    """Return a table of standardised errors, with -1 for a cell that is not judged."""
    return np.where(emphasis > 0, np.abs(products.T) * emphasis / np.sqrt(diagonal), -1)


def _worst_of_pairs(errors: Floats, products: Floats, block: Callable[[Ints], Floats]) -> Ints:
    """Return the place to blame in each row. `block` gives P among some places."""
    worst, count = errors.argmax(axis=1), min(_SUSPECTS, errors.shape[1])
    in_doubt = np.flatnonzero((errors.max(axis=1) > _LARGE_Z) & (np.sum(errors > _CLEAR_Z, 1) > 1))
    for start in range(0, len(in_doubt), _ROWS_AT_ONCE):
        rows = in_doubt[start : start + _ROWS_AT_ONCE, None]
        suspects = np.argpartition(-errors[rows[:, 0]], count - 1, axis=1)[:, :count]
        z = errors[rows, suspects].clip(0) * np.sign(products[suspects, rows])
        entries = block(listed := np.unique(suspects))
        at, roots = np.searchsorted(listed, suspects), np.sqrt(entries.diagonal().clip(1e-300))
        links = entries[at[:, :, None], at[:, None]] / roots[at][:, :, None] / roots[at][:, None]
        # A copy and its original are no pair, as neither can be told from the other.
        is_pair = (np.abs(links) < 0.999) & (z[:, :, None] != 0) & (z[:, None] != 0)
        links = np.where(is_pair, links, 0)
        # The squared z of the first cell of each pair, once the second is hidden.
        alone = (z[:, :, None] - links * z[:, None]) ** 2 / (1 - links**2)
        is_worse = alone >= alone.transpose(0, 2, 1)
        explained = np.where(is_pair & is_worse, alone + z[:, None] ** 2, 0).reshape(len(z), -1)
        first, second = np.take_along_axis(
            suspects, np.column_stack(np.divmod(explained.argmax(axis=1), count)), axis=1
        ).T
        is_better = explained.max(axis=1) > np.max(z**2, axis=1) + _CLEAR_Z**2
        is_better &= second != worst[rows[:, 0]]
        worst[rows[is_better, 0]] = first[is_better]
    return worst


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
            diagonal[panel] = self.block(holes, panel).diagonal()
        return products, diagonal

    def block(self, holes: Mask, places: Ints) -> Floats:
        """Return P among some places."""
        gaussian = self._gaussian
        if holes.any():
            return self._times(1.0 * (np.arange(gaussian.p)[:, None] == places), holes)[places]
        whitener, correction = gaussian.whitener_by_column[:, places], gaussian.correction[places]
        sparse = whitener.T @ (gaussian.solvable_theta @ whitener)
        return np.asarray(sparse.toarray() - correction @ correction.T)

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
