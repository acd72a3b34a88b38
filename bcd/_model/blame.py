"""The cell of each row that is farthest from what the rest of that row predicts.

With P the precision of a row's observed cells, that has the largest |(P x)_i| / sqrt(P_ii). Arrays
have a row for each variable.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._common.arrays import Floats, Ints, Mask
from .._parallel.threads import Team, run_cancellable
from .._solver.patterns import rows_by_pattern
from .conjugate import HoleSystem
from .factor_model import Distribution
from .heads import Head, rows_by_head

_LARGEST_DENSE = 512
# In a larger head, draws estimate each P_ii, and it is then solved for on each row's shortlist.
_DRAWS, _SHORTLIST, _PANEL = 32, 16, 128
_ROUNDING, _SOLVE_TOL = 1e-15, 1e-8

Pulls = tuple[Floats, Floats]  # P x, and the diagonal of P, which is infinite where it is unknown


class Blame(NamedTuple):
    places: Ints  # arbitrary for a row without cells
    expected: Floats


def blame_cells(whole: Distribution, X: Floats, widening: Floats | float) -> Blame:
    """X is in group order. A column with a wider band must be that much farther off."""
    return run_cancellable(partial(_blame, whole, X, np.broadcast_to(widening, whole.p)), 1)


def _blame(whole: Distribution, X: Floats, widening: Floats, team: Team) -> Blame:
    centred = whole.centre(X)
    missing, found = np.isnan(centred), Blame(np.zeros(len(X), dtype=int), np.empty(len(X)))
    centred[missing] = 0
    for members, size in rows_by_head(whole, missing):
        marginals = _Marginals(Head(whole, size), team)
        for own, holes in rows_by_pattern(missing[members, :size]):
            team.check_stop()
            rows, is_judged = members[own], ~(holes | whole.aside[:size])
            emphasis = is_judged / widening[:size]
            pulls, diagonal = marginals.pulls(centred[rows, :size].T, holes, emphasis)
            places = np.where(is_judged, np.abs(pulls.T) * emphasis / diagonal**0.5, -1).argmax(1)
            found.places[rows] = places
            errors = pulls[places, np.arange(len(rows))] / diagonal[places]
            found.expected[rows] = X[rows, places] - errors
    return found


class _Marginals:
    """P = Ω - Ω[:, m] Ω_mm^-1 Ω[m], for any holes m in a head."""

    def __init__(self, head: Head, team: Team) -> None:
        self._head, self._precision, self._team = head, head.precision, team

    def pulls(self, centred: Floats, holes: Mask, emphasis: Floats) -> Pulls:
        """`centred` has zeros in the holes. The shortlist goes by `emphasis` times the errors."""
        if not holes.any():
            return self._precision.times(centred), self._precision.diagonal
        found = self._densely(centred, holes) if self._head.size <= _LARGEST_DENSE else None
        pulls, diagonal = found or self._by_shortlist(centred, holes, emphasis)
        return pulls, np.maximum(diagonal, _ROUNDING * self._precision.diagonal)

    def _densely(self, centred: Floats, holes: Mask) -> Pulls | None:
        rows = self._dense[holes]
        root, failed = lapack.dpotrf(rows[:, holes], lower=True)
        if failed:
            return None
        lost = lapack.dtrtrs(root, rows, lower=True)[0]
        pulls = self._dense @ centred - lost.T @ (lost @ centred)
        return pulls, self._dense.diagonal() - np.sum(lost**2, axis=0)

    def _by_shortlist(self, centred: Floats, holes: Mask, emphasis: Floats) -> Pulls:
        precision, size, solve = self._precision, len(holes), self._solver(holes)

        def to_marginal(products: Floats) -> Floats:
            """From Ω x to P x."""
            filled = np.zeros(products.shape)
            filled[holes] = solve(products[holes])
            return products - precision.times(filled)

        pulls = to_marginal(precision.times(centred))
        # As a ratio, the estimate is exact for a cell on which no hole has any bearing.
        kept = np.sum(to_marginal(self._draws) ** 2, axis=1) / np.sum(self._draws**2, axis=1)
        estimate = np.maximum(kept, _ROUNDING) * precision.diagonal
        errors = np.where(emphasis > 0, np.abs(pulls.T) * emphasis / np.sqrt(estimate), -1)
        listed = np.unique(np.argsort(errors, axis=1)[:, -_SHORTLIST:])
        diagonal = np.full(size, np.inf)
        for panel in np.array_split(listed, -(-len(listed) // _PANEL)):
            units = 1.0 * (np.arange(size)[:, None] == panel)
            diagonal[panel] = to_marginal(precision.times(units))[panel].diagonal()
        return pulls, diagonal

    def _solver(self, holes: Mask) -> Callable[[Floats], Floats]:
        """By a sparse factor of Ω_mm, unless that has no room."""
        if block := self._precision.invert_block(np.flatnonzero(holes), np.inf, self._team):
            return block.solve

        def solve(targets: Floats) -> Floats:
            system = HoleSystem(self._precision, np.tile(holes, (targets.shape[1], 1)), self._team)
            solution, is_solved = system.solve(targets.T.ravel(), None, _SOLVE_TOL)
            if not is_solved.all():
                raise MemoryError(
                    f"Judging the cells of a row that lacks {holes.sum():,} needs a factor of "
                    "their precision, which would not fit in memory or is singular to rounding. "
                    "Fill the holes first, with impute."
                )
            return solution.reshape(targets.T.shape).T

        return solve

    @cached_property
    def _dense(self) -> Floats:
        return self._precision.times(np.eye(self._head.size))

    @cached_property
    def _draws(self) -> Floats:
        rng = np.random.default_rng(0)
        return self._head.draw_pulls(rng.standard_normal((self._head.size, _DRAWS)), rng)
