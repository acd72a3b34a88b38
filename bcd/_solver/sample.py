"""The rows behind a design, for folds and missing cells, which need more than correlations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common.arrays import Floats, Ints, Mask
from .design import CHUNK_CELLS, Design, count_effective, design_from_data, rows_from_chunks

# A gap under this share of a column's largest is rounding, as in a cell filled from a copy.
_ROUNDING = 1e-6
_ROW_CELLS = 1024  # narrow rows are laid side by side up to so many, as NumPy is slow on short ones


@dataclass(frozen=True)
class Sample:
    """A table's rows and their weights (None if equal). `values[:, order]` is in group order."""

    values: Floats
    order: Ints
    weights: Floats | None

    @cached_property
    def has_holes(self) -> bool:
        """Whether a cell is missing in any row of positive weight."""
        return bool(self.is_holed.any())

    @cached_property
    def is_holed(self) -> Mask:
        """For each column, whether it is missing in any row of positive weight."""
        return np.isnan(self._least)

    @cached_property
    def _least(self) -> Floats:
        """Each column's least value, or NaN if it has a hole."""
        return self._reduce(np.minimum, np.inf)

    @cached_property
    def seen(self) -> Floats:
        """For each column, the share of the rows' weight in which it is observed."""
        chunks = self.chunks() if self.has_holes else ()
        observed = sum(shares @ ~np.isnan(values) for values, shares in chunks)
        return np.where(self.is_holed, observed, 1.0)

    @property
    def missing_share(self) -> float:
        return float(1 - self.seen.mean())

    @property
    def n_samples(self) -> float:
        """The number of rows, or their effective number if they have weights."""
        return len(self.values) if self.weights is None else count_effective(self.shares)

    @property
    def ordered(self) -> Floats:
        """A copy of the table with its columns in group order."""
        return self.values[:, self.order]

    @property
    def shares(self) -> Floats:
        """The rows' weights, scaled to add up to 1."""
        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        return weights / weights.sum()

    @property
    def counted(self) -> Ints:
        """The indices of the rows of positive weight."""
        return np.arange(len(self.values)) if self.weights is None else np.flatnonzero(self.weights)

    @cached_property
    def extremes(self) -> tuple[Floats, Floats]:
        """Each column's least and greatest value, in the rows of positive weight."""
        least = self._reduce(np.fmin, np.inf) if self.has_holes else self._least
        return least, self._reduce(np.fmax, -np.inf)

    def _reduce(self, function: np.ufunc, start: float) -> Floats:
        """Reduce each column over the rows of positive weight."""
        values, (n, p) = self.values, self.values.shape
        if self.weights is None and values.flags.c_contiguous and n > (k := _ROW_CELLS // p) > 1:
            folded = function.reduce(values[n % k :].reshape(-1, k * p))
            values = np.vstack([values[: n % k], folded.reshape(k, p)])
        has_weight = True if self.weights is None else self.weights[:, None] > 0
        return np.asarray(function.reduce(values, where=has_weight, initial=start)[self.order])

    def mean_weight(self, rows: Ints) -> float:
        return 1 if self.weights is None else float(self.weights[rows].mean())

    def count_distinct(self) -> int:
        """Return the number of different rows among those of positive weight."""
        return len({hash(self.values[row].tobytes()) for row in self.counted})

    def smallest_step(self, column: int) -> float:
        """Return the least gap, beyond rounding, between a column's values; 0 if it is constant."""
        values = self.values[self.counted, self.order[column]]
        steps = np.diff(np.unique(values[~np.isnan(values)]))
        return float(steps[steps > _ROUNDING * steps.max()].min()) if len(steps) else 0

    def standardised(self, design: Design) -> Floats:
        """Return the table in a design's units, with a row for each variable."""
        return np.ascontiguousarray(((self.ordered - design.location) / design.scale).T)

    def take(self, rows: Ints | Mask) -> "Sample":
        """Return the sample of these rows alone."""
        weights = None if self.weights is None else self.weights[rows]
        return Sample(self.values[rows], self.order, weights)

    def select(self, kept: Ints) -> "Sample":
        """Return the sample of these columns alone."""
        is_all = np.array_equal(kept, np.arange(len(self.order)))  # then its caches still hold
        return self if is_all else replace(self, order=self.order[kept])

    def counting(self, rows: Mask) -> "Sample":
        """Return the same rows, of which only these keep their weight."""
        if rows[self.counted].all():
            return self
        return replace(
            self, weights=np.where(rows, 1.0 if self.weights is None else self.weights, 0)
        )

    def count_cells(self) -> Ints:
        """Return each row's number of observed cells."""
        holed = self.order[self.is_holed]
        return np.asarray(len(self.order) - np.isnan(self.values)[:, holed].sum(axis=1))

    def without_idle_rows(self) -> "Sample":
        """Return the sample without its rows of weight 0."""
        return self if self.weights is None or self.weights.all() else self.take(self.counted)

    def chunks(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield a few rows of positive weight at a time, in group order, with their shares."""
        rows, shares = self.counted, self.shares
        height = max(CHUNK_CELLS // max(self.values.shape[1], 1), min(len(rows) // 16, 1024), 1)
        for chunk in (rows[start : start + height] for start in range(0, len(rows), height)):
            yield self.values[chunk].take(self.order, axis=1), shares[chunk]

    def design(self, centre: bool, banded: bool, spread: Floats | None = None) -> Design:
        """Return the standardised design of these rows, with each hole at its column's mean.

        Holes do not count towards a column's scale, and an empty column's mean is NaN. If `spread`
        is given, spread.T @ spread is added to the covariance.
        """
        if self.weights is None and spread is None and not self.has_holes:
            if len(self.order) < self.values.shape[1]:
                return design_from_data(self.ordered, np.arange(len(self.order)), centre, banded)
            return design_from_data(self.values, self.order, centre, banded)

        p, seen = len(self.order), np.where(self.seen > 0, self.seen, 1)
        origin, shift = self._split_means() if centre else (np.zeros(p), np.zeros(p))
        extra = np.empty((0, p)) if spread is None else spread

        def centred() -> Iterator[Floats]:
            for values, shares in self.chunks():
                values -= origin
                values -= shift
                values[np.isnan(values)] = 0
                yield np.multiply(values, np.sqrt(shares)[:, None], out=values)
            yield extra

        location = np.where(self.seen > 0, origin + shift, np.nan)
        rows, scale = rows_from_chunks(centred, len(self.counted) + len(extra), location, banded)
        return Design(rows, location, scale / np.sqrt(seen), self.n_samples, centre)

    def _split_means(self) -> tuple[Floats, Floats]:
        """Return one value of each column, and its mean less that: exactly 0 if it is constant."""
        origin, total = np.full(len(self.order), np.nan), np.zeros(len(self.order))
        with np.errstate(over="ignore", invalid="ignore"):
            for values, shares in self.chunks():
                if (unset := np.isnan(origin)).any():
                    origin[unset] = np.fmax.reduce(values[:, unset], axis=0)
                values -= origin
                values[np.isnan(values)] = 0
                total += shares @ values
        return origin, total / np.where(self.seen > 0, self.seen, 1)
