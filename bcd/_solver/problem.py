"""What the solver is given: a design in group order, and how to penalise it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Floats, Indices, Ints
from .._common.memory import require_memory
from .design import Design
from .penalties import Penalty
from .sample import Sample
from .solution import Solution
from .weights import REWEIGHTINGS, LearnedWeights

# Wide batches make the check's matrix product efficient; a small problem needs several.
_BATCH_WIDTHS = (128, 256)
_FEWEST_BATCHES, _BATCHES_WANTED = 5, 16
_GRAM_ROWS = 200  # with fewer, a check costs little anyway


def group_bytes(size: int) -> int:
    """The memory that solving a group takes: three dense arrays, and Θ at its densest."""
    return 60 * size**2


def require_room_for_group(size: int) -> None:
    require_memory(
        group_bytes(size), f"A group of {size:,} columns", "Split it into smaller ordered groups."
    )


@dataclass(frozen=True)
class Batch:
    """Consecutive groups that are solved together: rows `first` to `end` of the design."""

    number: int
    first: int
    end: int
    bounds: Indices  # of the groups, counted from `first`

    @property
    def size(self) -> int:
        return self.end - self.first

    @property
    def rows(self) -> slice:
        return slice(self.first, self.end)


@dataclass(frozen=True)
class Stopping:
    tol: float
    max_iter: int
    certify: bool = True  # otherwise EM takes its last change for its violation
    budget: float = math.inf  # of operations for each column, past which a batch is left as it is


@dataclass(frozen=True)
class Layout:
    """The groups of a table, of which the solver sees only `columns`, counted in group order.

    Row k of the design regresses on the rows since[k] <= i < until[k]. A group with no column
    left still counts towards the bandwidth.
    """

    sizes: Ints
    bandwidth: int | None
    columns: Ints

    @cached_property
    def groups(self) -> Ints:
        return np.searchsorted(np.cumsum(self.sizes), self.columns, side="right")

    @cached_property
    def positions(self) -> Ints:
        """Of each column within its group."""
        return self.columns - (np.cumsum(self.sizes) - self.sizes)[self.groups]

    @cached_property
    def since(self) -> Indices:
        lag = len(self.sizes) if self.bandwidth is None else min(self.bandwidth, len(self.sizes))
        return np.searchsorted(self.groups, self.groups - lag).astype(np.intc)

    @cached_property
    def until(self) -> Indices:
        return np.searchsorted(self.groups, self.groups).astype(np.intc)

    @cached_property
    def bounds(self) -> Indices:
        return np.append(np.unique(self.until), len(self.columns)).astype(np.intc)

    @cached_property
    def batches(self) -> list[Batch]:
        cuts = np.searchsorted(self.groups, _choose_cuts(self.sizes))
        places = np.searchsorted(self.bounds, cuts)
        spans = (self.bounds[start : end + 1] for start, end in pairwise(places))
        return [
            Batch(number, int(span[0]), int(span[-1]), span - span[0])
            for number, span in enumerate(spans)
            if len(span) > 1
        ]


@dataclass(frozen=True)
class Problem:
    """Everything that defines a fit but λ1 and λ2."""

    design: Design
    layout: Layout
    penalty: Penalty
    weights: Floats | None  # the user's, for all columns in group order
    stopping: Stopping
    learned: LearnedWeights | None = None
    incomplete: Sample | None = None  # rows with holes, of which the design is a first guess
    gram: NDArray[np.float32] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"gram": None}  # it is not worth sending

    def select(self, kept: Ints) -> "Problem":
        if len(kept) == len(self.layout.columns):
            return self
        return replace(
            self,
            design=self.design.select(kept),
            layout=replace(self.layout, columns=self.layout.columns[kept]),
            incomplete=self.incomplete and self.incomplete.select(kept),
        )

    def on_sample(self, sample: Sample) -> "Problem":
        design = sample.design(self.design.centred, self.layout.bandwidth is not None)
        return replace(self, design=design, incomplete=sample if sample.has_holes else None)

    def reweighted(self, kind: str, fit: Solution) -> "Problem":
        learned = REWEIGHTINGS[kind].learn(fit, self.layout.groups, self.layout.positions)
        return replace(self, learned=learned)

    def with_gram(self, budget: float) -> "Problem":
        """Make the checks of many fits cheaper, if that is worth the memory."""
        rows, (p, n) = self.design.single_rows, self.design.rows.shape
        pairs = np.sum(self.layout.until - self.layout.since)
        worthwhile = n >= _GRAM_ROWS and 2 * pairs > p * n and 4 * p**2 <= budget
        return replace(self, gram=rows @ rows.T) if worthwhile else self

    def coef_weights(self, batch: Batch) -> Floats:
        """The weight of each standardised coefficient, from the batch's first predictor on.

        It is a single row where all rows share it.
        """
        predictors = slice(self.layout.since[batch.first], self.layout.until[batch.end - 1])
        weights = self.penalty.predictor_weights(self.design.scale[None, predictors])
        own = self._pair_weights(batch.rows, predictors)
        return weights if own is None else np.ascontiguousarray(weights * own)

    def theta_weights(self, batch: Batch) -> Floats | None:
        return self._pair_weights(batch.rows, batch.rows)

    def _pair_weights(self, rows: slice, columns: slice) -> Floats | None:
        learned = None if self.learned is None else self.learned.block(rows, columns)
        if self.weights is None:
            return learned
        given = self.weights[np.ix_(self.layout.columns[rows], self.layout.columns[columns])]
        return given if learned is None else given * learned


def _choose_cuts(sizes: Ints) -> list[int]:
    """The groups at which batches start. They never depend on the threads, so nor do results."""
    bounds = np.append(0, np.cumsum(sizes))
    p = int(bounds[-1])
    if p <= _FEWEST_BATCHES * _BATCH_WIDTHS[0]:
        even = np.linspace(0, p, _FEWEST_BATCHES + 1)
        return sorted(set(np.abs(bounds - even[:, None]).argmin(axis=1).tolist()))
    width, cuts = min(max(p // _BATCHES_WANTED, _BATCH_WIDTHS[0]), _BATCH_WIDTHS[1]), [0]
    while cuts[-1] < len(sizes):
        fitting = np.searchsorted(bounds, bounds[cuts[-1]] + width, side="right") - 1
        cuts.append(max(int(fitting), cuts[-1] + 1))
    return cuts
