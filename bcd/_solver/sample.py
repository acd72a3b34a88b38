"""The rows behind a design, for what needs more than their products: folds, and missing cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common.arrays import Floats, Ints, Mask
from .design import Design, count_effective, design_from_data, design_from_weighted


@dataclass(frozen=True)
class Sample:
    """`values[:, order]` is the table in group order. `weights` may be None, for equal ones."""

    values: Floats
    order: Ints
    weights: Floats | None

    @cached_property
    def has_holes(self) -> bool:
        return bool(np.isnan(self.values.min(axis=0)[self.order]).any())

    @property
    def ordered(self) -> Floats:
        return self.values[:, self.order]

    @property
    def shares(self) -> Floats:
        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        return weights / weights.sum()

    @property
    def counted(self) -> Ints:
        """The rows that have any weight."""
        return np.arange(len(self.values)) if self.weights is None else np.flatnonzero(self.weights)

    def mean_weight(self, rows: Ints) -> float:
        return 1 if self.weights is None else float(self.weights[rows].mean())

    def count_distinct(self) -> int:
        """Of the rows that have any weight."""
        return len({hash(self.values[row].tobytes()) for row in self.counted})

    def smallest_step(self, column: int) -> float:
        """Between two of a column's values, which must not all be equal."""
        return float(np.nanmin(np.diff(np.unique(self.values[self.counted, self.order[column]]))))

    def standardised(self, design: Design) -> Floats:
        """In a design's units, and like it with a row for each variable."""
        return np.ascontiguousarray(((self.ordered - design.location) / design.scale).T)

    def take(self, rows: Ints | Mask) -> "Sample":
        weights = None if self.weights is None else self.weights[rows]
        return Sample(self.values[rows], self.order, weights)

    def select(self, kept: Ints) -> "Sample":
        return replace(self, order=self.order[kept])

    def design(self, centre: bool, banded: bool) -> Design:
        """Holes are taken to be independent of all else. An empty column has a mean of NaN."""
        if self.weights is not None and not self.weights.all():
            return self.take(self.counted).design(centre, banded)
        if self.has_holes:
            return self._design_with_holes(centre, banded)
        if self.weights is None and len(self.order) < self.values.shape[1]:
            return design_from_data(self.ordered, np.arange(len(self.order)), centre, banded)
        if self.weights is None:
            return design_from_data(self.values, self.order, centre, banded)
        return design_from_weighted(self.ordered, self.shares, centre, banded)

    def _design_with_holes(self, centre: bool, banded: bool) -> Design:
        values, shares = self.ordered, self.shares
        missing = np.isnan(values)
        seen = shares @ ~missing
        empty, seen = seen == 0, np.where(seen > 0, seen, 1)
        # Counting from one of its values keeps a constant column exactly so.
        origin = np.nan_to_num(values[missing.argmin(axis=0), np.arange(len(seen))])
        mean = origin + shares @ np.where(missing, 0, values - origin) / seen
        filled = design_from_weighted(
            np.where(missing, centre * mean, values), shares, centre, banded
        )
        holed = np.flatnonzero(missing.any(axis=0))
        own = np.zeros((len(seen), len(holed)))
        own[holed, np.arange(len(holed))] = np.sqrt(np.maximum(1 - seen[holed], 0))
        rows = np.hstack([np.sqrt(seen)[:, None] * filled.rows, own])
        location = np.where(empty, np.nan, filled.location)
        return Design(rows, location, filled.scale / np.sqrt(seen), count_effective(shares), centre)
