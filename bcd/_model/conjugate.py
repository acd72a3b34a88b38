"""Solves with Ω on the holes of several rows at once, by conjugate gradients."""

import numpy as np

from .._common.arrays import Floats, Mask
from .._parallel.threads import Team
from .precision import Precision

_MOST_STEPS = 400  # past this, a factorisation of the row's own holes is quicker
_ROUNDING = 1e-14


class HoleSystem:
    """Ω_mm, for the holes m of each row. Every row must have one.

    A *vector* has a number for each hole, row by row; an *array* has a row for each variable.
    """

    def __init__(self, precision: Precision, missing: Mask, team: Team) -> None:
        self._precision, self._team, self._counts = precision, team, missing.sum(axis=1)
        rows, columns = np.nonzero(missing)
        self._places = columns * len(missing) + rows
        self._starts = self._counts.cumsum() - self._counts
        self._array = np.zeros(missing.T.shape)
        self.diagonal = precision.diagonal[columns]

    def gather(self, array: Floats) -> Floats:
        return array.take(self._places)

    def times(self, vector: Floats) -> Floats:
        self._array.put(self._places, vector)
        return self.gather(self._precision.times(self._array))

    def solve(self, target: Floats, guess: Floats | None, tol: float) -> tuple[Floats, Mask]:
        """The solution, and whether each row reached `tol`.

        That bounds the norm of a row's residual, with each hole in its deviations given all else.
        """
        solution = np.zeros(len(target)) if guess is None else guess.copy()
        residual = target.copy() if guess is None else target - self.times(guess)
        direction = residual / self.diagonal
        size = self._dots(residual, direction)
        enough = tol**2 + _ROUNDING**2 * self._dots(target, target / self.diagonal)
        for _ in range(_MOST_STEPS):
            if not (is_open := size > enough).any():
                break
            self._team.check_stop()
            moved = self.times(direction)
            length = self._ratios(size, self._dots(direction, moved), is_open)
            solution += length * direction
            residual -= length * moved
            scaled, before = residual / self.diagonal, size
            size = self._dots(residual, scaled)
            direction = scaled + self._ratios(size, before, is_open) * direction
        return solution, size <= enough

    def _dots(self, left: Floats, right: Floats) -> Floats:
        return np.add.reduceat(left * right, self._starts)

    def _ratios(self, above: Floats, below: Floats, is_open: Mask) -> Floats:
        """For each hole, that of its row; a row that is solved stays as it is."""
        ratios = np.divide(above, below, out=np.zeros(len(above)), where=is_open & (below > 0))
        return np.repeat(ratios, self._counts)
