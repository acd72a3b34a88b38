"""The conditional distribution of one pattern with few observed cells, from their covariance.

With K = Σ_oo + D for the observed cells o, whose errors have the variances D, a row has the mean
Σ_·o K^-1 x_o. K takes a product with Σ for each observed cell, and so do the variances.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from .._common.arrays import Floats, Ints
from .._common.memory import memory_limit
from .._parallel.threads import Team
from .algebra import paired_sums, solve_lower, unit_blocks, units_at
from .factored import Factored, NoFactor, Pattern
from .gaussian import Gaussian

# A conditional variance is a difference here. Below this share of the marginal one, too many of its
# digits would be rounding.
_LEAST_SHARE = 1e-8
_TERM_COST = 20  # operations for a term of a sparse product; with less, trying would take longest
_QUICK = 3e7  # operations for which a factor of the holes is always used, as it keeps more digits


class Kriged:
    """It has the methods of `Factored`. `variances` needs `with_variances`."""

    def __init__(
        self, gaussian: Gaussian, pattern: Pattern, team: Team, with_variances: bool
    ) -> None:
        self._covariance, self._holes, self._p = gaussian.covariance, pattern.holes, gaussian.p
        self._seen = seen = np.flatnonzero(~(pattern.unseen | gaussian.aside))
        weights = pattern.weights[seen]
        self._noise = np.divide(1, weights, out=np.zeros(len(seen)), where=weights > 0)
        of_seen = np.diag(self._noise)
        for panel, units in unit_blocks(gaussian.p, seen):
            team.check_stop()
            of_seen[panel] += self._covariance.times(units)[seen].T
        self._root: Floats
        self._root, failed = lapack.dpotrf(of_seen, lower=True) if len(seen) else (of_seen, False)
        if failed or np.any(self._root.diagonal() ** 2 < _LEAST_SHARE * of_seen.diagonal()):
            raise NoFactor
        self._variances = self._find_variances(team) if with_variances else np.empty(0)

    def log_det(self) -> float:
        return 2 * float(np.log(self._root.diagonal()).sum())

    def complete(self, centred: Floats) -> Floats:
        white = solve_lower(self._root, centred[self._seen])
        means = self._times_seen(solve_lower(self._root, white, trans=1))
        return np.where(self._holes[:, None], means, centred)

    def covariance(self, places: Ints) -> Floats:
        marginal = self._covariance.times(units_at(self._p, places))
        explained = solve_lower(self._root, marginal[self._seen])
        return np.asarray(marginal[places] - explained.T @ explained)

    def variances(self) -> Floats:
        return self._variances

    def _find_variances(self, team: Team) -> Floats:
        marginal, seen, noise = self._covariance.diagonal, self._seen, self._noise
        variances, of_inverse = marginal.copy(), np.zeros(len(seen))  # the diagonal of K^-1
        for _, units in unit_blocks(self._p, seen):
            team.check_stop()
            whitener = solve_lower(self._root, units[seen], trans=1)
            explained = self._times_seen(whitener)
            variances -= paired_sums(explained.T, explained.T)
            of_inverse += paired_sums(whitener.T, whitener.T)
        # A precise reading's variance is just under its error's, so that is what to subtract from.
        is_precise, largest = noise < marginal[seen], marginal.copy()
        largest[seen[is_precise]] = noise[is_precise]
        variances[seen[is_precise]] = (noise * (1 - noise * of_inverse))[is_precise]
        if np.any((variances < _LEAST_SHARE * largest)[self._holes]):
            raise NoFactor
        return np.asarray(variances[self._holes])

    def _times_seen(self, values: Floats) -> Floats:
        """Return Σ_·o @ values."""
        spread = np.zeros((self._p, values.shape[1]))
        spread[self._seen] = values
        return self._covariance.times(spread)


def solve_pattern(
    gaussian: Gaussian,
    pattern: Pattern,
    end: int,
    team: Team,
    with_variances: bool = False,
    n_patterns: int = 1,
    budget: float = np.inf,
) -> Factored | Kriged:
    """Return the exact solver that takes fewer operations, or raise NoFactor if both are too slow.

    The marginal variances are found only once, so `n_patterns` share their cost.
    """
    covariance, n_seen = gaussian.covariance, float(np.sum(~(pattern.unseen | gaussian.aside)))
    of_kriging = _QUICK + (1 + with_variances) * n_seen * (covariance.product_cost + n_seen**2 / 20)
    of_kriging += with_variances * covariance.diagonal_cost / n_patterns
    if of_kriging < budget and 24 * n_seen**2 < memory_limit():
        with suppress(NoFactor):
            return Factored(gaussian, pattern, end, team, of_kriging, _TERM_COST)
        with suppress(NoFactor):
            return Kriged(gaussian, pattern, team, with_variances)
    return Factored(gaussian, pattern, end, team, budget)
