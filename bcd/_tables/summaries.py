"""Rows that are totals or other statistics of the rest."""

import re
import warnings
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from functools import partial
from typing import Any

import numpy as np

from .._common.arrays import Floats

_LAST_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_ANY_LABEL = re.compile(r"(grand |sub[- ]?)totals?\b.*", re.IGNORECASE)
_STATISTIC_LABEL = re.compile(r"count|mean|median|s\.?d\.?|std|min|max|\d\d%", re.IGNORECASE)
_STATISTICS: tuple[Callable[..., Any], ...] = (
    np.nansum,
    np.nanmean,
    np.nanmedian,
    np.nanstd,
    partial(np.nanstd, ddof=1),
    partial(np.nanvar, ddof=1),
)
_MOST_ROWS = 8  # in a block of statistics, at either end
_MATCHING, _CHANCE = 0.75, 1e-6


def find_summary_row(values: Floats, cells: np.ndarray, labels: np.ndarray | None) -> int | None:
    n = len(values)
    if labels is not None:
        for row, label in enumerate(labels):
            if _ANY_LABEL.fullmatch(label) or (row == n - 1 and _LAST_LABEL.fullmatch(label)):
                return row
        ending = range(max(n - _MOST_ROWS, 0), n)
        named = [row for row in ending if _STATISTIC_LABEL.fullmatch(labels[row])]
        only_there = sum(bool(_STATISTIC_LABEL.fullmatch(label)) for label in labels) < n / 2
        if len(named) > 1 and named == list(range(named[0], n)) and only_there:
            return named[0]
    columns = np.s_[:, :: 1 + values.shape[1] // (100 if n < 2000 else 10)]
    values, cells = values[columns], cells[columns]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        # A lone total or mean can be anywhere, and is the row nearest to what it would be.
        wholes = np.nansum(values, axis=0) / 2, np.nanmean(values, axis=0)
        spread = np.nanstd(values, axis=0)
        lone = {int(np.nansum(np.abs(values - own) / spread, axis=1).argmin()) for own in wholes}
        suspects = [(row, np.delete(values, row, axis=0), _STATISTICS[:2]) for row in lone]
        for height in range(min(_MOST_ROWS, n // 3), 0, -1):
            suspects += [(n - height, values[:-height], _STATISTICS)]
            suspects += [(height - 1, values[height:], _STATISTICS)]
        for row, others, statistics in suspects[: len(suspects) * (n > 4)]:
            rounding = np.array([_rounding(cell) for cell in cells[row]])
            if any(_matches(values[row], rounding, others, own) for own in statistics):
                return row
    return None


def _rounding(cell: str) -> float:
    try:
        return 10.0 ** int(Decimal(cell.replace(",", ".")).as_tuple().exponent) / 2
    except (InvalidOperation, OverflowError, ValueError):
        return 0.5


def _matches(
    row: Floats, rounding: Floats, others: Floats, statistic: Callable[..., Floats]
) -> bool:
    """In most columns, and more closely than an ordinary row would by chance."""
    expected, spread = statistic(others, axis=0), np.nanstd(others, axis=0)
    # The other rows may have been rounded after the statistic was taken.
    slack = rounding * (1 + np.sqrt(len(others)) if statistic is np.nansum else 1.2)
    slack += 1e-7 * np.abs(expected)
    counted = ~np.isnan(row) & (spread > 0)
    match = counted & (np.abs(row - expected) <= slack)
    if match.sum() < max(_MATCHING * counted.sum(), 2):
        return False
    # Where many rows share a value, as zeros do, one more that has it is no surprise.
    common = np.mean(np.abs(others - row) <= slack, axis=0)
    away = np.maximum(np.abs(row - np.nanmean(others, axis=0)), spread)
    chances = np.maximum(2 * slack / away, np.where(common * len(others) > 1, np.sqrt(common), 0))
    return bool(np.prod(np.minimum(chances[match], 1)) < _CHANCE)
