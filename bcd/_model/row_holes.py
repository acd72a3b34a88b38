"""The holes of a few rows of a wide table: by conjugate gradients in a head, then its future."""

import numpy as np

from .._common.arrays import Floats, Mask
from .._inputs.arguments import Generator
from .._parallel.threads import Team
from .._solver.patterns import rows_by_pattern
from .conjugate import HoleSystem
from .heads import Head

# An error may exceed the residual a thousandfold, as where a column and its copy are both missing.
_MEAN_TOL, _DRAW_TOL = 1e-8, 1e-4
_VARIANCE_DRAWS = 32
_USUAL_STEPS = 25  # of a draw
_SMALL_COST = 2e9  # operations at which exact variances are worth it anyway: 2,000 holes take fewer


class RowHoles:
    """Every row has a hole in the head, and no cell after it. Results are vectors of holes.

    Any call may clear a row's `is_solved`, so read that last.
    """

    def __init__(self, head: Head, missing: Mask, tol: float, team: Team) -> None:
        self._head, self._missing, self._tol, self._team = head, missing, tol, team
        self._system = HoleSystem(head.precision, missing[:, : head.size], team)
        self._in_head = np.nonzero(missing)[1] < head.size
        self.is_solved = np.ones(len(missing), dtype=bool)  # else a row's means and draws are wrong

    def means(self, centred: Floats, guess: Floats | None) -> Floats:
        known = np.ascontiguousarray(np.where(self._missing, 0, centred).T)
        targets = -self._system.gather(self._head.precision.times(known[: self._head.size]))
        guess = None if guess is None else guess[self._in_head]
        return self._with_future(self._solve(targets, guess, _MEAN_TOL), known)

    def deviations(self, normals: Floats, rng: Generator) -> Floats:
        """One draw. `normals` has a row for each variable, and is overwritten."""
        head = self._head
        found = self._carry(self._targets(normals[: head.size], rng))
        if head.has_future:
            normals[: head.size] = rng.standard_normal(normals[: head.size].shape)
            draws = head.whole_sampler.centred(normals, rng)
            found += (draws - head.future.complete(draws)).T[self._missing]
        return found

    def variances(self, rng: Generator) -> Floats:
        """Exact, unless that takes more operations than draws. NaN where those are unsolved."""
        if (exact := self._exact_variances()) is not None:
            return exact
        estimated = self._estimated_variances(rng)
        return np.where(np.repeat(self.is_solved, self._missing.sum(axis=1)), estimated, np.nan)

    def _exact_variances(self) -> Floats | None:
        cost = _VARIANCE_DRAWS * _USUAL_STEPS * self._head.precision.product_cost
        precision, variances = self._head.whole_precision, np.empty(self._missing.shape)
        for rows, holes in rows_by_pattern(self._missing):
            places, budget = np.flatnonzero(holes), max(len(rows) * cost, _SMALL_COST)
            if (block := precision.invert_block(places, budget, self._team)) is None:
                return None
            variances[np.ix_(rows, places)] = block.variances
        return variances[self._missing]

    def _estimated_variances(self, rng: Generator) -> Floats:
        """A hole's variance given all else is known, as is the future's given the head.

        Only that of its mean, given those, is left to the draws.
        """
        head, n_rows, variances = self._head, len(self._missing), np.empty(len(self._in_head))
        variances[self._in_head] = 1 / self._system.diagonal
        if head.has_future:
            variances[~self._in_head] = np.tile(head.future_variances, n_rows)
        for _ in range(_VARIANCE_DRAWS):
            targets = self._targets(rng.standard_normal((head.size, n_rows)), rng)
            means = self._carry(targets)
            means[self._in_head] -= targets / self._system.diagonal
            variances += means**2 / _VARIANCE_DRAWS
        return variances

    def _targets(self, normals: Floats, rng: Generator) -> Floats:
        """They have the covariance Ω_mm, so their solution has that of the holes."""
        return self._system.gather(self._head.draw_pulls(normals, rng))

    def _carry(self, targets: Floats) -> Floats:
        """The head's deviations, and what they add to the future's mean."""
        solution = self._solve(targets, None, _DRAW_TOL)
        return self._with_future(solution, np.zeros(self._missing.T.shape))

    def _solve(self, targets: Floats, guess: Floats | None, tol: float) -> Floats:
        solution, has_converged = self._system.solve(targets, guess, max(tol, self._tol))
        self.is_solved &= has_converged
        return solution

    def _with_future(self, solution: Floats, known: Floats) -> Floats:
        """`known` has a row for each variable, and is overwritten."""
        if not self._head.has_future:
            return solution
        known[: self._head.size].T[self._missing[:, : self._head.size]] = solution
        return self._head.future.complete(known).T[self._missing]
