"""What the solver returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats, Indices


class Rows(NamedTuple):
    """The parts of a CSR matrix. Most fits of a search never need it built."""

    data: Floats
    indices: Indices
    indptr: Indices

    def square(self) -> csr_array:
        return csr_array(tuple(self), shape=(len(self.indptr) - 1,) * 2)


@dataclass(frozen=True)
class Solution:
    """The rows of a fit from `first` on, for the standardised variables."""

    first: int
    coef_rows: Rows
    theta_rows: Rows
    link_counts: Indices  # the non-zeros in each row of what λ1 penalises: A, or Θ A
    noise_scale: Floats
    log_det: float
    trace: float  # of Θ S
    objective: float
    violation: float
    n_iter: int

    @cached_property
    def coef(self) -> csr_array:
        """A, of a whole fit."""
        return self.coef_rows.square()

    @cached_property
    def theta(self) -> csr_array:
        """Θ, of a whole fit."""
        return self.theta_rows.square()


@dataclass(frozen=True)
class NoSolution:
    """The objective has no finite minimum; `row` of the design is in a group that shows it."""

    row: int


Fit = Solution | NoSolution


def join(fits: list[Fit]) -> Fit:
    """One fit from those of consecutive batches."""
    parts = [fit for fit in fits if isinstance(fit, Solution)]
    if len(parts) < len(fits):
        return next(fit for fit in fits if isinstance(fit, NoSolution))
    if len(parts) == 1:
        return parts[0]
    return Solution(
        first=parts[0].first,
        coef_rows=_stacked([part.coef_rows for part in parts]),
        theta_rows=_stacked([part.theta_rows for part in parts]),
        link_counts=np.concatenate([part.link_counts for part in parts]),
        noise_scale=np.concatenate([part.noise_scale for part in parts]),
        log_det=sum(part.log_det for part in parts),
        trace=sum(part.trace for part in parts),
        objective=sum(part.objective for part in parts),
        violation=max(part.violation for part in parts),
        n_iter=max(part.n_iter for part in parts),
    )


def _stacked(parts: list[Rows]) -> Rows:
    data, indices, starts = zip(*parts, strict=True)
    offsets = np.cumsum([0, *map(len, data)])
    kind = np.intc if offsets[-1] < 2**31 else np.int64
    ends = [own[1:].astype(kind) + int(at) for own, at in zip(starts, offsets, strict=False)]
    return Rows(
        np.concatenate(data), np.concatenate(indices), np.concatenate([starts[0][:1], *ends])
    )
