"""A cheap look for a cell that is too far out, even for the tails that its table has.

In a column whose errors are sorted by size, the *gap* below the k-th is k times the log of its
ratio to the next. In a Pareto tail all gaps are exponential with one mean, which is Hill's measure
of the tail's weight. A gross cell has a gap that no such tail explains.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from .._common.arrays import Floats
from .._common.spreads import robust_deviations

GROSS_DEVIATIONS = 15  # clean rows of real tables with heavy tails reach about ten
_GROSS_SHARE = 0.04  # of a column at most; more are a population of their own
_MOST_SUSPECTS, _FEWEST_CELLS = 8, 12  # columns to sort, and the cells that show one's tail
_LIGHTEST_TAIL = 0.2  # a Gaussian's; bounded or rounded columns can seem to have none
# The chance of a false alarm from one column's gap; and from those of several, which is far lower
# since real columns are not independent.
_FALSE_ALARM, _JOINT_ALARM = 2e-3, 1e-5


class _Tail(NamedTuple):
    row: int = 0  # of the largest error
    gap: float = 0  # the widest below an error that is far enough to be gross
    weight: float = 0  # the mean gap below those


def find_gross_cell(
    errors_of: Callable[[int], Floats], largest_z: Floats, n_rows: int
) -> tuple[int, int] | None:
    """Return the row and place of a gross cell, if there is one.

    `errors_of` gives a column's distances from its usual values. It is asked only for a few, which
    are chosen by the `largest_z` of each, in ordinary standard deviations.
    """
    # Gross cells inflate their column's deviation, which bounds their z.
    least_z = 0.85 / np.sqrt(GROSS_DEVIATIONS**-2 + max(_GROSS_SHARE, 1 / n_rows))
    suspects, p = np.flatnonzero(largest_z > least_z), len(largest_z)
    suspects = suspects[np.argsort(-largest_z[suspects], kind="stable")[:_MOST_SUSPECTS]]
    tails = {place: _split_tail(errors_of(place)) for place in suspects.tolist()}
    if not (tails := {place: tail for place, tail in tails.items() if tail.gap}):
        return None
    # One column of few rows says little of its tail, so some others speak too.
    others = [_split_tail(errors_of(place)) for place in range(0, p, -(-p // _MOST_SUSPECTS))]
    least = max(float(np.mean([tail.weight for tail in others])), _LIGHTEST_TAIL)
    surprises = {
        place: tail.gap / max(least, (least + tail.weight) / 2) for place, tail in tails.items()
    }
    by_row: dict[int, int] = {}  # the cells of one row may be far out together, so they count once
    for place in sorted(surprises, key=surprises.__getitem__, reverse=True):
        by_row.setdefault(tails[place].row, place)
    # The chance that one column has the widest gap, that two have the second widest, and so on.
    expected = p * np.exp([-surprises[place] for place in by_row.values()])
    chances = pdtrc(np.arange(len(by_row)), expected)
    is_gross = chances[0] < _FALSE_ALARM or chances.min() < _JOINT_ALARM
    return next(iter(by_row.items())) if is_gross else None


def _split_tail(errors: Floats) -> _Tail:
    sizes = np.abs(errors)
    if len(falling := np.sort(sizes[sizes > 0])[::-1]) < _FEWEST_CELLS:
        return _Tail()
    n_far = int(np.sum(falling > GROSS_DEVIATIONS * robust_deviations(falling[:, None])))
    n_far = min(n_far, max(int(_GROSS_SHARE * len(falling)), 1))
    logs = -np.diff(np.log(falling[: n_far + max(len(falling) // 10, 4) + 1]))
    gaps = np.arange(1, len(logs) + 1) * logs
    return _Tail(int(np.nanargmax(sizes)), gaps[:n_far].max(initial=0), gaps[n_far:].mean())
