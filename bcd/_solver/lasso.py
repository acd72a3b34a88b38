"""The rows of A for one batch, kept as working sets."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from .._common.arrays import Floats, Indices
from .._common.memory import require_memory
from .._kernels import lasso, screening
from .problem import Batch, Problem

_SMALLEST_QUOTA = 16
_NEARBY = 384


class Lasso:
    """Row k holds its candidate predictors in slots: `columns[k]`, with -1 in a free slot."""

    def __init__(self, problem: Problem, batch: Batch, stop: Indices) -> None:
        own = slice(batch.first, batch.end)
        self._design = problem.design.rows
        self._since, self._until = problem.since[own], problem.until[own]
        self._weights = problem.coef_weights(batch)
        self.residuals = self._design[own].copy()
        self.regressions = lasso.Regressions(self._design, batch.first, self.residuals, stop)

        with np.errstate(divide="ignore"):
            leniency = 1 / self._weights
        most_lenient = np.max(leniency, axis=1, where=np.isfinite(leniency), initial=0)
        self._screen = screening.Screen(
            problem.single_rows,
            self.residuals,
            np.broadcast_to(leniency, (batch.size, leniency.shape[1])),
            np.resize(most_lenient, batch.size),
            self._since[0],
            stop,
        )

        self._used = np.zeros(batch.size, dtype=np.intc)
        self._columns = np.empty((batch.size, 0), dtype=np.intc)
        self.coef = self.previous = self._weight = self._pinned = np.empty((batch.size, 0))
        self._widen(_SMALLEST_QUOTA)

    def _widen(self, n_slots: int) -> None:
        def widened(array: NDArray, fill: int) -> NDArray:
            wide = np.full((len(array), n_slots), fill, dtype=array.dtype)
            wide[:, : array.shape[1]] = array
            return wide

        self._columns = widened(self._columns, -1)
        self.coef, self.previous, self._weight, self._pinned = (
            widened(array, 0) for array in (self.coef, self.previous, self._weight, self._pinned)
        )
        self.regressions.attach(self._columns, self._used, self._weight, self.coef)

    def seed(self, theta: Floats, threshold: Floats) -> None:
        """Guess the working sets from the nearest predictors, to save a check of them all."""
        nearby = np.maximum(self._since, self._until - _NEARBY)
        if (nearby - self._since).max() > _NEARBY:
            each_row = np.arange(len(theta) + 1, dtype=np.intc)
            self._renew(theta, threshold, each_row, each_row[:-1], nearby)
            self._screen.forget()

    def renew(
        self, theta: Floats, threshold: Floats, bounds: Indices, groups: Indices
    ) -> NDArray[np.uint8]:
        """Check every predictor. Returns, for each row, whether its set holds all violators."""
        return self._renew(theta, threshold, bounds, groups, self._since)

    def _renew(
        self, theta: Floats, threshold: Floats, bounds: Indices, groups: Indices, since: Indices
    ) -> NDArray[np.uint8]:
        complete = np.ones(len(theta), dtype=np.uint8)
        stale = self._screen.find_stale(theta, threshold, bounds, groups, since, self._until)
        if len(stale) == 0:
            return complete
        counts = (self._columns >= 0).sum(axis=1)
        quota = np.maximum(counts, _SMALLEST_QUOTA).astype(np.intc)
        wanted = np.minimum(counts + quota, self._until - self._since)[stale]
        if wanted.max() > self.coef.shape[1]:
            self._require_room(wanted)
            self._widen(int(wanted.max()) + 8)
        self._screen.renew(
            since,
            self._until,
            quota,
            self._columns,
            self._used,
            self._weight,
            self.coef,
            self._pinned,
            complete,
        )
        return complete

    def _require_room(self, counts: NDArray) -> None:
        support = np.minimum(counts, self._design.shape[1]).astype(float)
        require_memory(
            4 * support @ support,
            f"Regressions on up to {int(support.max()):,} predictors each",
            "Raise lambda1, or set a bandwidth.",
        )

    def violation_at_zeros(self, theta: Floats, threshold: Floats, k: int) -> float:
        """Row k's largest violation off its support, over all predictors and in double."""
        since, until, offset = self._since[k], self._until[k], self._since[0]
        scores = np.abs(self._design[since:until] @ (theta[k] @ self.residuals))
        scores[self._columns[k, self.coef[k] != 0] - since] = 0
        weights = self._weights[k % len(self._weights), since - offset : until - offset]
        allowed = np.isfinite(weights)
        excess = scores[allowed] / np.sqrt(theta[k, k]) - threshold[k] * weights[allowed]
        return float(excess.max(initial=0))

    def norms(self) -> Floats:
        """Each row's weighted sum of absolute values."""
        out = np.empty(len(self.coef))
        self.regressions.norms(out)
        return out

    def mark_start(self) -> None:
        """Remember this state for `rewind`. Its non-zeros keep their slots from now on."""
        self._pinned[:] = self.coef
        self._marked = self._columns.copy(), self._weight.copy(), self._used.copy()
        self._marked_residuals = self.residuals.copy()

    def rewind(self) -> None:
        """Go back to the marked state, so that one fit leaves no trace in the next."""
        columns, weight, used = self._marked
        n_slots = columns.shape[1]
        if not np.array_equal(columns, self._columns):
            self._columns[:] = -1
            self._columns[:, :n_slots], self._weight[:, :n_slots] = columns, weight
            self._used[:] = used
            self._screen.forget()
        self.coef[:] = self._pinned
        self.residuals[:] = self._marked_residuals

    def to_sparse(self) -> csr_array:
        kept = self.coef != 0
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.intc)
        shape = (len(kept), len(self._design))
        return csr_array((self.coef[kept], self._columns[kept], starts), shape=shape)
