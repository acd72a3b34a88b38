"""Gross rows: those so far out that they must neither be fitted nor calibrate the others' p-values.

Many bad rows hide each other, even from a fit that leaves each out. See docs/method.md.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from .._common.arrays import Floats, Ints, Mask
from .._common.spreads import quantiles, robust_deviations
from .validation import MOST_DISTANCES, DistanceLaw

_GROSS_P = 0.001
_CORE = 0.75  # the share of the rows that are taken as sound at first
_ADMISSIONS = 2
_FEWEST_ROWS = 20  # with fewer, a sound row would often look gross
_HELD_OUT_EVERY = 3  # sound rows, to measure the others against

Measure = Callable[[Mask], tuple[Floats, Ints]]


def find_sound_rows(values: Floats, measure: Measure) -> Mask:
    """Return which rows of a table are not gross.

    `measure` fits some rows, and gives the squared distance and the count of cells of all.
    """
    if np.sum(has_cells := ~np.isnan(values).all(axis=1)) < _FEWEST_ROWS:
        return np.ones(len(values), dtype=bool)
    errors = values - quantiles(values, 0.5)
    squares = (errors[has_cells] / robust_deviations(errors, _CORE)) ** 2
    is_sound = np.zeros(len(values), dtype=bool)
    is_sound[has_cells] = (sizes := np.nanmean(squares, axis=1)) <= np.quantile(sizes, _CORE)
    for admission in range(_ADMISSIONS):
        is_held_out = is_sound & (np.cumsum(is_sound) % _HELD_OUT_EVERY == admission)
        is_sound = is_near(*measure(is_sound & ~is_held_out), is_held_out) & has_cells
    return is_sound


def is_near(distances: Floats, counts: Ints, is_usual: Mask) -> Mask:
    """Return which rows are not gross beside the usual ones, by a quick rule.

    The cube root of a distance is about normal, as Wilson and Hilferty found.
    """
    roots = np.cbrt(distances / counts.clip(1))
    if not (is_usual := is_usual & (counts > 0)).any():
        return np.ones(len(roots), dtype=bool)
    median, upper = np.quantile(roots[is_usual], [0.5, 0.85])
    spreads = np.maximum((upper - median) / ndtri(0.85), median * np.sqrt(2 / 9 / counts.clip(1)))
    return np.asarray(roots <= median - ndtri(_GROSS_P) * spreads)


def calibrate(distances: Floats, counts: Ints, is_sound: Mask) -> DistanceLaw | None:
    """Return the law of the held-out distances that are not gross; None if no row has a cell.

    The quick rule takes a heavy tail for gross rows, so the law admits those that it can explain.
    """
    is_sound, law = is_near(distances, counts, is_sound) & (counts > 0), None
    for _ in range(1 + _ADMISSIONS if is_sound.any() else 0):
        rows = np.flatnonzero(is_sound)[np.argsort((distances / counts.clip(1))[is_sound])]
        # Each of these stands for the rows around it, in the order of their distances.
        listed = rows[(step := -(-len(rows) // MOST_DISTANCES)) // 2 :: step]
        law = DistanceLaw(distances[listed], 1.0 * counts[listed], np.full(len(listed), 1.0 * step))
        others = np.flatnonzero(~is_sound & (counts > 0))
        if not len(others := others[law.p_values(distances[others], counts[others]) > _GROSS_P]):
            break
        is_sound[others] = True
    return law
