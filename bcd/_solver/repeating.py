"""From a fit to the windows to a fit of the table: the same A and Θ at each time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._common.arrays import Floats, Indices, Ints
from .._kernels import solver
from .layout import Batch
from .solution import Rows, Solution, join_all
from .windows import Windows

# n times the sampling variance of a variance's logarithm. It is 2 for Gaussian rows, but with that
# the heavy tails of real tables would pass for real differences between columns.
_CHANCE_VARIANCE = 4
# No such logarithm is shrunk by more. A measure that is mostly carried forward would otherwise seem
# all but certain at the times when it does move.
_MOST_SHRINKAGE = 1.4
_TINY = 1e-16


class _TimeFit(NamedTuple):
    """The fit of one time, in the units of the table's design."""

    coef: Rows  # its columns are those of a window
    theta: Rows  # its columns are the time's own, counted from 0
    log_det: float


class Repeater:
    """Copy A and Θ from a fit to the windows to each time of the table.

    The fit's parts must cover every column of the windows that the repeated batches take.
    """

    def __init__(self, windows: Windows, parts: Sequence[Solution]) -> None:
        self._windows, self._parts, design = windows, parts, windows.problem.design
        self._fit = join_all(parts, windows.n_fit_rows)
        self._scale = np.append(design.scale, np.ones(windows.n_fit_rows - len(design.scale)))
        self._variances = self._scale**2
        for part in parts:
            self._variances[part.first : part.end] *= _residual_variances(part, design.rows)
        self._time_fits: dict[bytes, _TimeFit] = {}

    def repeat(self, batches: Sequence[Batch]) -> list[Solution]:
        """Return the table's fit for each run of adjacent batches.

        Its objective, trace and certificate are those of the fit to the windows.
        """
        edges, counts = np.unique([(x.first, x.end) for x in batches], return_counts=True)
        runs = edges[counts == 1].reshape(-1, 2).tolist()
        return [self._rescale_noise(self._copy(first, end)) for first, end in runs]

    def _copy(self, first: int, end: int) -> Solution:
        """Return the fit of these rows of the table's design, with the same noise at all times."""
        windows, coefs, thetas, log_det = self._windows, [], [], 0.0
        for starts, fit in self._alike_times(first, end):
            predictors = windows.problem.layout.columns
            sources = windows.sources[windows.times.later(predictors, windows.shifts[starts, None])]
            coefs.append((fit.coef, sources))
            own = np.arange(len(fit.theta.counts), dtype=np.intc)
            thetas.append((fit.theta, starts[:, None] + own))
            log_det += len(starts) * fit.log_det
        coef = self._without_gaps(_tile(coefs), first)
        return replace(
            self._fit,
            first=first,
            coef_rows=coef,
            theta_rows=_tile(thetas),
            link_rows=coef,
            noise_scale=(self._fit.noise_scale * self._scale)[windows.fit_rows[first:end]],
            log_det=log_det,
            n_operations=len(coef.data) * windows.table.design.rows.shape[1],
            pilot=None,
        )

    def _alike_times(self, first: int, end: int) -> Iterator[tuple[Indices, _TimeFit]]:
        """Yield where each of some successive times starts, and the fit that they all take."""
        bounds, fit_rows = self._windows.table.layout.bounds, self._windows.fit_rows
        spans = pairwise([first, *bounds[(first < bounds) & (bounds < end)].tolist(), end])
        for key, alike in groupby(spans, lambda span: fit_rows[slice(*span)].tobytes()):
            starts, ends = np.array(list(alike), dtype=np.intc).T
            if key not in self._time_fits:
                self._time_fits[key] = self._fit_of(fit_rows[starts[0] : ends[0]])
            yield starts, self._time_fits[key]

    def _fit_of(self, rows: Ints) -> _TimeFit:
        """Return the fit of a time that takes these rows of the windows' fit."""
        scale, order, log_det = self._scale, np.full(len(self._scale), -1, dtype=np.intc), 0.0
        is_lacking = np.zeros(len(scale), dtype=bool)
        for part in self._parts:
            if np.any((part.first <= rows) & (rows < part.end)):
                is_lacking[part.first : part.end] = True
                log_det += part.log_det - 2 * np.log(scale[part.first : part.end]).sum()
        is_lacking[rows] = False
        with_lacking = np.append(rows, np.flatnonzero(is_lacking))
        order[with_lacking] = np.arange(len(with_lacking))
        theta = self._fit.theta_rows.take(with_lacking).rescaled(1 / scale[with_lacking], 1 / scale)
        theta = theta._replace(indices=order[theta.indices])
        if is_lacking.any():
            theta, log_det = _marginal(theta, log_det, len(rows))
        coef = self._fit.coef_rows.take(rows).rescaled(scale[rows], 1 / scale)
        # The model's rows must be sorted, which is far quicker before they are copied.
        return _TimeFit(Rows.of(coef.matrix(len(scale))), theta, log_det)

    def _without_gaps(self, coef: Rows, first: int) -> Rows:
        """Add up a stand-in's coefficients, and drop those on nothing or beyond the bandwidth."""
        layout, times = self._windows.table.layout, self._windows.times
        if len(layout.columns) == layout.starts[-1]:
            return coef
        is_covariate = (coef.indices >= 0) & (layout.columns[coef.indices] < times.n_covariates)
        is_kept = is_covariate | (coef.indices >= layout.since[first + coef.owners])
        kept = Rows(coef.data * is_kept, coef.indices.clip(0), coef.indptr)
        matrix = kept.matrix(len(layout.columns))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return Rows.of(matrix)

    def _rescale_noise(self, part: Solution) -> Solution:
        """Scale Θ to each time's residual variances, shrunk towards their geometric mean."""
        table, rows = self._windows.table, self._windows.fit_rows[part.first : part.end]
        is_linked, deviations = rows < len(self._windows.problem.design.scale), np.ones(len(rows))
        variances = _residual_variances(part, table.design.rows).clip(_TINY)
        logs = np.log(variances / self._variances[rows])[is_linked]
        groups = table.layout.groups[part.first : part.end][is_linked]
        times = np.unique(groups, return_inverse=True)[1]
        levels = np.bincount(times, logs) / np.bincount(times)
        # Empirical Bayes: a column's excess loses the share of its variance that chance would give.
        excess = logs - levels[times]
        chance = _CHANCE_VARIANCE / table.design.n_samples * (len(logs) - len(levels))
        shrinkage = chance / max(excess @ excess, chance, _TINY) * excess
        logs -= shrinkage.clip(-_MOST_SHRINKAGE, _MOST_SHRINKAGE)
        deviations[is_linked] = np.exp(logs / 2)
        return replace(
            part,
            theta_rows=part.theta_rows.congruent(1 / deviations, part.first),
            noise_scale=part.noise_scale * deviations,
            log_det=part.log_det - 2 * float(np.log(deviations).sum()),
        )


