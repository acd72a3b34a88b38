"""Missing cells and likelihoods in runs of any length, by the Gaussian of one block at a time."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._model.algebra import BLOCK_CELLS
from .._model.conditional import Query, condition
from .._model.factored import Factored, Pattern
from .._model.gaussian import Gaussian, Sampler
from .._model.likelihood import group_distances, log_densities
from .._parallel.threads import Team
from .._solver.design import covariance_root
from .process import Process, Start
from .runs import Runs, mean_by

_BLOCK_ENTRIES, _MOST_TIMES = 2**21, 2048  # of a block's A and Θ, and of its rows
MOST_CONTEXT = 256  # times that a block shares with its neighbours, unless the lags need more
_DRAW_TOL = 1e-3  # in deviations


class Block(NamedTuple):
    """Stretches of equal length, each from another run. All but their `core` is context."""

    gaussian: Gaussian
    rows: Ints  # stretches by times, with -1 for the unseen times before a run
    core: slice

    def table(self, values: Floats) -> Floats:
        """Return a row for each stretch, with the Gaussian's columns."""
        cells = np.where(self.rows[..., None] < 0, np.nan, values[self.rows])
        return cells.reshape(len(cells), -1)

    def put(self, table: Floats, values: Floats) -> None:
        """Write the core of such a table into `values`."""
        values[self.rows[:, self.core]] = table.reshape(*self.rows.shape, -1)[:, self.core]


