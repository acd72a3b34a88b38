"""Columns that are exact copies or totals of earlier ones.

Their likelihood grows without bound as the penalties fall, on held-out rows too, and would drag
every other column to a dense fit. So a search does not score them, and the final model derives
them from their parts.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._common.arrays import Floats, Ints, Mask
from .._common.partitions import gather_groups, split_groups
from .._model.derived import Derived
from .._parallel.blas import limit_blas
from .._solver.design import Design
from .._solver.layout import Layout
from .._solver.problem import Problem
from .._solver.sample import Sample
from .copies import EXACT, has_evidence

# With more columns than rows all are dependent, so only this many earlier ones are looked at.
_REACH = 128
# A derived column's noise, in its standard deviations. The least keeps Ω well conditioned. With
# more than the most, the relation is too loose to be called exact.
_LEAST_NOISE, _MOST_NOISE = 1e-3, 0.25
# Smaller slopes are rounding. Larger ones extrapolate a smooth curve, and magnify any error.
_SMALLEST_SLOPE, _LARGEST_SLOPES = 1e-5, 100


class _Relation(NamedTuple):
    """In a design, rows[column] = slopes @ rows[parts]."""

    column: int
    parts: Ints
    slopes: Floats


class _Evidence(NamedTuple):
    """A design in which relations show."""

    design: Design
    with_holes: Sample | None = None  # if the design has the means in those

    def is_enough(self, column: int) -> bool:
        """Return whether a column has enough observed cells to be recognised as a copy."""
        rows = self.with_holes
        if rows is None or not rows.is_holed[column]:
            return True
        return has_evidence(rows.values[rows.counted, rows.order[column]])


def informative_columns(problem: Problem, sample: Sample | None = None) -> Ints:
    """Return the places of the columns that are neither constant nor determined by earlier ones."""
    return _find_relations(_evidence(problem, sample), problem)[0]


def split_redundant(problem: Problem, sample: Sample | None) -> tuple[Ints, list[Derived]]:
    """Return the informative columns, and the relations that can be trusted on new rows."""
    # Small calls alternate between NumPy's BLAS and SciPy's, whose threads stall each other.
    with limit_blas(1):
        evidence, places = _evidence(problem, sample), problem.layout.columns
        informative, relations = _find_relations(evidence, problem)
    design = evidence.design
    n_rows = n_distinct = design.n_samples
    if sample is not None and relations:
        n_distinct = min(n_rows, sample.count_distinct())
    derived = []
    for column, parts, slopes in relations:
        scale = design.scale[column]
        # Counts can agree by chance, so one new row in n is taken to be off by a step.
        step = 0 if sample is None else sample.smallest_step(column)
        noise = max(step / np.sqrt(n_rows), _LEAST_NOISE * scale)
        # As many parts as there are different rows can add up to anything.
        is_firm = (
            n_distinct >= 2 * len(parts) and n_rows > 3 and np.abs(slopes).sum() <= _LARGEST_SLOPES
        )
        if is_firm and noise <= _MOST_NOISE * scale and _is_allowed(problem, column, parts):
            slopes = slopes * scale / design.scale[parts]
            intercept = design.location[column] - slopes @ design.location[parts]
            derived.append(Derived(int(places[column]), places[parts], slopes, intercept, noise))
    return informative, sorted(derived, key=lambda column: column.place)


def _is_allowed(problem: Problem, column: int, parts: Ints) -> bool:
    """Return whether deriving the column links no pair that the bandwidth or the weights forbid."""
    layout = problem.layout
    if parts.min() < layout.since[column] or problem.weights is None:
        return bool(parts.min() >= layout.since[column])
    # It takes over the predictors of its parts in its own group, and Θ links all of those.
    in_group = layout.columns[np.append(parts[parts >= layout.until[column]], column)]
    forbidden = np.isinf(problem.weights[in_group])
    forbidden[range(len(in_group)), in_group] = False
    inherited = ~forbidden[:-1, : layout.starts[layout.groups[column]]].all(axis=0)
    used = np.append(layout.columns[parts], np.flatnonzero(inherited))
    return not (forbidden[:, in_group].any() or forbidden[-1, used].any())


def _evidence(problem: Problem, sample: Sample | None) -> _Evidence:
    """Return the design to look for relations in: the complete rows', if there are enough."""
    design = problem.design
    if sample is None or not sample.has_holes:
        return _Evidence(design)
    varying = design.scale > 0
    is_whole = [~np.isnan(values[:, varying]).any(axis=1) for values, _ in sample.chunks()]
    complete = sample.counted[np.concatenate(is_whole)]
    if len(complete) > varying.sum() + 1 > 1:
        return _Evidence(sample.take(complete).design(design.centred, banded=False))
    # Copies have the same holes by now, so they stay copies with their means in those.
    if problem.incomplete is not None:
        design = sample.design(design.centred, problem.layout.bandwidth is not None)
    return _Evidence(design, sample)


