"""Screening of a large group's pairs, without ever holding its whole correlation matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints, Mask, Singles
from .._parallel.threads import Team

# A pair is listed if its correlation is above this share of its penalty. Any other is then optimal
# at zero for as long as its entry of W is within the remaining share.
NEAR = 0.8
_TILE_HEIGHT, _TILE_WIDTH = 512, 1024  # the block of correlations that a thread holds at once
_SAMPLED_RUNS, _RUN_LENGTH = 8, 16  # runs of adjacent variables, from which to estimate sparsity


class Pairs(NamedTuple):
    """A list of pairs, of which pair i is of the variables left[i] > right[i]."""

    left: Ints
    right: Ints
    correlation: Floats
    penalty: Floats

    def select(self, kept: Ints | Mask) -> "Pairs":
        return Pairs._make(field[kept] for field in self)

    @classmethod
    def join(cls, parts: Sequence["Pairs"]) -> "Pairs":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class PairSource(ABC):
    """Correlations and penalties of pairs, computed on demand.

    Pair (k, l) has the penalty level * factors[k] * factors[l] * weight, where the *level* is λ2 or
    alpha. Its *strength* is the level below which its correlation is above that penalty.
    """

    factors: Floats
    rounding: float  # the most by which an entry of a `tile` is off

    @property
    def size(self) -> int:
        return len(self.factors)

    @abstractmethod
    def tile(self, rows: slice, columns: slice) -> Singles:
        """Return a block of correlations, as a new array that the caller may overwrite."""

    @abstractmethod
    def tile_weights(self, rows: slice, columns: slice) -> Floats | None:
        """Return the penalty weights of a block, or None if all are 1."""

    @abstractmethod
    def correlations(self, left: Ints, right: Ints) -> Floats:
        """Return the correlations of the pairs (left, right), in double precision."""

    @abstractmethod
    def weights(self, left: Ints, right: Ints) -> Floats | None:
        """Return the weights of the pairs (left, right), broadcast, or None if all are 1."""

    def pairs(self, left: Ints, right: Ints, level: float) -> Pairs:
        """Return these pairs with their correlations, and their penalties at this level."""
        penalty = level * self.factors[left] * self.factors[right]
        if (weights := self.weights(left, right)) is not None:
            penalty = np.multiply(penalty, weights, out=weights.copy(), where=weights < np.inf)
        return Pairs(left, right, self.correlations(left, right), penalty)

    def strengths(self, rows: slice, columns: slice) -> tuple[Singles | Floats, float]:
        """Return upper bounds on a block's strengths, and its smallest positive weight."""
        sizes = self.tile(rows, columns)
        np.abs(sizes, out=sizes)
        sizes += np.float32(self.rounding)
        left, right = self.factors[rows], self.factors[columns]
        if (weights := self.tile_weights(rows, columns)) is None and np.all(left == 1):
            return (sizes if np.all(right == 1) else sizes / right), 1
        with np.errstate(divide="ignore"):
            scaled = sizes / left[:, None] / (right if weights is None else right * weights)
        return scaled, 1 if weights is None else weights.min(initial=np.inf, where=weights > 0)

    def sample_strengths(self) -> tuple[Floats, int]:
        """Return the strengths of all pairs of a few variables, and the number of those."""
        starts = np.linspace(0, self.size, _SAMPLED_RUNS + 1).astype(int)
        sample = []
        for start, end in zip(
            starts, np.minimum(starts[1:], starts[:-1] + _RUN_LENGTH), strict=False
        ):
            strengths = self.strengths(slice(start, end), slice(0, self.size))[0]
            strengths[np.arange(end - start), np.arange(start, end)] = 0
            sample.append(strengths)
        return np.concatenate(sample, axis=None), sum(map(len, sample))


class Screened(NamedTuple):
    """Every pair that is near its penalty or above it."""

    pairs: Pairs
    # Any other is optimal at zero if its entry of W is at most limits[k] * limits[l] in size.
    limits: Floats


def screen_pairs(source: PairSource, level: float, team: Team) -> Screened:
    """Return the pairs that are near their penalty or above it, from a scan of all pairs."""

    def scan(tiles: list[tuple[slice, slice]]) -> tuple[Pairs, float]:
        found, least_weight = [], math.inf
        for rows, columns in tiles:
            team.check_stop()
            strengths, weight = source.strengths(rows, columns)
            left, right = np.divmod(np.flatnonzero(strengths > NEAR * level), strengths.shape[1])
            left, right = left + rows.start, right + columns.start
            found.append(source.pairs(left[left > right], right[left > right], level))
            least_weight = min(least_weight, weight)
        return Pairs.join(found), least_weight

    parts, weights = zip(*team.run(scan, _tiles_by_thread(source.size, team)), strict=True)
    pairs = Pairs.join(parts)
    margin = (1 - NEAR) * level * min(*weights, 1e300)
    order = np.argsort(pairs.left * source.size + pairs.right)  # whatever the number of threads
    return Screened(pairs.select(order), math.sqrt(margin) * source.factors)


def strongest_pair(source: PairSource, team: Team) -> float:
    """Return the largest strength of a pair that has a penalty."""

    def scan(tiles: list[tuple[slice, slice]]) -> float:
        strongest = 0.0
        for rows, columns in tiles:
            team.check_stop()
            strengths = source.strengths(rows, columns)[0]
            if columns.stop > rows.start:
                strengths = np.tril(strengths, rows.start - columns.start - 1)
            if (largest := strengths.max()) == np.inf:
                largest = strengths.max(initial=0, where=strengths < np.inf)
            strongest = max(strongest, float(largest))
        return strongest

    return max(team.run(scan, _tiles_by_thread(source.size, team)))


def _tiles_by_thread(size: int, team: Team) -> list[list[tuple[slice, slice]]]:
    """Return each thread's tiles, which together cover the lower triangle."""
    tiles = [
        (rows, slice(start, min(start + _TILE_WIDTH, rows.stop)))
        for rows in (
            slice(top, min(top + _TILE_HEIGHT, size)) for top in range(0, size, _TILE_HEIGHT)
        )
        for start in range(0, rows.stop, _TILE_WIDTH)
    ]
    return [tiles[i :: team.size] for i in range(min(team.size, len(tiles)))]