def _block_sizes(process: Process) -> tuple[int, int]:
    """Return the times in a block's core, and in its context on either side."""
    n_times = min(_BLOCK_ENTRIES // (process.coef.nnz + process.theta.nnz), _MOST_TIMES)
    context = max(min(n_times // 4, MOST_CONTEXT), process.n_lags + 2)
    return max(n_times, 2 * context), context


def blocks(process: Process, runs: Runs, looks_ahead: bool) -> Iterator[Block]:
    """Yield blocks whose cores cover every row once, those of each run in order of time."""
    (size, context), lengths = _block_sizes(process), np.diff(runs.bounds)
    gaussian_of = lru_cache(2)(process.over)
    for first in range(0, lengths.max(), size):
        before, starts = context if first else process.n_unseen, runs.bounds[:-1][lengths > first]
        ends = np.minimum(lengths[lengths > first], first + size + looks_ahead * context)
        for end in np.unique(ends).tolist():
            times, alike = np.arange(first - before, end), starts[ends == end]
            n_parts = -(-len(alike) * len(times) * process.n_measures // BLOCK_CELLS)
            for some in np.array_split(alike, min(n_parts, len(alike))):
                rows = np.where(times < 0, -1, some[:, None] + times)
                yield Block(gaussian_of(len(times)), rows, slice(before, before + size))


def complete(process: Process, runs: Runs, with_variances: bool) -> tuple[Floats, Floats]:
    """Return the values with each hole at its mean given the rest, and the variances."""
    means, variances = runs.values.copy(), np.zeros(runs.values.shape)
    for block in blocks(process, runs, looks_ahead=True):
        if runs.is_missing[block.rows[:, block.core]].any():
            centred = block.gaussian.centre(table := block.table(runs.values))
            found = condition(block.gaussian, centred, Query(with_variances))
            centred[holes := np.isnan(centred)] = found.means
            block.put(np.where(holes, centred + block.gaussian.mean, table), means)
            if with_variances:
                table = np.zeros(table.shape)
                table[holes] = found.variances
                block.put(table, variances)
    return means, variances


class _Paths:
    """Draws from the Gaussian of a block. Unlike its `Sampler`, it factors one time's Θ alone."""

    def __init__(self, process: Process) -> None:
        self._noise, self._n_lags = Sampler(process.noise), process.n_lags
        self._rng = np.random.default_rng(0)

    def table(self, block: Block) -> Floats:
        (n_paths, n_times), gaussian = block.rows.shape, block.gaussian
        n_first = min(self._n_lags, n_times)
        of_start = gaussian.theta.diagonal()[: gaussian.bounds[n_first]]
        first = self._rng.normal(0, of_start**-0.5, (n_paths, len(of_start)))
        later = self._noise.table(n_paths * (n_times - n_first), self._rng)
        noise = np.hstack([first, later.reshape(n_paths, -1)])
        return np.asarray(gaussian.mean + gaussian.covariance.propagate(noise.T).T)


def draw(process: Process, runs: Runs) -> Floats:
    """Return the values with a seeded joint draw in the holes. Each block follows on the last.

    This is Durbin and Koopman's simulation smoother: a simulated path, plus the conditional mean
    of the data's distance from it.
    """
    if not runs.is_missing.any():
        return runs.values
    if process.explodes:  # its paths would drown the data
        process = Process.of_start(process.start)
    filled, simulated = runs.values.copy(), _Paths(process)
    # One gross cell can pull a hole far beyond all that was seen, and that would ruin the next fit.
    lowest, highest = np.fmin.reduce(filled, initial=-1), np.fmax.reduce(filled, initial=1)
    for block in blocks(process, runs, looks_ahead=True):
        if runs.is_missing[block.rows[:, block.core]].any():
            holes, paths = np.isnan(table := block.table(filled)), simulated.table(block)
            found = condition(block.gaussian, table - paths, Query(tol=_DRAW_TOL))
            table[holes] = paths[holes] + found.means
            block.put(table, filled)
    filled.clip(2 * lowest - highest, 2 * highest - lowest, out=filled)
    return _keep_steady(filled, runs)


def _keep_steady(filled: Floats, runs: Runs) -> Floats:
    """Put its one value in the holes of a measure that never changes in a run, such as an age.

    Draws would give it a tiny spread, and any chance effect of that would be huge.
    """
    numbers = runs.numbers
    counts, means = mean_by(numbers, runs.values, numbers[-1] + 1)
    is_steady = ~np.any(np.abs(runs.values - means[numbers]) > 1e-9, axis=0)
    np.copyto(filled, means[numbers], where=runs.is_missing & is_steady & (counts > 0)[numbers])
    return filled


def log_likelihood(process: Process, runs: Runs) -> float:
    """Return the log density of all the observed cells."""
    total = 0.0
    for block in blocks(process, runs, looks_ahead=False):
        table, n_context = block.table(runs.values), block.core.start * process.n_measures
        total += log_densities(block.gaussian, table).sum()
        if not np.isnan(context := table[:, :n_context]).all():
            total -= log_densities(block.gaussian.leading(n_context), context).sum()
    return total


def distances(process: Process, runs: Runs) -> Floats:
    """Return each row's squared Mahalanobis distance, given the rows before it."""
    found = np.empty((len(runs.values), 1))
    for block in blocks(process, runs, looks_ahead=False):
        block.put(group_distances(block.gaussian, block.table(runs.values)), found)
    return found[:, 0]


def filled_errors(process: Process, runs: Runs) -> Floats:
    """Return each cell's one-step error, with the holes before it at their means; NaN in a hole."""
    errors = np.empty(runs.values.shape)
    for block in blocks(process, runs, looks_ahead=False):
        centred = block.gaussian.centre(block.table(runs.values))
        centred[np.isnan(centred)] = condition(block.gaussian, centred, Query()).means
        block.put((block.gaussian.whitener @ centred.T).T, errors)
    return np.where(runs.is_missing, np.nan, errors)


def last_state(
    process: Process, rows: Floats, gaussian_of: Callable[[int], Gaussian]
) -> tuple[Floats, Floats]:
    """Return the mean of the state after a run's rows, and a root of its covariance.

    `gaussian_of` is `process.over`, or remembers what that gives.
    """
    q, n_lags, context = process.n_measures, process.n_lags, _block_sizes(process)[1]
    if len(rows) >= n_lags and not np.isnan(rows[-n_lags:]).any():
        return rows[-n_lags:], np.empty((n_lags * q, 0))
    n_unseen = max(process.n_unseen * (len(rows) <= context), n_lags - len(rows))
    table = np.append(np.full(n_unseen * q, np.nan), rows[-context:])
    gaussian = gaussian_of(len(table) // q)
    holes, state = np.isnan(centred := gaussian.centre(table)), slice(-n_lags * q, None)
    factored = Factored(gaussian, Pattern.without_noise(holes), gaussian.p, Team())
    means = factored.complete(centred[:, None])[:, 0] + gaussian.mean
    of_holes = covariance_root(factored.covariance(np.arange(gaussian.p)[state][holes[state]]))
    root = np.zeros((n_lags * q, of_holes.shape[1]))
    root[holes[state]] = of_holes
    return means[state].reshape(n_lags, q), root


def guess_start(runs: Runs) -> Start:
    """Return each standardised measure's autoregression, from its successive observed values."""
    run_of, slopes = runs.numbers, np.zeros(runs.values.shape[1])
    for measure, column in enumerate(runs.values.T):
        seen = np.flatnonzero(~np.isnan(column))
        if (follows := np.diff(run_of[seen]) == 0).any():
            correlation = 1 - np.mean(np.diff(column[seen])[follows] ** 2) / 2
            slopes[measure] = max(correlation, 0) ** (1 / np.diff(seen)[follows].mean())
    slopes = np.minimum(slopes, 1 - 1e-12)
    return Start(np.ones(len(slopes)), slopes, 1 - slopes**2)
