"""Gross cells: those too far from what the rest of their row predicts. See docs/method.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.special import ndtri

from .._common.arrays import Floats, Ints, Mask
from .._common.spreads import quantiles, robust_deviations
from .conditional import Query, condition
from .gaussian import Gaussian

FAR = 5  # robust deviations; a cell so far from its first guess is kept out of the first fit
_GROSS_Z = 4  # at 4.5, half of the cells that are off by four deviations would stay
# Each fit is less spoilt than the last, and shows more cells. In a large table the fits are most of
# the time, and the later ones find little.
_ROUNDS, _LARGE_ROUNDS, _LARGE_CELLS = 4, 2, 200_000
_FEW_VALUES = 10  # in a column with fewer, any rare value has a large z
# A row's z-scores may be this many times too large by chance, and are scaled down by at most the
# second. Its median counts so many ordinary cells too, or one gross cell could set it.
_CHANCE_SPREAD, _WIDEST_SPREAD, _PRIOR_CELLS = 1.3, 5, 10
# A gross cell raises the z of another by about their partial correlation. So a step takes only the
# cells with this share of the row's largest z, and need not look along links that are far weaker.
_SHARE_OF_WORST, _WEAK_LINK = 0.25, 0.1
_MOST_STEPS = 30
_TOL = 0.05  # of a conditional mean, in standard deviations


class GrossCells(NamedTuple):
    """The cells that a robust fit has treated as missing, row by row."""

    rows: pd.Index  # their labels, or positions
    places: Ints
    observed: Floats
    expected: Floats


class Part(Protocol):
    """Some cells of a table or a series, laid out as the rows of one Gaussian."""

    @property
    def gaussian(self) -> Gaussian: ...

    def table(self, values: Floats) -> Floats:
        """Return those rows."""

    def put(self, table: Floats, values: Floats) -> None:
        """Write such rows into `values`."""


@dataclass(frozen=True)
class WholeTable:
    """The one part of a table whose rows are independent."""

    gaussian: Gaussian

    def table(self, values: Floats) -> Floats:
        return values

    def put(self, table: Floats, values: Floats) -> None:
        values[:] = table


Parts = Sequence[Part]  # that cover all the cells


def find_gross_cells(values: Floats, guesses: Floats, fit: Callable[[Floats], Parts]) -> Mask:
    """Return which cells are gross, from a guess at each that needs no model, such as the median.

    `fit` gives a rough model of the values with their holes filled, or no parts if it fails.
    """
    is_hole, errors = np.isnan(values), values - guesses
    is_gross = np.abs(errors) > FAR * robust_deviations(errors)
    is_judged = is_gross | ~_is_coarse(values)
    filled = np.where(is_gross | is_hole, guesses, values)
    for round_ in range(_LARGE_ROUNDS if values.size > _LARGE_CELLS else _ROUNDS):
        if not (parts := fit(filled)):
            break
        z = np.where(is_gross | is_hole, np.nan, _z_scores(parts, filled))
        of_columns = np.nan_to_num(robust_deviations(z), posinf=1).clip(1)
        if round_ == 0:  # a row that is far out as a whole shows that only with its far cells
            z = np.where(is_hole, np.nan, _z_scores(parts, np.where(is_hole, filled, values)))
        spreads = of_columns * _row_spreads(z / of_columns)[:, None]
        limits, mended = np.where(is_judged, _GROSS_Z * spreads, np.inf), values.copy()
        for part in parts:
            part.put(_mend(part.gaussian, part.table(values), part.table(limits)), mended)
        was_gross, is_gross = is_gross, (mended != values) & ~is_hole
        if np.array_equal(was_gross, is_gross) and (round_ or not is_hole.any()):
            break
        filled = np.where(np.isnan(mended), guesses, mended)
    return is_gross


def _is_coarse(values: Floats) -> Mask:
    """Return which columns have few values, or one value in most of their cells."""
    ordered, counts = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0)
    medians = ordered[(counts - 1) // 2, np.arange(len(counts))]
    has_few = 1 + np.sum(ordered[1:] > ordered[:-1], axis=0) < _FEW_VALUES
    return np.asarray(has_few | (2 * np.sum(values == medians, axis=0) > counts))


def _row_spreads(z: Floats) -> Floats:
    """Return the factor by which each row is more spread than the model allows, or 1.

    Without it, a rough day or a large district would lose many of its sound cells.
    """
    usual = ndtri(0.75)
    medians = quantiles(np.hstack([np.abs(z), np.full((len(z), _PRIOR_CELLS), usual)]).T, 0.5)
    return np.asarray(np.clip(medians / usual / _CHANCE_SPREAD, 1, _WIDEST_SPREAD))


def _z_scores(parts: Parts, values: Floats) -> Floats:
    """Return each cell's error given all others, in the standard deviations of that error."""
    z = np.empty(values.shape)
    for part in parts:
        centred = _complete(part.gaussian, part.gaussian.centre(part.table(values)))
        part.put(_z_of_complete(part.gaussian, centred), z)
    return z


