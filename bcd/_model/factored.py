"""The conditional distribution of one pattern of holes, by a sparse Cholesky factorisation."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import memory_limit
from .._common.partitions import rows_by_pattern
from .._parallel.threads import Team
from .algebra import (
    BYTES_PER_ENTRY,
    factors_root,
    invert_sparse,
    paired_sums,
    solve_lower,
    unit_blocks,
    units_at,
)
from .gaussian import Gaussian


class NoFactor(Exception):
    """The holes' precision is singular to rounding, or its factor is over budget or memory."""


class Pattern(NamedTuple):
    """The *holes* of a row, or of each row of a table: the cells whose true values are unknown.

    A hole may have a noisy reading. Its weight is then 1 over the variance of that one's error.
    """

    holes: Mask
    weights: Floats  # 0 in all other cells
    has_noise: bool = True

    @classmethod
    def without_noise(cls, holes: Mask) -> "Pattern":
        return cls(holes, np.broadcast_to(0.0, holes.shape), has_noise=False)

    @property
    def unseen(self) -> Mask:
        """The holes without a reading."""
        return self.holes & (self.weights == 0) if self.has_noise else self.holes

    def take(self, rows: Ints | int) -> "Pattern":
        """Return the patterns of some of a table's rows."""
        holes = self.holes[rows]
        return Pattern(holes, self.weights[rows]) if self.has_noise else self.without_noise(holes)

    def distinct(self) -> Iterator[tuple[Ints, "Pattern"]]:
        """Yield the rows of a table that share each pattern, and that pattern."""
        for rows, _ in rows_by_pattern(self.holes):
            alike = defaultdict(list)
            for row in rows.tolist() if self.has_noise else ():
                alike[self.weights[row].tobytes()].append(row)
            for members in map(np.array, alike.values()) if alike else [rows]:
                yield members, self.take(members[0])


class Factored:
    """The holes given the other cells. Arrays have a row for each column of the table.

    The groups from `end` on are the *future*. They must have no observed cell, and follow by
    substitution. Only the holes before them are factored, in at most `budget` operations. Their
    precision must be formed within that too, at `term_cost` for each term of its sums.
    """

    def __init__(
        self,
        gaussian: Gaussian,
        pattern: Pattern,
        end: int,
        team: Team,
        budget: float = np.inf,
        term_cost: float = 1,
    ) -> None:
        self._gaussian, self._pattern, self._end = gaussian, pattern, end
        self._holes = holes = np.flatnonzero(pattern.holes[:end])
        self._weights = weights = pattern.weights[holes]
        # A move of the holes moves the noise by `effect`, so their precision is effect' Θ effect.
        self._effect = effect = csr_array(gaussian.whitener_by_column[:, holes])
        effect.resize(end, len(holes))
        theta = gaussian.theta if end == gaussian.p else gaussian.theta[:end, :end]
        self._weighted_effect = weighted = theta @ effect
        n_terms = np.diff(effect.indptr) @ np.diff(weighted.indptr).astype(float)
        n_bytes = BYTES_PER_ENTRY * min(n_terms, len(holes) ** 2)
        if term_cost * n_terms > budget or n_bytes > memory_limit():
            raise NoFactor
        precision = effect.T @ weighted
        precision = precision + diags_array(weights) if pattern.has_noise else precision
        if (inverse := invert_sparse(precision, budget, team)) is None:
            raise NoFactor
        self._inverse = inverse

        # The observed cells tell of the factors only by what the holes cannot account for.
        self._slopes = inverse.times(effect.T @ gaussian.weighted_loadings[:end])  # holes on f
        self._evidence = gaussian.weighted_loadings[:end] - weighted @ self._slopes
        left = gaussian.noise_loadings[:end] - effect @ self._slopes
        # Nor can a hole move far from its reading, to make way for them.
        self._resistance = weights[:, None] * self._slopes
        self._root = factors_root(
            np.vstack([left, self._slopes]), np.vstack([self._evidence, self._resistance])
        )

    def log_det(self) -> float:
        """Return log det Σ of the observed cells, which must have no noise."""
        of_theta = self._gaussian.log_dets[np.searchsorted(self._gaussian.bounds, self._end)]
        return float(self._inverse.log_det + 2 * np.log(self._root.diagonal()).sum() - of_theta)

    def complete(self, centred: Floats) -> Floats:
        """Return a copy with the conditional mean in each hole."""
        gaussian, end = self._gaussian, self._end
        centred = np.where(self._pattern.unseen[:, None], 0, centred)
        noise = (gaussian.whitener @ centred)[:end]
        moves = -self._inverse.times(self._weighted_effect.T @ noise)
        noise += self._effect @ moves
        evidence = self._evidence.T @ noise - self._resistance.T @ moves
        factors = solve_lower(self._root, solve_lower(self._root, evidence), trans=1)
        centred[self._holes] += moves + self._slopes @ factors
        return self._with_future(centred, factors)

    def covariance(self, places: Ints) -> Floats:
        """Return the conditional covariance of some of the holes."""
        gaussian, end = self._gaussian, self._end
        on_noise = gaussian.covariance.propagate(units_at(gaussian.p, places), end, transposed=True)
        on_holes = on_noise[self._holes]
        on_factors = self._slopes.T @ on_holes + gaussian.noise_loadings[end:].T @ on_noise[end:]
        spread = solve_lower(self._root, on_factors)
        of_noise = on_noise[end:].T @ gaussian.covariance.of_noise_times(on_noise, end)[end:]
        return np.asarray(of_noise + on_holes.T @ self._inverse.times(on_holes) + spread.T @ spread)

    def variances(self) -> Floats:
        """Return the conditional variance of each hole."""
        gaussian, end, holes = self._gaussian, self._end, self._holes
        variances, slopes = np.zeros(gaussian.p), np.zeros(gaussian.loadings.shape)
        variances[holes], slopes[holes] = self._inverse.variances, self._slopes
        if end < gaussian.p:
            variances[end:] = gaussian.covariance.sparse_variances(end)
            future = np.arange(end, gaussian.p if len(holes) else end)
            for panel, units in unit_blocks(gaussian.p, future):
                on_holes = gaussian.covariance.propagate(units, end, transposed=True)[holes]
                variances[future[panel]] += paired_sums(on_holes, self._inverse.times(on_holes))
        slopes = self._with_future(slopes, np.eye(len(self._root)))[self._pattern.holes]
        spread = solve_lower(self._root, slopes.T)
        return np.asarray(variances[self._pattern.holes] + paired_sums(spread, spread))

    def _with_future(self, centred: Floats, factors: Floats) -> Floats:
        """Return the future's mean with the past, given that and the factors. It overwrites."""
        gaussian, end = self._gaussian, self._end
        if end == gaussian.p:
            return centred
        centred[end:] = gaussian.noise_loadings[end:] @ factors
        return gaussian.covariance.propagate(centred, end)
