"""The conditional distribution of the holes of many rows: means, variances and draws.

A *vector* has a number for each hole, row by row, as `table[missing]` has.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from .._common.arrays import Floats, Ints
from .._inputs.arguments import Generator
from .._kernels import solver
from .._parallel.threads import Team, run_cancellable
from .._solver.em import MOST_COLUMNS
from .._solver.patterns import rows_by_pattern, sort_by_pattern
from .factor_model import Distribution, FactorGaussian, parts_of
from .heads import Head, rows_by_head
from .row_holes import RowHoles
from .sampling import Sampler

_FEW_PATTERNS = 8  # so many are quickest, and exact, with a sparse factorisation each
_DENSE_CELLS = 2**20
_SYSTEM_ROWS, _SYSTEM_CELLS = 64, 2**17  # with more of both, a product leaves the cache


@dataclass(frozen=True)
class Query:
    """What is wanted beside the means."""

    with_variances: bool = False
    normals: Floats | None = None  # a vector of standard normals for each draw
    rng: Generator = field(default_factory=partial(np.random.default_rng, 0))  # for any others
    # For a fit, which needs few digits: its last means, and the `tol` of conjugate gradients.
    guess: Floats | None = None
    tol: float = 0


@dataclass(frozen=True)
class Completed:
    means: Floats
    variances: Floats  # empty unless wanted
    deviations: Floats  # from the means, with a vector for each draw


def complete(whole: Distribution, centred: Floats, query: Query) -> Completed:
    """NaN is a hole, and no variable that is set aside may be one."""
    completion = _Completion(whole, centred, query)
    rows: Ints = np.flatnonzero(completion.counts)
    if len(sort_by_pattern(completion.missing[rows])[1]) - 1 > _FEW_PATTERNS:
        is_dense = may_be_dense(whole) or (query.tol > 0 and whole.p <= MOST_COLUMNS)
        fill = completion.fill_densely if is_dense else completion.fill_iteratively
        rows = run_cancellable(partial(fill, rows), 1)
    completion.fill_by_pattern(rows)
    return completion.result


def may_be_dense(whole: Distribution) -> bool:
    """A fitted model with factors is never made dense, but on request."""
    return whole.p <= MOST_COLUMNS and not isinstance(whole, FactorGaussian)


class _Completion:
    """The two ways for many patterns return the rows that they leave to `fill_by_pattern`."""

    def __init__(self, whole: Distribution, centred: Floats, query: Query) -> None:
        self._whole, self._centred, self._query = whole, centred, query
        self.missing = np.isnan(centred)
        self.counts = self.missing.sum(axis=1)
        self._ends, size = self.counts.cumsum(), int(self.counts.sum())
        self._normals = np.empty((0, size)) if query.normals is None else query.normals
        self.result = Completed(
            np.empty(size),
            np.full(size * query.with_variances, np.nan),
            np.empty_like(self._normals),
        )

    def fill_by_pattern(self, rows: Ints) -> None:
        for members, holes in rows_by_pattern(self.missing[rows]):
            own, unknown = rows[members], holes | self._whole.aside
            given, cells = self._whole.given(unknown), self._cells(own)
            self.result.means[cells] = given.complete(self._centred[own].T)[holes].T.ravel()
            if self._query.with_variances and np.isnan(self.result.variances[cells]).any():
                self.result.variances[cells] = np.tile(given.variances()[holes[unknown]], len(own))
            for normals, deviations in zip(self._normals, self.result.deviations, strict=True):
                all_normals = self._all_normals(own, normals[cells])
                draws = self._sampler.centred(all_normals, self._query.rng)
                deviations[cells] = (draws - given.complete(draws))[holes].T.ravel()

    def fill_densely(self, rows: Ints, team: Team) -> Ints:
        precision = np.ascontiguousarray(self._whole.dense_precision())
        rows, height = rows[sort_by_pattern(self.missing[rows])[0]], _DENSE_CELLS // len(precision)
        for start in range(0, len(rows), height):
            own = rows[start : start + height]
            missing, cells = self.missing[own], self._cells(own)
            centred = np.where(missing, 0, self._centred[own])
            draws = np.ascontiguousarray(self._normals[:, cells])
            variances = np.empty(len(cells) * self._query.with_variances)
            holes = missing.view(np.uint8)
            if not solver.complete_holes(precision, holes, centred, draws, variances, team.stop):
                return rows[start:]
            self.result.means[cells], self.result.deviations[:, cells] = centred[missing], draws
            self.result.variances[cells[: len(variances)]] = variances
        return rows[:0]

    def fill_iteratively(self, rows: Ints, team: Team) -> Ints:
        height = max(_SYSTEM_ROWS, _SYSTEM_CELLS // self._whole.p)
        unsolved = []
        for members, size in rows_by_head(self._whole, self.missing[rows]):
            has_holes = self.missing[rows[members], :size].any(axis=1)
            unsolved.append(rows[members[~has_holes]])  # they have one pattern
            if not has_holes.any():
                continue
            head, holed = Head(self._whole, size), rows[members[has_holes]]
            for own in np.array_split(holed, -(-len(holed) // height)):
                unsolved.append(self._fill_system(head, own, team))
        return np.concatenate(unsolved)

    def _fill_system(self, head: Head, rows: Ints, team: Team) -> Ints:
        query, cells = self._query, self._cells(rows)
        holes = RowHoles(head, self.missing[rows], query.tol, team)
        guess = None if query.guess is None else query.guess[cells]
        self.result.means[cells] = holes.means(self._centred[rows], guess)
        for normals, deviations in zip(self._normals, self.result.deviations, strict=True):
            deviations[cells] = holes.deviations(self._all_normals(rows, normals[cells]), query.rng)
        if query.with_variances:
            self.result.variances[cells] = holes.variances(query.rng)
        return rows[~holes.is_solved]

    def _cells(self, rows: Ints) -> Ints:
        """The places of their holes in a vector."""
        counts = self.counts[rows]
        return np.repeat(self._ends[rows] - counts.cumsum(), counts) + np.arange(counts.sum())

    def _all_normals(self, rows: Ints, at_holes: Floats) -> Floats:
        """With a row for each variable."""
        normals = self._query.rng.standard_normal((self._whole.p, len(rows)))
        normals.T[self.missing[rows]] = at_holes
        return normals

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(*parts_of(self._whole))
