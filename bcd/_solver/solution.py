"""What the solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common import memory
from .._common.arrays import Floats, Indices, Ints
from .._kernels import solver
from .design import Design


class Rows(NamedTuple):
    """The parts of a CSR matrix. Most fits of a search never need it built."""

    data: Floats
    indices: Indices
    indptr: Indices

    @classmethod
    def of(cls, matrix: csr_array) -> "Rows":
        """Return a matrix's rows, each in the order of its columns."""
        matrix = csr_array(matrix).sorted_indices()
        return cls(matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc))

    @classmethod
    def empty(cls, size: int) -> "Rows":
        return cls(np.empty(0), np.empty(0, dtype=np.intc), np.zeros(size + 1, dtype=np.intc))

    @classmethod
    def diagonal(cls, values: Floats, first: int) -> "Rows":
        """Return the rows of a diagonal matrix, from row `first` on."""
        starts = np.arange(len(values) + 1, dtype=np.intc)
        return cls(values, first + starts[:-1], starts)

    @property
    def counts(self) -> Indices:
        """The number of entries in each row."""
        return np.diff(self.indptr)

    @property
    def owners(self) -> Ints:
        """The row of each entry, in 64 bits, since it may be multiplied by the width."""
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int64), self.counts)

    def between(self, first: int, end: int) -> "Rows":
        """Return the rows from `first` up to `end`."""
        span = slice(self.indptr[first], self.indptr[end])
        return Rows(self.data[span], self.indices[span], self.indptr[first : end + 1] - span.start)

    def take(self, rows: Ints) -> "Rows":
        """Return these rows, in this order."""
        counts = self.counts[rows]
        starts = np.append(0, counts.cumsum()).astype(np.intc)
        entries = np.repeat(self.indptr[rows] - starts[:-1], counts) + np.arange(starts[-1])
        return Rows(self.data[entries], self.indices[entries], starts)

    def rescaled(self, left: Floats, right: Floats) -> "Rows":
        """Return diag(left) @ self @ diag(right)."""
        return self._replace(data=solver.rescale_entries(self, left, right, 0))

    def congruent(self, scale: Floats, first: int) -> "Rows":
        """Return diag(scale) @ self @ diag(scale), for a square whose columns start at `first`."""
        return self._replace(data=solver.rescale_entries(self, scale, scale, first))

    def matrix(self, width: int) -> csr_array:
        return csr_array(tuple(self), shape=(len(self.indptr) - 1, width))


class Pilot(NamedTuple):
    """The fit of some variables with Θ held diagonal."""

    coef_rows: Rows
    noise_scale: Floats
    coef_penalties: Floats  # λ1 times each row's weighted norm
    violation: float
    n_operations: float


class WarmStart(NamedTuple):
    """A batch's rows of another fit, to start from."""

    link_rows: Rows
    theta_rows: Rows | None = None
    entry_operations: float = 0  # what each entry of that Θ took, or would have taken from no start
    pilot: Pilot | None = None  # if that fit's pilot is the very one that is needed


