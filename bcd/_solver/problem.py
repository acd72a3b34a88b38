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

_GRAM_ROWS = 200  # with fewer rows, an optimality check is cheap without the Gram matrix


def group_bytes(size: int) -> int:
    """Return the memory to solve a group densely: S, W and the inverse, and Θ at its densest."""
    return 60 * size**2


def has_dense_room(size: int) -> bool:
    """Return whether the dense solver has the memory for a group of this size."""
    return group_bytes(size) <= memory.memory_limit()


def require_room_for_group(size: int) -> None:
    """Raise MemoryError if a group of this size is too large for the dense solver."""
    memory.require_memory(
        group_bytes(size),
        f"A group of {size:,} columns",
        "Use penalty='two-step', or split it into smaller ordered groups.",
    )


@dataclass(frozen=True)
class Stopping:
    """When a fit stops: at a violation of `tol`, after `max_iter`, or when its budget is spent."""

    tol: float
    max_iter: int
    certify: bool = True  # if False, EM estimates its violation from its last change
    budget: float = math.inf  # operations for each column, past which a batch is left as it is
    theta_tol: float = math.inf  # if it is under `tol`, the tolerance of a two-step fit's Θ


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
    # Marks, among all columns in group order, those whose only links are to predict later groups.
    unlinked: Mask | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"gram": None}  # it is not worth sending to another process

    def select(self, kept: Ints) -> "Problem":
        """Return the problem for these variables of the design alone."""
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
        """Return the same problem for another sample of rows, with EM if this one uses it."""
        design = sample.design(self.design.centred, self.layout.bandwidth is not None)
        return replace(self, design=design).with_holes_of(sample, self.incomplete is not None)

    def with_holes_of(self, sample: Sample, by_em: bool) -> "Problem":
        """Return the problem set up for the holes of `sample`, whose design it must have."""
        problem = replace(self, incomplete=None, overlap=Overlap.of(sample))
        if not (by_em and sample.has_holes):
            return problem
        # EM starts by treating the missing cells as noise that is independent of all else.
        noise = np.diag(np.sqrt(np.maximum(1 - sample.seen, 0)))[:, sample.is_holed]
        rows = np.hstack([np.sqrt(sample.seen)[:, None] * self.design.rows, noise])
        return replace(problem, design=replace(self.design, rows=rows), incomplete=sample)

    def reweighted(self, kind: str, parts: Sequence[Solution]) -> "Problem":
        """Return the problem with penalty weights learned from the parts of an earlier fit."""
        return replace(self, learned=REWEIGHTINGS[kind].learn(parts, self.layout))

    def unlinking(self, places: Sequence[int]) -> "Problem":
        """Return the problem in which the columns at these places may only be predictors."""
        if not places:
            return self
        return replace(self, unlinked=np.isin(np.arange(self.layout.starts[-1]), places))

    def with_gram(self, budget: float) -> "Problem":
        """Return the problem with a Gram matrix, if that saves time and fits `budget` bytes."""
        p, n = self.design.rows.shape
        pairs = np.sum(self.layout.until - self.layout.since)
        worthwhile = n >= _GRAM_ROWS and 2 * pairs > p * n and 4 * p**2 <= budget
        if not worthwhile or self.incomplete is not None:
            return self
        return replace(self, gram=rough_gram(self.design.single_rows))

    def forbids_a_predictor(self) -> bool:
        """Return whether some entry of A within the bandwidth has an infinite weight."""
        if self.weights is None and self.overlap is None:
            return False
        return any(
            (np.isinf(self.coef_weights(batch)) & self.layout.predictor_mask(batch)).any()
            for batch in self.layout.pieces
        )

    def coef_weights(self, batch: Batch) -> Floats:
        """Return the weight of each standardised coefficient, from the batch's first predictor on.

        It is a single row where all rows share it.
        """
        predictors = slice(self.layout.since[batch.first], self.layout.until[batch.end - 1])
        weights = self.penalty.predictor_weights(self.design.scale[None, predictors])
        by_pair = self._pair_weights(batch.rows, predictors)
        if by_pair is None:
            return weights
        return by_pair if np.all(weights == 1) else np.multiply(by_pair, weights, out=by_pair)

    def theta_weights(self, rows: slice, columns: slice) -> Floats | None:
        """Return the penalty weights of a block of Θ, or None if all are 1."""
        weights = self._pair_weights(rows, columns)
        if self.unlinked is not None and (cut := self.unlinked[self.layout.columns[columns]]).any():
            weights = np.ones((rows.stop - rows.start, len(cut))) if weights is None else weights
            weights[:, cut] = np.inf
        return weights

    def theta_weights_at(self, left: Ints, right: Ints) -> Floats | None:
        """Return `theta_weights` for the pairs (left, right) of variables, broadcast."""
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
        """Return a block's weights from all sources, as a new array, or None if all are 1."""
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
    """Multiply weights into `overlap`. A pair never observed stays `inf`, even at a weight of 0."""
    if weights is None:
        return overlap
    return np.multiply(overlap, weights, out=overlap, where=overlap < np.inf)
