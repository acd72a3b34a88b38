"""Wider bands for rarely observed columns, and higher penalties for rarely observed pairs.

The *count* of a column or pair is the effective number of rows, times the share of the rows' weight
in which it is observed.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.special import ndtri, stdtrit

from .._common.arrays import Floats, Ints, Mask, Singles
from .._common.partitions import sort_by_pattern
from .._common.singles import inner_products
from .sample import Sample

# A count is *enough* if it reaches either this many rows or this share of them. Below that,
# penalties that suit the other columns would let a few predictors fit so few cells exactly.
_ENOUGH_ROWS, _ENOUGH_SHARE = 20, 0.25
_ROUNDING = 1e-4  # of a count over enough, where the counts of many windows are pooled


def _enough_share(sample: Sample) -> float:
    """Return the share of the rows below which a column or pair counts as rarely observed."""
    return min(_ENOUGH_ROWS / sample.n_samples, _ENOUGH_SHARE)


def band_widening(sample: Sample, varies: Mask) -> Floats:
    """Return the factor by which to widen each column's bands: 1 unless it is rarely observed.

    It is then Student's 95% band for a new value over the normal one, or `inf` if the column does
    not vary.
    """
    counts = np.maximum(sample.seen * sample.n_samples, 2)
    student = np.sqrt((counts + 1) / (counts - 1)) * stdtrit(counts - 1, 0.975) / ndtri(0.975)
    is_seldom = (sample.seen > 0) & (sample.seen < _enough_share(sample) * (1 - 1e-9))
    return np.where(is_seldom, np.where(varies, student, np.inf), 1.0)


@dataclass(frozen=True)
class Overlap:
    """Penalty weights for pairs that are rarely observed together.

    A pair's weight is (enough / its count)³, but at least 1, and `inf` if its count is 0.
    """

    # Variables by patterns of holes. The inner product of two rows is that pair's count / enough.
    patterns: Singles

    @classmethod
    def of(cls, sample: Sample) -> "Overlap | None":
        """Return a sample's overlap, or None if its columns' counts show every weight to be 1."""
        enough = _enough_share(sample)
        if len(sample.seen) < 2 or np.sum(np.partition(sample.seen, 1)[:2]) - 1 >= enough:
            return None
        return cls(seen_patterns(sample, enough))

    def select(self, kept: Ints) -> "Overlap":
        return replace(self, patterns=self.patterns[kept])

    def block(self, rows: slice, columns: slice) -> Floats:
        """Return the weights of a block of pairs."""
        return _weights(inner_products(self.patterns[rows], self.patterns[columns]))

    def at(self, left: Ints, right: Ints) -> Floats:
        """Return the weights of the pairs (left, right), which are broadcast."""
        terms = (pattern[left] * pattern[right] for pattern in self.patterns.T)
        return _weights(reduce(np.add, terms))


def seen_patterns(sample: Sample, unit: float = 1) -> Singles:
    """Return P, of variables by patterns of holes: P P' is each pair's observed share / `unit`."""
    seen = np.vstack([~np.isnan(values) for values, _ in sample.chunks()])
    order, bounds = sort_by_pattern(seen)
    roots = np.sqrt(np.add.reduceat(sample.shares[sample.counted][order], bounds[:-1]) / unit)
    seen = seen[order[bounds[:-1]]]
    return np.multiply(seen.T, roots.astype(np.float32), order="C")


def _weights(ratios: Singles) -> Floats:
    """Return the penalty weights of pairs, from their count / enough."""
    counted = np.where(ratios > _ROUNDING, ratios, 0).astype(float)
    with np.errstate(divide="ignore"):
        return np.where(ratios < 0.999, 1 / counted**3, 1.0)
