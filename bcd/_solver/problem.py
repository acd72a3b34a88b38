"""What the solver is given: a design in group order, and how to penalise it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import require_memory
from .design import Design
from .layout import Batch, Layout
from .penalties import Penalty
from .sample import Sample
from .solution import Solution
from .weights import REWEIGHTINGS, LearnedWeights

_GRAM_ROWS = 200  # with fewer, a check costs little anyway


def group_bytes(size: int) -> int:
    """The memory that solving a group takes: three dense arrays, and Θ at its densest."""
    return 60 * size**2


def require_room_for_group(size: int) -> None:
    require_memory(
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
    incomplete: Sample | None = None  # rows with holes, of which the design is a first guess
    gram: NDArray[np.float32] | None = None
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
        )

    def on_sample(self, sample: Sample) -> "Problem":
        design = sample.design(self.design.centred, self.layout.bandwidth is not None)
        return replace(self, design=design, incomplete=sample if sample.has_holes else None)

    def reweighted(self, kind: str, parts: Sequence[Solution]) -> "Problem":
        return replace(self, learned=REWEIGHTINGS[kind].learn(parts, self.layout))

    def unlinking(self, places: Sequence[int]) -> "Problem":
        if not places:
            return self
        return replace(self, unlinked=np.isin(np.arange(self.layout.starts[-1]), places))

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
        return weights if own is None else np.multiply(own, weights, out=own)

    def theta_weights(self, batch: Batch) -> Floats | None:
        weights = self._pair_weights(batch.rows, batch.rows)
        if weights is not None and self.unlinked is not None:
            weights[:, self.unlinked[self.layout.columns[batch.rows]]] = np.inf
        return weights

    def _pair_weights(self, rows: slice, columns: slice) -> Floats | None:
        """A new array, or None if all are 1."""
        own, others = self.layout.columns[rows], self.layout.columns[columns]
        weights = None if self.learned is None else self.learned.block(rows, columns)
        if self.weights is not None:
            given = np.ascontiguousarray(self.weights[np.ix_(own, others)])
            weights = given if weights is None else given * weights
        if self.unlinked is not None and self.unlinked[own].any():
            weights = np.ones((len(own), len(others))) if weights is None else weights
            weights[self.unlinked[own]] = np.inf
        return weights
