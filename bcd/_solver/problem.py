"""What the solver is given: a design in group order, and how to penalise it."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Floats, Ints
from .._common.memory import require_memory
from .design import Design
from .penalties import Penalty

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
    bounds: NDArray[np.intc]  # of the groups, counted from `first`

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


class Problem:
    """Everything that defines a fit but λ1 and λ2.

    Row k of the design regresses on the rows since[k] <= i < until[k]. `weights` is in group
    order. A group may be empty, and then still counts towards the bandwidth.
    """

    def __init__(
        self,
        design: Design,
        sizes: Ints,
        *,
        penalty: Penalty,
        bandwidth: int | None,
        weights: Floats | None,
        stopping: Stopping,
        cuts: list[int] | None = None,
    ) -> None:
        self.design, self.penalty = design, penalty
        self.weights, self.stopping = weights, stopping
        self.sizes, self.bandwidth = sizes, bandwidth
        self.single_rows = design.rows.astype(np.float32)
        self.gram: NDArray[np.float32] | None = None
        starts = np.cumsum(sizes) - sizes
        lag = len(sizes) if bandwidth is None else min(bandwidth, len(sizes))
        earliest = np.maximum(np.arange(len(sizes)) - lag, 0)
        self.since = np.repeat(starts[earliest], sizes).astype(np.intc)
        self.until = np.repeat(starts, sizes).astype(np.intc)
        self.bounds = np.append(starts[sizes > 0], len(design.rows)).astype(np.intc)
        self.cuts = cuts or _choose_cuts(sizes)
        self.batches = _make_batches(sizes, self.cuts)
        require_room_for_group(int(sizes.max()))

    def on_part(self, design: Design, kept: Ints) -> "Problem":
        """The same problem on other data, of which only the columns `kept` are used."""
        sizes, weights = self.sizes, self.weights
        if len(kept) < len(design.scale):
            design = design.select(kept)
            sizes = np.diff(np.searchsorted(kept, np.append(0, np.cumsum(sizes))))
            weights = None if weights is None else weights[np.ix_(kept, kept)]
        elif design is self.design:
            return self
        return Problem(
            design,
            sizes,
            penalty=self.penalty,
            bandwidth=self.bandwidth,
            weights=weights,
            stopping=self.stopping,
            cuts=self.cuts,
        )

    def keep_gram(self, budget: float) -> None:
        """Make the checks of many fits cheaper, if that is worth the memory."""
        p, n = self.single_rows.shape
        if n >= _GRAM_ROWS and 2 * np.sum(self.until - self.since) > p * n and 4 * p**2 <= budget:
            self.gram = self.single_rows @ self.single_rows.T

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"gram": None}  # it is not worth sending

    def coef_weights(self, batch: Batch) -> Floats:
        """The weight of each standardised coefficient, from the batch's first predictor on.

        It is a single row where all rows share it.
        """
        predictors = slice(self.since[batch.first], self.until[batch.end - 1])
        weights = self.penalty.predictor_weights(self.design.scale[None, predictors])
        if self.weights is None:
            return weights
        return weights * self.weights[batch.first : batch.end, predictors]

    def theta_weights(self, batch: Batch) -> Floats | None:
        if self.weights is None:
            return None
        return np.ascontiguousarray(self.weights[batch.rows, batch.rows])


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


def _make_batches(sizes: Ints, cuts: list[int]) -> list[Batch]:
    bounds = np.append(0, np.cumsum(sizes)).astype(np.intc)
    spans = (np.unique(bounds[start : end + 1]) for start, end in pairwise(cuts))
    return [
        Batch(number, int(span[0]), int(span[-1]), span - span[0])
        for number, span in enumerate(spans)
        if len(span) > 1
    ]
