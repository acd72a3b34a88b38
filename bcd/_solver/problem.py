"""What the solver is given: a design in group order, and how to penalise it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._common import memory
from .._common.arrays import Floats, Ints, Mask
from .design import Design
from .gram import Gram, rough_gram
from .layout import Batch, Layout
from .overlap import Overlap
from .penalties import Penalty
from .sample import Sample
from .solution import Solution
from .weights import REWEIGHTINGS, LearnedWeights

_GRAM_ROWS = 200  # with fewer, a check costs little anyway


def group_bytes(size: int) -> int:
    """The memory that solving a group takes: S, W and the inverse, and Θ at its densest."""
    return 60 * size**2


def has_dense_room(size: int) -> bool:
    return group_bytes(size) <= memory.memory_limit()


def require_room_for_group(size: int) -> None:
    memory.require_memory(
        group_bytes(size), f"A group of {size:,} columns", "Split it into smaller ordered groups."
    )


@dataclass(frozen=True)
class Stopping:
    tol: float
    max_iter: int
    certify: bool = True  # otherwise EM takes its last change for its violation
    budget: float = math.inf  # of operations for each column, past which a batch is left as it is


@dataclass(frozen=True)
class Problem:
    """Everything that defines a fit but λ1 and λ2."""

    design: Design
    layout: Layout
    penalty: Penalty
    weights: Floats | None  # the user's, for all columns in group order
    stopping: Stopping
    learned: LearnedWeights | None = None
    incomplete: Sample | None = None  # rows to fit by EM, of which the design is a first guess
    overlap: Overlap | None = None
    gram: Gram | None = None
    # Among all columns in group order: those that may predict later groups, and have no other link.
    unlinked: Mask | None = None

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
            overlap=self.overlap and self.overlap.select(kept),
        )

    def on_sample(self, sample: Sample) -> "Problem":
        """For some of the rows. Any holes are left to EM if this problem's are."""
        design = sample.design(self.design.centred, self.layout.bandwidth is not None)
        return replace(self, design=design).with_holes_of(sample, self.incomplete is not None)

    def with_holes_of(self, sample: Sample, by_em: bool) -> "Problem":
        """The design must be the sample's."""
        problem = replace(self, incomplete=None, overlap=Overlap.of(sample))
        if not (by_em and sample.has_holes):
            return problem
        # EM sets out from holes that are independent of all else.
        noise = np.diag(np.sqrt(np.maximum(1 - sample.seen, 0)))[:, sample.is_holed]
        rows = np.hstack([np.sqrt(sample.seen)[:, None] * self.design.rows, noise])
        return replace(problem, design=replace(self.design, rows=rows), incomplete=sample)

    def reweighted(self, kind: str, parts: Sequence[Solution]) -> "Problem":
        return replace(self, learned=REWEIGHTINGS[kind].learn(parts, self.layout))

    def unlinking(self, places: Sequence[int]) -> "Problem":
        if not places:
            return self
        return replace(self, unlinked=np.isin(np.arange(self.layout.starts[-1]), places))

    def with_gram(self, budget: float) -> "Problem":
        """Make the checks and the factors of supports cheaper, if that is worth the memory."""
        rows, (p, n) = self.design.single_rows, self.design.rows.shape
        pairs = np.sum(self.layout.until - self.layout.since)
        worthwhile = n >= _GRAM_ROWS and 2 * pairs > p * n and 4 * p**2 <= budget
        return replace(self, gram=rough_gram(rows)) if worthwhile else self

    def coef_weights(self, batch: Batch) -> Floats:
        """The weight of each standardised coefficient, from the batch's first predictor on.

        It is a single row where all rows share it.
        """
        predictors = slice(self.layout.since[batch.first], self.layout.until[batch.end - 1])
        weights = self.penalty.predictor_weights(self.design.scale[None, predictors])
        by_pair = self._pair_weights(batch.rows, predictors)
        return weights if by_pair is None else np.multiply(by_pair, weights, out=by_pair)

    def theta_weights(self, rows: slice, columns: slice) -> Floats | None:
        weights = self._pair_weights(rows, columns)
        if self.unlinked is not None and (cut := self.unlinked[self.layout.columns[columns]]).any():
            weights = np.ones((rows.stop - rows.start, len(cut))) if weights is None else weights
            weights[:, cut] = np.inf
        return weights

    def theta_weights_at(self, left: Ints, right: Ints) -> Floats | None:
        """The same for scattered pairs, whose two rows of the design are broadcast."""
        left_places, right_places = self.layout.columns[left], self.layout.columns[right]
        weights = None if self.learned is None else self.learned.at(left, right)
        if self.weights is not None:
            weights = self.weights[left_places, right_places] * (1 if weights is None else weights)
        if self.overlap is not None:
            weights = _with_overlap(weights, self.overlap.at(left, right))
        if self.unlinked is not None:
            is_cut = self.unlinked[left_places] | self.unlinked[right_places]
            weights = np.where(is_cut, np.inf, 1.0 if weights is None else weights)
        return weights

    def _pair_weights(self, rows: slice, columns: slice) -> Floats | None:
        """A new array, or None if all are 1."""
        row_places, column_places = self.layout.columns[rows], self.layout.columns[columns]
        weights = None if self.learned is None else self.learned.block(rows, columns)
        if self.weights is not None:
            given = np.ascontiguousarray(self.weights[np.ix_(row_places, column_places)])
            weights = given if weights is None else given * weights
        if self.overlap is not None:
            weights = _with_overlap(weights, self.overlap.block(rows, columns))
        if self.unlinked is not None and self.unlinked[row_places].any():
            weights = np.ones((len(row_places), len(column_places))) if weights is None else weights
            weights[self.unlinked[row_places]] = np.inf
        return weights


def _with_overlap(weights: Floats | None, overlap: Floats) -> Floats:
    """A pair that is never seen together is forbidden, even at a weight of 0."""
    if weights is None:
        return overlap
    return np.multiply(overlap, weights, out=overlap, where=overlap < np.inf)
