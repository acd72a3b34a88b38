"""The conditional distribution of one pattern of holes, by a sparse Cholesky factorisation."""

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats, Mask
from .._common.memory import memory_limit
from .._parallel.threads import Team
from .algebra import (
    BYTES_PER_ENTRY,
    factor_positive,
    factor_triangular,
    factors_root,
    invert_sparse,
    paired_sums,
    solve_lower,
    unit_blocks,
)
from .gaussian import Gaussian


class NoFactor(Exception):
    """The holes' precision is singular to rounding, or its factor is over budget or memory."""


class Factored:
    """The holes given the other cells. Arrays have a row for each column of the table.

    The groups from `end` on are the *future*. They must have no observed cell, and follow by
    substitution. Only the holes before them are factored, in at most `budget` operations.
    """

    def __init__(
        self, gaussian: Gaussian, missing: Mask, end: int, team: Team, budget: float = np.inf
    ) -> None:
        self._gaussian, self._missing, self._end = gaussian, missing, end
        self._holes = holes = np.flatnonzero(missing[:end])
        # A move of the holes moves the noise by `effect`, so their precision is effect' Θ effect.
        self._effect = effect = csr_array(gaussian.whitener_by_column[:, holes])
        effect.resize(end, len(holes))
        theta = gaussian.theta if end == gaussian.p else gaussian.theta[:end, :end]
        self._weighted_effect = weighted = theta @ effect
        n_terms = np.diff(effect.indptr) @ np.diff(weighted.indptr).astype(float)
        if n_terms > budget or BYTES_PER_ENTRY * min(n_terms, len(holes) ** 2) > memory_limit():
            raise NoFactor
        if (inverse := invert_sparse(effect.T @ weighted, budget, team)) is None:
            raise NoFactor
        self._inverse = inverse

        # The observed cells tell of the factors only by what the holes cannot account for.
        self._slopes = inverse.times(effect.T @ gaussian.weighted_loadings[:end])  # holes on f
        self._evidence = gaussian.weighted_loadings[:end] - weighted @ self._slopes
        left = gaussian.noise_loadings[:end] - effect @ self._slopes
        self._root = factors_root(left, self._evidence)
        if end < gaussian.p:
            self._from_past = gaussian.coef[end:, :end]
            self._solve_future = factor_triangular(gaussian.whitener[end:, end:]).solve

    def log_det(self) -> float:
        """Return log det Σ of the observed cells."""
        of_theta = self._gaussian.log_dets[np.searchsorted(self._gaussian.bounds, self._end)]
        return float(self._inverse.log_det + 2 * np.log(self._root.diagonal()).sum() - of_theta)

    def complete(self, centred: Floats) -> Floats:
        """Return a copy with the conditional mean in each hole."""
        gaussian, end = self._gaussian, self._end
        centred = np.where(self._missing[:, None], 0, centred)
        noise = (gaussian.whitener @ centred)[:end]
        means = -self._inverse.times(self._weighted_effect.T @ noise)
        noise += self._effect @ means
        factors = solve_lower(self._root, solve_lower(self._root, self._evidence.T @ noise), 1)
        centred[self._holes] = means + self._slopes @ factors
        if end < gaussian.p:
            known = self._from_past @ centred[:end] + gaussian.noise_loadings[end:] @ factors
            centred[end:] = self._solve_future(known)
        return centred

    def covariance_of_last(self, count: int) -> Floats:
        """Return the covariance of the last holes, in a Gaussian without a future or factors."""
        n_holes = len(self._holes)
        return self._inverse.times(np.eye(n_holes, count, count - n_holes))[n_holes - count :]

    def variances(self) -> Floats:
        """Return the conditional variance of each hole."""
        gaussian, end, holes = self._gaussian, self._end, self._holes
        variances, slopes = [self._inverse.variances], self._slopes
        if end < gaussian.p:
            theta = factor_positive(gaussian.solvable_theta[end:, end:])
            from_holes = self._from_past[:, holes]
            for _, units in unit_blocks(gaussian.p - end):
                on_noise = self._solve_future(units, "T")
                on_holes = from_holes.T @ on_noise
                variances.append(
                    paired_sums(on_noise, theta.solve(on_noise))
                    + paired_sums(on_holes, self._inverse.times(on_holes))
                )
            future = self._solve_future(from_holes @ slopes + gaussian.noise_loadings[end:])
            slopes = np.vstack([slopes, future])
        spread = solve_lower(self._root, slopes.T)
        is_hole = np.append(np.ones(len(holes), dtype=bool), self._missing[end:])
        return (np.concatenate(variances) + paired_sums(spread, spread))[is_hole]
