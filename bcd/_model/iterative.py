"""The conditional distribution of the holes of many rows at once, by conjugate gradients.

A *vector* has a number for each hole, row by row. An *array* has a row for each column of the
table, and a column for each row.
"""

from functools import cached_property

import numpy as np

from .._common.arrays import Floats
from .._inputs.arguments import Generator
from .._parallel.threads import Team
from .factored import Factored, NoFactor, Pattern
from .gaussian import Gaussian, Sampler
from .kriging import solve_pattern

_MOST_STEPS = 400  # past this, it is quicker to factor the row's holes
# An error may be a thousand times the residual, as where a column and its copy are both missing.
_MEAN_TOL, _DRAW_TOL = 1e-8, 1e-4
_NOISY_TOL = 1e-10  # readings keep the system well conditioned, so the last digits take few steps
_VARIANCE_DRAWS = 32  # enough for a standard deviation with a standard error of 12.5% at most
_PRODUCTS_TO_ESTIMATE = 800  # products with Ω that those draws take
_SMALL_COST = 2e9  # operations that exact variances are always worth; 2,000 holes take fewer


class Horizon:
    """What is shared by rows that have no observed cell from `end` on, in their *future*.

    The future has no bearing on the groups before it, so the iteration needs only those.
    """

    def __init__(self, gaussian: Gaussian, end: int, team: Team) -> None:
        self.gaussian, self.end, self.team = gaussian, end, team
        self.past, self.has_future = gaussian.leading(end), end < gaussian.p

    @cached_property
    def past_sampler(self) -> Sampler:
        return Sampler(self.past)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.gaussian)

    @cached_property
    def future(self) -> Factored:
        """The future, given all of the past."""
        is_future = (np.arange(self.gaussian.p) >= self.end) & ~self.gaussian.aside
        return Factored(self.gaussian, Pattern.without_noise(is_future), self.end, self.team)

    @cached_property
    def future_variances(self) -> Floats:
        return self.future.variances()


