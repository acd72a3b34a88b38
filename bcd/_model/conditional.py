"""The distribution of a table's holes, each given the rest of its row.

`condition` is the one way to ask for it, and chooses among three solvers. A *vector* has a number
for each hole, row by row, as `table[missing]` has.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.partitions import rows_by_pattern, sort_by_pattern
from .._inputs.arguments import Generator
from .._kernels import solver
from .._parallel.threads import Team, run_cancellable
from .algebra import BLOCK_CELLS
from .factored import Factored, NoFactor
from .gaussian import Gaussian, Sampler
from .iterative import Horizon, Iterative
from .matrices import dense_precision

_FEW_PATTERNS = 8  # up to so many, a sparse factorisation of each is quickest
_MOST_DENSE_COLUMNS = 2000  # past this, a dense Ω takes longer to build than it saves
_MOST_HORIZONS = 8  # each takes time to set up, so rows that end close together share one
_ITERATED_ROWS, _ITERATED_CELLS = 64, 2**17  # with more of both, a product leaves the cache


@dataclass(frozen=True)
class Query:
    """What is wanted beside the conditional means."""

    with_variances: bool = False
    with_log_dets: bool = False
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
        self._missing = np.isnan(centred)
        self._counts = self._missing.sum(axis=1)
        self._ends, size = self._counts.cumsum(), int(self._counts.sum())
        self._normals = np.empty((0, size)) if query.normals is None else query.normals
        variances, deviations = np.empty(size * query.with_variances), np.empty_like(self._normals)
        self._result = Conditional(np.empty(size), variances, deviations, np.empty(len(centred)))

    def run(self, team: Team) -> Conditional:
        gaussian, query = self._gaussian, self._query
        rows: Ints = np.flatnonzero(self._counts)
        # A fitted model with factors promises to build no dense matrix unasked.
        may_be_dense = query.tol > 0 or not gaussian.has_factors
        if query.with_log_dets:
            solvers = [self._factored]
        elif len(sort_by_pattern(self._missing[rows])[1]) - 1 <= _FEW_PATTERNS:
            solvers = [self._factored, self._iterative]
        elif may_be_dense and gaussian.p <= _MOST_DENSE_COLUMNS:
            solvers = [self._dense, self._factored, self._iterative]
        else:
            solvers = [self._iterative, self._factored]
        for solve in solvers:
            rows = solve(rows, team) if len(rows) else rows
        if len(rows):
            raise MemoryError(
                f"A row with {self._counts[rows].max():,} missing cells needs a factor of their "
                "precision, which would not fit in memory or is singular to rounding. Give more "
                "of its cells, or raise the penalties."
            )
        return self._result

    def _factored(self, rows: Ints, team: Team) -> Ints:
        gaussian, query, result = self._gaussian, self._query, self._result
        unsolved = [rows[:0]]
        for members, holes in rows_by_pattern(self._missing[rows]):
            team.check_stop()
            alike, cells = rows[members], self._cells(rows[members])
            try:
                factored = Factored(gaussian, holes, int(gaussian.observed_end(holes)), team)
            except NoFactor:
                unsolved.append(alike)
                continue
            result.means[cells] = factored.complete(self._centred[alike].T)[holes].T.ravel()
            if query.with_log_dets:
                result.log_dets[alike] = factored.log_det()
            if query.with_variances:
                result.variances[cells] = np.tile(factored.variances(), len(alike))
            for normals, deviations in zip(self._normals, result.deviations, strict=True):
                draws = self._sampler.centred(self._all_normals(alike, normals[cells]), query.rng)
                deviations[cells] = (draws - factored.complete(draws))[holes].T.ravel()
        return np.concatenate(unsolved)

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
        ends = self._gaussian.observed_end(self._missing[rows]).astype(np.int64)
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
        holes = Iterative(horizon, self._missing[rows], query.tol)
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
