"""Gross rows: those so far out that they must neither be fitted nor calibrate the others' p-values.

Many bad rows hide each other, even from a fit that leaves each out. See docs/method.md.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from .._common.arrays import Floats, Ints, Mask
from .._common.spreads import quantiles, robust_deviations
from .validation import DistanceLaw

_GROSS_P = 0.001
_CORE = 0.75  # the share of the rows that are taken as sound at first
_ADMISSIONS = 2
_FEWEST_ROWS = 20  # with fewer, a sound row would often look gross
_HELD_OUT_EVERY = 3  # sound rows, to measure the others against
_NEARLY_ALL = 0.97  # of the rows; once so many are admitted, another round would change little
# These keep a tall table's p-values from taking longer than its fits.
_MOST_BINS, _MOST_KNOTS, _ROWS_FOR_MEDIANS = 64, 256, 500

Measure = Callable[[Mask], tuple[Floats, Ints]]


def find_sound_rows(values: Floats, measure: Measure) -> Mask:
    """Return which rows of a table are not gross.

    `measure` fits some rows, and gives the squared distance and the count of cells of all.
    """
    n_cells = np.sum(~np.isnan(values), axis=1)
    if np.sum(has_cells := n_cells > 0) < _FEWEST_ROWS:
        return np.ones(len(values), dtype=bool)
    some = values[
        np.random.default_rng(0).permutation(np.flatnonzero(has_cells))[:_ROWS_FOR_MEDIANS]
    ]
    medians = quantiles(some, 0.5)
    errors = np.nan_to_num(
        (values - medians) / robust_deviations(some - medians, _CORE), copy=False
    )
    sizes = np.einsum("ij,ij->i", errors, errors) / n_cells.clip(1)
    is_sound = has_cells & (sizes <= np.quantile(sizes[has_cells], _CORE))
    for admission in range(_ADMISSIONS):
        is_held_out = is_sound & (np.cumsum(is_sound) % _HELD_OUT_EVERY == admission)
        is_sound = is_near(*measure(is_sound & ~is_held_out), is_held_out) & has_cells
        if is_sound[has_cells].mean() >= _NEARLY_ALL:
            break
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
        bounds = _spaced_ranks(len(rows), _MOST_BINS)
        middles = rows[(bounds[:-1] + bounds[1:]) // 2]
        law = DistanceLaw(*np.array([distances[middles], counts[middles], np.diff(bounds)]))
        others = np.flatnonzero(~is_sound & (counts > 0))
        others = others[quick_p_values(law, distances[others], counts[others]) > _GROSS_P]
        if len(others) <= _GROSS_P * len(rows):
            break
        is_sound[others] = True
    return law


def quick_p_values(law: DistanceLaw, distances: Floats, counts: Ints) -> Floats:
    """Return the law's p-values. Among many rows with one count, most are interpolated."""
    is_exact = np.ones(len(counts), dtype=bool)
    alike = np.flatnonzero(counts == np.bincount(counts, minlength=1).argmax())
    alike = alike[np.argsort(distances[alike])]
    is_exact[alike] = False
    is_exact[knots := alike[_spaced_ranks(len(alike) - 1, _MOST_KNOTS)]] = True
    p_values = np.empty(len(counts))
    p_values[is_exact] = law.p_values(distances[is_exact], counts[is_exact])
    if not is_exact.all():
        logs = np.log(p_values[knots].clip(np.finfo(float).tiny))
        p_values[~is_exact] = np.exp(np.interp(distances[~is_exact], distances[knots], logs))
    return p_values


def _spaced_ranks(last: int, most: int) -> Ints:
    """Return ranks from 0 to `last`, about `most` steps at most, which are closest at both ends."""
    if last <= most:
        return np.arange(last + 1)
    return np.unique(np.round(last * np.sin(np.linspace(0, np.pi / 2, most + 1)) ** 2).astype(int))