class Iterative:
    """The holes of a few rows, each of which has one before the horizon. Results are vectors.

    `tol` bounds the norm of a row's residual, in standard deviations given all other cells. Any
    call may clear a row's `is_solved`, which makes all its results void; so read that last.
    """

    def __init__(self, horizon: Horizon, patterns: Pattern, tol: float) -> None:
        missing, self._patterns = patterns.holes, patterns
        self._horizon, self._missing, self._tol = horizon, missing, tol
        self._in_past = np.nonzero(missing)[1] < horizon.end
        rows, columns = np.nonzero(past := missing[:, : horizon.end])
        self._places, self._array = columns * len(missing) + rows, np.zeros(past.T.shape)
        self._counts, self._weights = past.sum(axis=1), patterns.weights[rows, columns]
        self._diagonal = horizon.past.precision_diagonal[columns] + self._weights
        self._starts = self._counts.cumsum() - self._counts
        self.is_solved = np.ones(len(missing), dtype=bool)

    def means(self, centred: Floats, guess: Floats | None) -> Floats:
        """Return the conditional means, starting from a guess of their moves from any readings."""
        known = np.ascontiguousarray(np.where(self._patterns.unseen, 0, centred).T)
        target = -self._horizon.past.precision_times(known[: self._horizon.end]).take(self._places)
        guess = None if guess is None else guess[self._in_past]
        moves = self._solve(target, _NOISY_TOL if self._patterns.has_noise else _MEAN_TOL, guess)
        return self._with_future(known.take(self._places) + moves, known)

    def deviations(self, normals: Floats, rng: Generator) -> Floats:
        """Return one draw less the means, from an array of normals that is overwritten."""
        horizon, past = self._horizon, normals[: self._horizon.end]
        deviations = self._draw_past(past, rng)[0]
        if horizon.has_future:
            past[:] = rng.standard_normal(past.shape)
            draws = horizon.sampler.centred(normals, rng)
            deviations += (draws - horizon.future.complete(draws)).T[self._missing]
        return deviations

    def variances(self, rng: Generator) -> Floats:
        """Return the conditional variances: exactly, unless draws take fewer operations."""
        gaussian, past = self._horizon.gaussian, self._horizon.past
        product = 2 * past.whitener.nnz + past.theta.nnz + past.loadings.size / 2
        variances = np.empty(self._missing.shape)
        patterns = list(self._patterns.distinct())
        for rows, pattern in patterns:
            budget = max(len(rows) * _PRODUCTS_TO_ESTIMATE * product, _SMALL_COST)
            settings = gaussian.p, self._horizon.team, True, len(patterns), budget
            try:
                exact = solve_pattern(gaussian, pattern, *settings)
            except NoFactor:
                return self._estimate_variances(rng)
            variances[np.ix_(rows, pattern.holes)] = exact.variances()
        return variances[self._missing]

    def _estimate_variances(self, rng: Generator) -> Floats:
        """Add the variance of each hole's mean given all other cells, from draws, to the rest."""
        horizon, n_rows, variances = self._horizon, len(self._missing), np.empty(len(self._in_past))
        variances[self._in_past] = 1 / self._diagonal
        if horizon.has_future:
            variances[~self._in_past] = np.tile(horizon.future_variances, n_rows)
        for _ in range(_VARIANCE_DRAWS):
            means, target = self._draw_past(rng.standard_normal((horizon.end, n_rows)), rng)
            means[self._in_past] -= target / self._diagonal
            variances += means**2 / _VARIANCE_DRAWS
        return variances

    def _draw_past(self, normals: Floats, rng: Generator) -> tuple[Floats, Floats]:
        """Return a draw's deviations with their effect on the future's mean, and Ω times them."""
        # The target has the holes' precision as its covariance, so its solution has the inverse.
        target = self._horizon.past_sampler.times_precision(normals, rng).take(self._places)
        if self._patterns.has_noise:
            target += np.sqrt(self._weights) * rng.standard_normal(len(target))
        solution = self._solve(target, _DRAW_TOL)
        return self._with_future(solution, np.zeros(self._missing.T.shape)), target

    def _with_future(self, solution: Floats, known: Floats) -> Floats:
        """Extend the past's holes by the future's mean. The array `known` is overwritten."""
        if not self._horizon.has_future:
            return solution
        known[: self._horizon.end].put(self._places, solution)
        return self._horizon.future.complete(known).T[self._missing]

    def _solve(self, target: Floats, tol: float, guess: Floats | None = None) -> Floats:
        """Solve with Ω on each row's holes, plus their weights. The diagonal preconditions it."""

        def times(vector: Floats) -> Floats:
            self._array.put(self._places, vector)
            product = self._horizon.past.precision_times(self._array).take(self._places)
            return product + self._weights * vector

        def dots(left: Floats, right: Floats) -> Floats:
            return np.add.reduceat(left * right, self._starts)

        def ratios(above: Floats, below: Floats) -> Floats:
            found = np.divide(above, below, out=np.zeros(len(above)), where=is_open & (below > 0))
            return np.repeat(found, self._counts)

        solution = np.zeros(len(target)) if guess is None else guess.copy()
        residual = target.copy() if guess is None else target - times(guess)
        direction = residual / self._diagonal
        size, rounding = dots(residual, direction), 1e-28 * dots(target, target / self._diagonal)
        enough = max(tol, self._tol) ** 2 + rounding
        for _ in range(_MOST_STEPS):
            if not (is_open := size > enough).any():
                break
            self._horizon.team.check_stop()
            moved = times(direction)
            length = ratios(size, dots(direction, moved))
            solution += length * direction
            residual -= length * moved
            scaled, before = residual / self._diagonal, size
            size = dots(residual, scaled)
            direction = scaled + ratios(size, before) * direction
        self.is_solved &= size <= enough
        return solution