def _marginal(theta: Rows, log_det: float, size: int) -> tuple[Rows, float]:
    """Return the precision of the first `size` variables alone, and its log determinant."""
    matrix = theta.matrix(len(theta.indptr) - 1)
    root = np.linalg.cholesky(matrix[size:, size:].toarray())
    spread = csr_array(np.linalg.solve(root, matrix[size:, :size].toarray()))
    lost = spread.T @ spread
    marginal = Rows.of(matrix[:size, :size] - (lost + lost.T) / 2)
    return marginal, log_det - 2 * float(np.log(root.diagonal()).sum())


def _residual_variances(part: Solution, variables: Floats) -> Floats:
    """Return the share of each column's variance that the part's regressions leave."""
    residuals = solver.find_residuals(part.coef_rows, part.first, variables)
    return np.einsum("ij,ij->i", residuals, residuals)


def _tile(copies: Sequence[tuple[Rows, Indices]]) -> Rows:
    """Stack copies of sparse rows, with their columns renumbered.

    Each pair has some rows, and an array with a row for each copy: the new number of each column.
    """
    counts = np.concatenate([np.tile(rows.counts, len(maps)) for rows, maps in copies])
    starts = np.append(0, counts.cumsum())
    if starts[-1] > np.iinfo(np.intc).max:
        raise MemoryError(f"The shared model has {starts[-1]:,} entries. Set a lower bandwidth.")
    data, indices, end = np.empty(starts[-1]), np.empty(starts[-1], dtype=np.intc), 0
    for rows, maps in copies:
        shape = len(maps), len(rows.data)
        span = slice(end, end := end + math.prod(shape))
        data[span].reshape(shape)[:] = rows.data
        maps.take(rows.indices, axis=1, out=indices[span].reshape(shape), mode="clip")
    return Rows(data, indices, starts.astype(np.intc))
