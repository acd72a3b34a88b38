"""The distribution of a table's holes, each given the rest of its row.

`condition` is the one way to ask for it, and chooses among four solvers. A cell that was read with
noise is a hole too. A *vector* has a number for each hole, row by row, as `table[missing]` has.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice

import numpy as np

from .._common.arrays import Floats, Ints, Mask
from .._common.partitions import sort_by_pattern
from .._inputs.arguments import Generator
from .._kernels import solver
from .._parallel.threads import Team, run_cancellable
from .algebra import BLOCK_CELLS
from .factored import Factored, NoFactor, Pattern
from .gaussian import Gaussian, Sampler
from .iterative import Horizon, Iterative
from .kriging import Kriged, solve_pattern
from .matrices import dense_precision

_MANY_PATTERNS = 9  # with fewer, an exact solver for each is quickest
_MOST_DENSE_COLUMNS = 2000  # past this, a dense Ω takes longer to build than it saves
_MOST_HORIZONS = 8  # each takes time to set up, so rows that end close together share one
_ITERATED_ROWS, _ITERATED_CELLS = 64, 2**17  # with more of both, a product leaves the cache
# A row with up to so many cells is solved by itself, since an iteration would take more products
# than the row has cells; or with up to the second number, if its variances are wanted too.
_FEW_CELLS, _FEW_FOR_VARIANCES = 100, 400
_HOLES_PER_CELL, _MANY_HOLES = 4, 512  # with fewer of either, any solver is quick


@dataclass(frozen=True)
class Query:
    """What is wanted beside the conditional means."""

    with_variances: bool = False
    with_log_dets: bool = False
    joint: Ints | None = None  # the places of the columns whose covariance is wanted in each row
    # A table with the variance of each cell's error, or 0. It cannot go with log dets or draws.
    noise: Floats | None = None
    normals: Floats | None = None  # a vector of standard normals for each draw that is wanted
    rng: Generator = field(default_factory=partial(np.random.default_rng, 0))  # for all else
    # A fit needs few digits. It gives a tolerance, in standard deviations, and its last means.
    tol: float = 0
    guess: Floats | None = None


@dataclass(frozen=True)
class Conditional:
    """The answer to a query. What was not asked for means nothing."""

    means: Floats
    variances: Floats
    deviations: Floats  # from the means: a vector for each draw
    log_dets: Floats  # for each row with a hole, log det Σ of its observed cells
    covariances: Floats  # a matrix for each row, with zeros for the cells that it has


def condition(
    gaussian: Gaussian, centred: Floats, query: Query, team: Team | None = None
) -> Conditional:
    """Return the conditional distribution of the NaNs in a table from `gaussian.centre`.

    A caller that already runs on a thread which can be stopped passes its `team`.
    """
    run = _Solvers(gaussian, centred, query).run
    return run(team) if team else run_cancellable(run, 1)


class _Solvers:
    """Each solver writes into one result, and returns the rows that it could not solve."""

    def __init__(self, gaussian: Gaussian, centred: Floats, query: Query) -> None:
        self._gaussian, self._centred, self._query = gaussian, centred, query
        self._patterns = Pattern.without_noise(np.isnan(centred))
        if query.noise is not None:
            is_noisy = (query.noise > 0) & ~self._patterns.holes
            weights = np.divide(1, query.noise, out=np.zeros(centred.shape), where=is_noisy)
            self._patterns = Pattern(self._patterns.holes | is_noisy, weights)
        self._missing = self._patterns.holes
        self._counts = self._missing.sum(axis=1)
        self._ends, size = self._counts.cumsum(), int(self._counts.sum())
        self._normals = np.empty((0, size)) if query.normals is None else query.normals
        variances, deviations = np.empty(size * query.with_variances), np.empty_like(self._normals)
        n, width = len(centred), 0 if query.joint is None else len(query.joint)
        covariances = np.zeros((n, width, width))
        self._result = Conditional(np.empty(size), variances, deviations, np.empty(n), covariances)

    def run(self, team: Team) -> Conditional:
        gaussian, query = self._gaussian, self._query
        rows: Ints = np.flatnonzero(self._counts)
        # A fitted model with factors promises to build no dense matrix unasked.
        may_be_dense = (query.tol > 0 or not gaussian.has_factors) and query.noise is None
        patterns = islice(self._patterns.take(rows).distinct(), _MANY_PATTERNS)
        if query.with_log_dets or query.joint is not None:
            solvers = [self._exact]
        elif len(list(patterns)) < _MANY_PATTERNS:
            solvers = [self._exact, self._iterative]
        elif may_be_dense and gaussian.p <= _MOST_DENSE_COLUMNS:
            solvers = [self._with_few_cells, self._dense, self._exact, self._iterative]
        else:
            solvers = [self._with_few_cells, self._iterative, self._exact]
        for solve in solvers:
            rows = solve(rows, team) if len(rows) else rows
        if len(rows):
            raise MemoryError(
                f"A row with {self._counts[rows].max():,} missing cells needs a factor of their "
                "precision, which would not fit in memory or is singular to rounding. Give more "
                "of its cells, or raise the penalties."
            )
        return self._result

    def _with_few_cells(self, rows: Ints, team: Team) -> Ints:
        if self._query.tol > 0 or len(self._normals):  # a seed must keep its draws
            return rows
        gaussian, unseen = self._gaussian, self._patterns.take(rows).unseen
        n_seen = np.sum(~(unseen | gaussian.aside), axis=1)
        n_holes = gaussian.observed_end(unseen) - n_seen
        is_few = n_seen <= (_FEW_FOR_VARIANCES if self._query.with_variances else _FEW_CELLS)
        is_few &= n_holes >= np.maximum(_HOLES_PER_CELL * n_seen, _MANY_HOLES)
        return np.union1d(rows[~is_few], self._exact(rows[is_few], team)) if is_few.any() else rows

    def _exact(self, rows: Ints, team: Team) -> Ints:
        gaussian, query, unsolved = self._gaussian, self._query, [rows[:0]]
        patterns = list(self._patterns.take(rows).distinct())
        for members, pattern in patterns:
            team.check_stop()
            settings = int(gaussian.observed_end(pattern.unseen)), team, query.with_variances
            try:
                exact = solve_pattern(gaussian, pattern, *settings, len(patterns))
            except NoFactor:
                unsolved.append(rows[members])
            else:
                self._answer(rows[members], pattern.holes, exact)
        return np.concatenate(unsolved)

    def _answer(self, rows: Ints, holes: Mask, exact: Factored | Kriged) -> None:
        """Write the answers for the rows of one pattern."""
        query, result, cells = self._query, self._result, self._cells(rows)
        result.means[cells] = exact.complete(self._centred[rows].T)[holes].T.ravel()
        if query.with_log_dets:
            result.log_dets[rows] = exact.log_det()
        if query.with_variances:
            result.variances[cells] = np.tile(exact.variances(), len(rows))
        if query.joint is not None:
            wanted = np.flatnonzero(holes[query.joint])
            covariance = exact.covariance(query.joint[wanted])
            result.covariances[np.ix_(rows, wanted, wanted)] = (covariance + covariance.T) / 2
        for normals, deviations in zip(self._normals, result.deviations, strict=True):
            draws = self._sampler.centred(self._all_normals(rows, normals[cells]), query.rng)
            deviations[cells] = (draws - exact.complete(draws))[holes].T.ravel()

    def _dense(self, rows: Ints, team: Team) -> Ints:
        precision, result = np.ascontiguousarray(dense_precision(self._gaussian)), self._result
        rows, height = rows[sort_by_pattern(self._missing[rows])[0]], BLOCK_CELLS // len(precision)
        for start in range(0, len(rows), height):
            some = rows[start : start + height]
            missing, cells = self._missing[some], self._cells(some)
            centred = np.where(missing, 0, self._centred[some])
            draws = np.ascontiguousarray(self._normals[:, cells])
            variances = np.empty(len(cells) * self._query.with_variances)
            holes = missing.view(np.uint8)
            if not solver.complete_holes(precision, holes, centred, draws, variances, team.stop):
                return rows[start:]
            result.means[cells], result.deviations[:, cells] = centred[missing], draws
            result.variances[cells[: len(variances)]] = variances
        return rows[:0]

    def _iterative(self, rows: Ints, team: Team) -> Ints:
        p, unsolved = self._gaussian.p, []
        ends = self._gaussian.observed_end(self._patterns.take(rows).unseen).astype(np.int64)
        classes, height = -(-ends * _MOST_HORIZONS // p), max(_ITERATED_ROWS, _ITERATED_CELLS // p)
        for number in np.unique(classes):
            alike, end = rows[classes == number], int(ends[classes == number].max())
            has_holes = self._missing[alike, :end].any(axis=1)
            unsolved.append(alike[~has_holes])  # pure forecasts, which share one pattern
            if len(holed := alike[has_holes]):
                horizon = Horizon(self._gaussian, end, team)
                parts = np.array_split(holed, -(-len(holed) // height))
                unsolved += [self._iterate(horizon, some) for some in parts]
        return np.concatenate(unsolved)

    def _iterate(self, horizon: Horizon, rows: Ints) -> Ints:
        query, result, cells = self._query, self._result, self._cells(rows)
        holes = Iterative(horizon, self._patterns.take(rows), query.tol)
        guess = None if query.guess is None else query.guess[cells]
        result.means[cells] = holes.means(self._centred[rows], guess)
        for normals, deviations in zip(self._normals, result.deviations, strict=True):
            deviations[cells] = holes.deviations(self._all_normals(rows, normals[cells]), query.rng)
        if query.with_variances:
            result.variances[cells] = holes.variances(query.rng)
        return rows[~holes.is_solved]

    def _cells(self, rows: Ints) -> Ints:
        """Return the places of these rows' holes in a vector."""
        counts = self._counts[rows]
        return np.repeat(self._ends[rows] - counts.cumsum(), counts) + np.arange(counts.sum())

    def _all_normals(self, rows: Ints, at_holes: Floats) -> Floats:
        """Return standard normals for all cells of these rows, with a row for each column."""
        normals = self._query.rng.standard_normal((self._gaussian.p, len(rows)))
        normals.T[self._missing[rows]] = at_holes
        return normals

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._gaussian)