def _z_of_complete(gaussian: Gaussian, centred: Floats) -> Floats:
    products = gaussian.precision_times(np.ascontiguousarray(centred.T)).T
    return np.asarray(products / np.sqrt(gaussian.precision_diagonal))


def _complete(gaussian: Gaussian, centred: Floats, guess: Floats | None = None) -> Floats:
    """Put the conditional means into the holes of a centred table, and return it."""
    centred[np.isnan(centred)] = condition(gaussian, centred, Query(guess=guess, tol=_TOL)).means
    return centred


def _mend(gaussian: Gaussian, table: Floats, limits: Floats) -> Floats:
    """Return a table with the conditional mean in each hole, and for each z beyond its limit."""
    centred, roots = gaussian.centre(table), np.sqrt(gaussian.precision_diagonal)
    is_hidden, links = np.isnan(centred), _strong_links(gaussian)
    filled, rows = _complete(gaussian, centred.copy()), np.arange(len(table))
    allowed = np.where(is_hidden, 1, limits)  # a hidden cell moves again, as its neighbours change
    for _ in range(_MOST_STEPS):
        z = _z_of_complete(gaussian, filled[rows])
        at, places = _worst_cells(np.abs(z, order="C"), allowed[rows], links)
        if not len(at):
            break
        filled[rows[at], places] -= z[at, places] / roots[places]
        is_hidden[rows[at], places], allowed[rows[at], places] = True, 1
        rows = np.unique(rows[at])
    filled = _complete(gaussian, np.where(is_hidden, np.nan, centred), filled[is_hidden])
    # The sound neighbour of two gross cells can look worst, until those are hidden too.
    is_sound = np.abs(filled - centred) * roots < limits
    return np.where(is_hidden & ~is_sound, filled + gaussian.mean, table)


def _strong_links(gaussian: Gaussian) -> csr_array:
    """Return the pattern of the larger terms in T' Θ T, which is far sparser than Ω."""

    def strong(left: Floats, matrix: csr_array, right: Floats) -> csr_array:
        sizes = csr_array(abs(diags_array(left) @ matrix @ diags_array(right)))
        return csr_array(sizes.multiply(sizes > _WEAK_LINK))

    roots = np.sqrt(gaussian.solvable_theta.diagonal())
    whitener = strong(roots, gaussian.whitener, gaussian.precision_diagonal**-0.5)
    theta = strong(1 / roots, gaussian.solvable_theta, 1 / roots)
    return csr_array(whitener.T @ theta @ whitener + eye_array(gaussian.p) > _WEAK_LINK)


def _worst_cells(sizes: Floats, limits: Floats, links: csr_array) -> tuple[Ints, Ints]:
    """Return the cells whose |z| is beyond its limit, unless a worse cell could be the cause.

    `sizes` has each |z|, and is overwritten.
    """
    sizes *= sizes > limits
    rows, places = np.nonzero(sizes > _SHARE_OF_WORST * sizes.max(axis=1, keepdims=True))
    linked = links[places]
    of_linked = sizes[rows.repeat(np.diff(linked.indptr)), linked.indices]
    is_worst = sizes[rows, places] >= np.maximum.reduceat(of_linked, linked.indptr[:-1])
    return rows[is_worst], places[is_worst]