def _find_relations(evidence: _Evidence, problem: Problem) -> tuple[Ints, list[_Relation]]:
    """Return the informative columns, and the relations of the copies and totals."""
    design, kept = evidence.design, problem.design.scale > 0
    # A column may be constant in the design's rows alone, and means in the holes hide a total.
    varying, holed = kept & (design.scale > 0), evidence.with_holes
    may_be_added = varying if holed is None else varying & ~holed.is_holed
    copies = _copies(design.rows, np.flatnonzero(varying), problem.layout)
    relations = [copy for copy in copies if evidence.is_enough(copy.column)]
    kept[[copy.column for copy in relations]] = False
    for first, end in _windows(problem.layout, kept & may_be_added, design.rank):
        places = first + np.flatnonzero(kept[first:end] & may_be_added[first:end])
        if 2 < len(places) <= design.rank:
            relations += (found := list(_totals(design.rows, places)))
            kept[[total.column for total in found]] = False
    return np.flatnonzero(kept), relations


def _windows(layout: Layout, kept: Mask, rank: int) -> Iterator[tuple[int, int]]:
    """Yield runs of groups, each with some of its predictors, in which to look for totals."""
    if layout.bandwidth is None and kept.sum() <= rank:
        yield 0, len(kept)
        return
    bounds = split_groups(layout.bounds, max(rank, 1))
    for first, end in pairwise(bounds[gather_groups(bounds, min(rank // 2, _REACH))]):
        room = rank - (end - first)
        reach = min(room // 2, _REACH) if layout.bandwidth is None else room
        yield max(first - reach, layout.since[first]), end


def _copies(rows: Floats, places: Ints, layout: Layout) -> Iterator[_Relation]:
    """Yield the copies, up to sign and unit. They sort side by side on a random projection."""
    keys = np.abs(rows @ np.random.default_rng(0).standard_normal(rows.shape[1]))
    order = places[np.argsort(keys[places])]
    cuts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=np.inf) > 1e-9)
    for i in np.flatnonzero(np.diff(cuts) > 1):
        part, *later = np.sort(order[cuts[i] : cuts[i + 1]])
        for column in later:
            if abs(slope := rows[column] @ rows[part]) > 1 - EXACT**2:
                yield _Relation(column, np.array([part]), np.sign([slope]))
                # The nearest group that has one is the likeliest to be within a bandwidth.
                part = column if layout.until[column] > part else part


def _totals(rows: Floats, places: Ints) -> Iterator[_Relation]:
    """Yield the columns at these places that are linear combinations of earlier ones."""
    # The Gram matrix is far quicker than QR, and accurate enough to clear most windows.
    root, failed = lapack.dpotrf((window := rows[places]) @ window.T)
    if not failed and root.diagonal().min() > EXACT**0.5:
        return
    # A dependent row uses up a direction. A tiny one of its own keeps it from taking a real one.
    padded = np.vstack([window.T, EXACT**2 * np.eye(len(places))])
    square = np.triu(lapack.dgeqrt(min(32, len(places)), padded)[0][: len(places)])  # R of its QR
    free = np.abs(square.diagonal()) > EXACT
    if not free.all():
        slopes = solve_triangular(square[np.ix_(free, free)], square[np.ix_(free, ~free)])
        for column, slope in zip(places[~free], slopes.T, strict=True):
            used = (np.abs(slope) > _SMALLEST_SLOPE) & (places[free] < column)
            yield _Relation(column, places[free][used], slope[used])
