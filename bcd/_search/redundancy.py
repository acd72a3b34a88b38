"""Columns that a search must not score.

The likelihood of a copy or a total of other columns grows without bound as the penalties fall,
on held-out rows too, and would drag every other column to a dense fit.
"""

from itertools import pairwise

import numpy as np

from .._common.arrays import Floats, Ints, Mask
from .._solver.design import Design
from .._solver.problem import Problem

_EXACT = 1e-6  # of a column's standard deviation


def informative_columns(problem: Problem) -> Ints:
    """The places of the columns that are neither constant nor determined by earlier ones."""
    kept = _informative(problem.design, problem.layout.bounds)
    if problem.incomplete is not None:  # holes hide a relation, unless enough rows have none
        varying = np.flatnonzero(problem.design.scale > 0)
        rows = problem.incomplete.select(varying)
        complete = np.intersect1d(np.flatnonzero(~np.isnan(rows.ordered).any(axis=1)), rows.counted)
        if len(complete) > len(varying) + 1 > 1:
            design = rows.take(complete).design(problem.design.centred, banded=False)
            kept[varying] &= _informative(design, np.array([0, len(varying)])) | (design.scale == 0)
    return np.flatnonzero(kept)


def _informative(design: Design, bounds: Ints) -> Mask:
    kept = design.scale > 0
    kept[kept] = ~_repeats(design.rows[kept])
    # With more columns than rows all are dependent; there, look within each group.
    spans = [(0, len(kept))] if kept.sum() <= design.rank else pairwise(bounds)
    for first, end in spans:
        places = first + np.flatnonzero(kept[first:end])
        if 2 < len(places) <= design.rank:
            kept[places] = _independent(design.rows[places])
    return kept


def _repeats(rows: Floats) -> Mask:
    """Copies up to sign and unit. They have equal projections, so they sort side by side."""
    direction = np.random.default_rng(0).standard_normal(rows.shape[1])
    keys = np.abs(rows @ direction)
    order = np.argsort(keys)
    runs = np.split(order, np.flatnonzero(np.diff(keys[order]) > 1e-9) + 1)
    repeated = np.zeros(len(rows), dtype=bool)
    for run in (np.sort(run) for run in runs if len(run) > 1):
        repeated[run[1:]] = np.abs(rows[run[1:]] @ rows[run[0]]) > 1 - _EXACT**2
    return repeated


def _independent(rows: Floats) -> Mask:
    # A dependent row uses up a direction. A tiny one of its own keeps it from taking a real one.
    padded = np.vstack([rows.T, _EXACT**2 * np.eye(len(rows))])
    return np.abs(np.diagonal(np.linalg.qr(padded, mode="r"))) > _EXACT