@dataclass(frozen=True)
class Solution:
    """A fit of the standardised variables from `first` on. It is *whole* if it has them all."""

    first: int
    coef_rows: Rows
    theta_rows: Rows
    link_rows: Rows  # what λ1 penalises: A, or Θ A with each row divided by its Θ_kk
    noise_scale: Floats
    log_det: float
    trace: float  # of Θ S
    objective: float
    violation: float
    n_iter: int
    n_operations: float  # the work done; src/common/runtime.pxd defines the unit
    shift: Floats | float = 0  # the mean, which only missing cells move from 0
    # Of one batch's two-step fit: its pilot, and about what its Θ would have taken from no start.
    pilot: Pilot | None = None
    theta_operations: float = 0

    @classmethod
    def of_theta(cls, first: int, theta: Rows, *totals: Any) -> "Solution":
        """Return a fit with an empty A. `totals` are the fields from `log_det` on."""
        empty = Rows.empty(size := len(theta.indptr) - 1)
        return cls(first, empty, theta, empty, np.ones(size), *totals)

    @classmethod
    def of_pilot(cls, first: int, pilot: Pilot) -> "Solution":
        """Return the pilot itself as a fit, with 1 / σ² on the diagonal of Θ."""
        coef, sigma = pilot.coef_rows, pilot.noise_scale
        log_det, on_coef = -2 * np.log(sigma).sum(), np.sum(pilot.coef_penalties / sigma)
        trace = len(sigma) - on_coef / 2  # by the optimality of σ
        totals = log_det, trace, trace - log_det + on_coef, pilot.violation, 1, pilot.n_operations
        return cls(first, coef, Rows.diagonal(sigma**-2, first), coef, sigma, *totals)

    @classmethod
    def without_links(cls, first: int, end: int) -> "Solution":
        """Return the fit in which these variables are independent: A = 0 and Θ = I."""
        size = end - first
        return cls.of_theta(first, Rows.diagonal(np.ones(size), first), 0, size, size, 0, 0, 0)

    @property
    def size(self) -> int:
        return len(self.noise_scale)

    @property
    def end(self) -> int:
        return self.first + self.size

    @property
    def n_parameters(self) -> int:
        """The non-zeros that are penalised by λ1, and those of Θ's lower triangle."""
        return len(self.link_rows.data) + (len(self.theta_rows.data) + len(self.noise_scale)) // 2

    @cached_property
    def coef(self) -> csr_array:
        """A, of a whole fit."""
        return self.coef_rows.matrix(self.end)

    @cached_property
    def theta(self) -> csr_array:
        """Θ, of a whole fit."""
        return self.theta_rows.matrix(self.end)

    def start_for(self, first: int, end: int) -> WarmStart:
        """Return the part of this fit for the variables from `first` up to `end`."""
        span = first - self.first, end - self.first
        for_each = self.theta_operations / len(self.theta_rows.data)
        return WarmStart(self.link_rows.between(*span), self.theta_rows.between(*span), for_each)

    def converted(self, old: Design, new: Design) -> "Solution":
        """Return the same whole fit, in the units of the design `new` instead of `old`."""
        ratio = old.scale / new.scale
        log_det_change = 2 * float(np.log(ratio).sum())
        return replace(
            self,
            coef_rows=self.coef_rows.rescaled(ratio, 1 / ratio),
            link_rows=self.link_rows.rescaled(ratio, 1 / ratio),
            theta_rows=self.theta_rows.rescaled(1 / ratio, 1 / ratio),
            noise_scale=self.noise_scale * ratio,
            log_det=self.log_det - log_det_change,
            objective=self.objective + log_det_change,
            shift=self.shift * ratio + (old.location - new.location) / new.scale,
        )

    def dense_precision(self) -> Floats:
        """Return Ω = (I - A)' Θ (I - A), of a whole fit."""
        whitener = np.eye(len(self.noise_scale)) - self.coef.toarray()
        return whitener.T @ (self.theta @ whitener)


@dataclass(frozen=True)
class NoSolution:
    """The objective has no finite minimum; `row` of the design is in a group that shows it."""

    row: int


@dataclass(frozen=True)
class TooDense(NoSolution):
    """A group that would take at least `n_bytes`, past the limit; `lambda2` would take less."""

    n_bytes: float
    lambda2: float

    def error(self, group: str, refused: float) -> MemoryError:
        """Return the error that tells the user why λ2 = `refused` failed, and what to try."""
        limit = memory.memory_limit()
        size = f"at least {self.n_bytes / 1e9:,.1f} GB" if limit < self.n_bytes < np.inf else "more"
        return MemoryError(
            f"The limit on this machine is {limit / 1e9:,.1f} GB, and at lambda2={refused:g} the "
            f"links in {group} would take {size}. Raise lambda2 to about {self.lambda2:.2g}, or "
            "split it into smaller ordered groups."
        )


Fit = Solution | NoSolution


def join(fits: Sequence[Fit]) -> Fit:
    """Join the fits of consecutive batches into one, or return the first that failed."""
    parts = [fit for fit in fits if isinstance(fit, Solution)]
    if len(parts) < len(fits):
        return next(fit for fit in fits if isinstance(fit, NoSolution))
    if len(parts) == 1:
        return parts[0]
    coef = stack_rows([part.coef_rows for part in parts])
    is_coef = all(part.link_rows is part.coef_rows for part in parts)
    return Solution(
        first=parts[0].first,
        coef_rows=coef,
        theta_rows=stack_rows([part.theta_rows for part in parts]),
        link_rows=coef if is_coef else stack_rows([part.link_rows for part in parts]),
        noise_scale=np.concatenate([part.noise_scale for part in parts]),
        log_det=sum(part.log_det for part in parts),
        trace=sum(part.trace for part in parts),
        objective=sum(part.objective for part in parts),
        violation=max(part.violation for part in parts),
        n_iter=max(part.n_iter for part in parts),
        n_operations=sum(part.n_operations for part in parts),
    )


def join_all(parts: Sequence[Solution], p: int) -> Solution:
    """Join parts in any order into a whole fit. A column that none of them has gets no links."""
    filled, end = [], 0
    for part in sorted(parts, key=lambda part: part.first):
        filled += [Solution.without_links(end, part.first)] * (end < part.first) + [part]
        end = part.end
    joined = join(filled + [Solution.without_links(end, p)] * (end < p))
    assert isinstance(joined, Solution)
    return joined


def stack_rows(parts: list[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    data, indices, starts = zip(*parts, strict=True)
    offsets = np.cumsum([0, *map(len, data)])
    dtype = np.intc if offsets[-1] < 2**31 else np.int64
    ends = [indptr[1:].astype(dtype) + int(at) for indptr, at in zip(starts, offsets, strict=False)]
    return Rows(
        np.concatenate(data), np.concatenate(indices), np.concatenate([starts[0][:1], *ends])
    )
