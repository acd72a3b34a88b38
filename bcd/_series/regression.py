"""The solver's problem for some windows, and the way back from its solution to a process."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, kron

from .._common.arrays import Floats
from .._solver.design import Design, rows_from_chunks
from .._solver.layout import Batch, Layout
from .._solver.penalties import PENALTIES
from .._solver.problem import Problem, Stopping
from .._solver.solution import Rows, Solution
from .own_past import Form, as_differences
from .process import Process, Start, stack_lags
from .windows import Windows

# Each target gets noise of this size, in its deviations. A counter, or a delayed copy of another
# measure, would otherwise be fitted exactly, and have no finite precision.
_LEAST_NOISE = 1e-7
_EXACT = 1e-6  # a measure with less noise is given this much, since the rest is rounding
_CONSTANT = 1e-12  # a predictor with a smaller deviation holds only rounding


@dataclass(frozen=True)
class Regression:
    """What the own past leaves of each measure, regressed on `n_lags` lags of all the measures.

    Its columns are a group of predictors for each lag, oldest first, and then the targets.
    """

    windows: Windows
    form: Form
    own: Floats  # from `fit_own_past`
    n_lags: int
    stopping: Stopping
    seen_share: float = 1  # of the cells, before any were filled
    # The weights of any cointegrating relations, which take the place of the first lag's levels.
    relations: Floats | None = None

    @cached_property
    def _terms(self) -> Floats:
        """A row for each group of predictors, with its weight on each lag."""
        count = min(self.n_lags + self.form.is_differenced, len(self.windows.lags))
        terms = as_differences(count) if self.form.is_differenced else np.eye(count)
        return terms[count > 1 and not self.form.offers_levels :][::-1]

    @cached_property
    def depth(self) -> int:
        """The number of the windows' lags that it uses."""
        of_own_past = 1 + int(np.flatnonzero(self.own.any(axis=1)).max(initial=0))
        return max(self._terms.shape[1], of_own_past)

    @cached_property
    def _square_weights(self) -> Floats:
        """The relations' weights, as a square whose other columns are 0, and so drop out."""
        assert self.relations is not None
        return np.pad(self.relations, [(0, 0), (0, len(self.relations) - self.relations.shape[1])])

    def as_rows(self, chunk: Floats) -> Floats:
        """Return the predictors and targets of some centred windows, with a row for each window."""
        count, past = len(self._terms), chunk[:, 1 : self.depth + 1]
        rows = np.empty((len(chunk), count + 1, chunk.shape[2]))
        np.matmul(self._terms, past[:, : self._terms.shape[1]], out=rows[:, :count])
        if self.relations is not None:
            rows[:, count - 1] = rows[:, count - 1] @ self._square_weights
        rows[:, count] = chunk[:, 0] - np.einsum("nlq,lq->nq", past, self.own[: self.depth])
        return rows.reshape(len(chunk), -1)

    @cached_property
    def problem(self) -> Problem:
        n, q = len(self.windows.ends), self.own.shape[1]
        sizes = np.full(len(self._terms) + 1, q)

        def chunks() -> Iterator[Floats]:
            rng = np.random.default_rng(0)
            for rows in map(self.as_rows, self.windows.chunks(self.depth)):
                rows[:, -q:] += _LEAST_NOISE * np.sqrt(12) * (rng.random((len(rows), q)) - 0.5)
                yield rows

        location = np.zeros(sizes.sum())
        rows, scale = rows_from_chunks(chunks, n, location, banded=False)
        n_samples = max(self.windows.n_samples * self.seen_share**2, 2)
        design = Design(rows, location, scale / np.sqrt(n), n_samples, centred=True)
        layout = Layout(sizes, None, np.arange(len(rows)))
        weights = None
        if self.relations is not None:
            weights = np.broadcast_to(1.0 * (layout.groups != len(sizes) - 2), (len(rows),) * 2)
        problem = Problem(design, layout, PENALTIES["two-step"], weights, self.stopping)
        return problem.select(np.flatnonzero(design.scale > _CONSTANT))

    @property
    def targets(self) -> Batch:
        return self.problem.layout.gather(1)[-1]

    def as_process(self, fit: Solution, start: Start) -> Process:
        """Return the process of a fit of all the targets, with the own past folded in."""
        q, layout, scale = fit.size, self.problem.layout, self.problem.design.scale
        coef = fit.coef_rows.rescaled(scale[fit.first :], 1 / scale)
        is_real = np.abs(coef.data) * scale[coef.indices] > _LEAST_NOISE
        columns = layout.columns[coef.indices].astype(np.intc)
        on_terms = Rows(coef.data * is_real, columns, coef.indptr).matrix(q * len(self._terms))
        if self.relations is not None:
            others = eye_array(on_terms.shape[1] - q)
            on_terms = on_terms @ csr_array(block_diag([others, csr_array(self._square_weights.T)]))
        on_lags = on_terms @ kron(csr_array(self._terms), eye_array(q), format="csr")
        on_lags.resize(q, q * self.depth)
        by_lag = {
            lag: on_lags[:, i * q : (i + 1) * q] + diags_array(self.own[i])
            for i, lag in enumerate(self.windows.lags[: self.depth].tolist())
        }
        intercept = np.zeros(q)
        if not self.form.has_unit_means:
            now, *before = self.windows.centres[0]
            intercept = now - sum(map(csr_array.dot, by_lag.values(), before))
        return Process(intercept, stack_lags(by_lag), _theta_of(fit, scale[fit.first :]), start)


def _theta_of(fit: Solution, scale: Floats) -> csr_array:
    """Return a fit's Θ in the units of the measures. One that is fitted exactly has no edges.

    Its edges are chance, and would turn the first break in its rule into huge errors of the others.
    """
    is_exact = fit.noise_scale * scale < _EXACT
    rows = fit.theta_rows.congruent(~is_exact / scale, fit.first)
    theta = rows._replace(indices=rows.indices - fit.first).matrix(fit.size)
    return csr_array(theta + diags_array(is_exact / _EXACT**2)).sorted_indices()
