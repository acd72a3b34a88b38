"""Rows that are no observations: headers, footnotes, and totals, limits or statistics."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from .._common.arrays import Floats
from .cells import Body
from .labels import is_text
from .numbers import is_number, is_word

_LAST_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_ANY_LABEL = re.compile(r"(grand |sub[- ]?)totals?\b", re.IGNORECASE)
_LIMIT = r"[lu][sc]l|((lower|upper|low|high|min|max)[ _.]*)?(spec|limit|tolerance)\w*( limit)?"
_STATISTIC = rf"{_LIMIT}|n|count|mean|median|s\.?d\.?|std|min|max|\d\d%|target|nominal|lower|upper"
_STATISTICS: tuple[Callable[..., Any], ...] = (
    np.nansum,
    np.nanmean,
    np.nanmedian,
    np.nanstd,
    partial(np.nanstd, ddof=1),
    partial(np.nanvar, ddof=1),
    lambda values, axis: np.isfinite(values).sum(axis),
)
_MOST_ROWS = 8  # in a block of statistics, at either end
_SOUGHT_ROWS, _SOUGHT_COLUMNS = 500, 20  # among which a second row of names is looked for
_MATCHING, _CHANCE = 0.75, 1e-6


def drop_footnotes(body: Body, notes: list[str]) -> None:
    others, before, last = list(range(1, len(body.columns))), len(body.rows), slice(-1, None)
    while len(body.rows) > 2 < len(body.columns) and is_text(body.text(0, last)):
        words = [own for i in others if body.has_text(i) and (own := body.text(i, last)[0])]
        is_prose = 2 * len(words) < len(others) and all(map(is_word, words))
        if not (is_prose and np.isnan(body.numbers(others, last)).all()):
            break
        body.rows = body.rows[:-1]
    if len(body.rows) < before:
        notes.append(f"footnotes: skipped {before - len(body.rows)} below the table")


def drop_repeated_names(body: Body, header: list[str], notes: list[str]) -> None:
    """Leave out the rows that repeat the names, as where files were joined."""
    worded = [i for i in range(len(body.columns)) if body.has_text(i)]
    if header and worded:
        rows = np.flatnonzero(body.text(worded[-1]) == header[worded[-1]])
        for i in range(len(header)) if len(rows) else ():
            rows = rows[body.text(i, rows) == header[i]]
        if 0 < len(rows) < len(body.rows):
            body.repeated_names, body.rows = body.rows[rows], np.delete(body.rows, rows)
            notes.append(f"repeated column names: left out {len(rows)} such lines")


def refuse_second_header(body: Body, markers: Sequence[str]) -> None:
    """Raise ValueError if a row has distinct words in the columns of numbers, as a header has."""
    worded = [i for i in range(len(body.columns)) if body.has_text(i)]
    if 2 * len(worded) <= len(body.columns):
        return
    cells = np.array([body.text(i, slice(_SOUGHT_ROWS)) for i in worded[:_SOUGHT_COLUMNS]])
    cells = cells[[2 * sum(map(is_number, column)) > len(column) for column in cells]]
    for row, names in reversed(list(enumerate(cells.T))):
        words = {x for x in names if is_word(x) and x not in markers and not x[0].isdigit()}
        if len(words) == len(names) > 2:
            line = body.locate(row)[0]
            raise ValueError(
                f"line {line} has words where the other rows have numbers; pass --skip-rows "
                f"{line - 1} if the table starts with it, and else delete it"
            )


def refuse_summary_row(body: Body, values: Floats, labels: np.ndarray | None) -> None:
    row = None if labels is None else _find_by_label(labels)
    if (row := _find_by_value(values) if row is None else row) is not None:
        place = f"line {body.locate(row)[0]}"
        place += f" ({labels[row]!r})" if labels is not None and labels[row] else ""
        raise ValueError(f"{place} is a summary row, and no observation; delete it")


def _find_by_value(values: Floats) -> int | None:
    n = len(values)
    values = np.asfortranarray(
        values[:, :: 1 + values.shape[1] // (100 if n < 2000 else 10 if n < 50_000 else 5)]
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        # A lone total or mean can be anywhere, and is the row nearest to what it would be.
        wholes = np.nansum(values, axis=0) / 2, np.nanmean(values, axis=0)
        spread = np.nanstd(values, axis=0)
        lone = {int(np.nansum(np.abs(values - own) / spread, axis=1).argmin()) for own in wholes}
        suspects = [(row, np.delete(values, row, axis=0), _STATISTICS[:2]) for row in lone]
        # In a tall table, the rows at its ends hardly change a statistic.
        usual = {
            own: own(values[_MOST_ROWS:-_MOST_ROWS], axis=0) for own in _STATISTICS if n > 2000
        }
        for height in range(min(_MOST_ROWS, n // 3), 0, -1):
            for row, others in ((n - height, values[:-height]), (height - 1, values[height:])):
                near = [
                    own
                    for own in usual
                    if np.isclose(values[row], usual[own], 0.1, spread / 10).mean() > 0.5
                ]
                suspects.append((row, others, tuple(near) if usual else _STATISTICS))
        for row, others, statistics in suspects[: len(suspects) * (n > 4)]:
            if any(_matches(values[row], others, own) for own in statistics):
                return row
    return None


def _find_by_label(labels: np.ndarray) -> int | None:
    """A total anywhere; or at either end a limit, or two statistics, if few other rows are such."""
    for row, label in enumerate(labels if "total" in "".join(labels).lower() else ()):
        if _ANY_LABEL.match(label):
            return row
    n, ends = len(labels), {*labels[:50], *labels[-50:]}
    named = {own for own in ends if re.fullmatch(f"({_STATISTIC}):?", own, re.IGNORECASE)}
    for rows in (range(n)[::-1], range(n)) if 2 * len(named) < len(ends) else ():
        block = list(takewhile(lambda row: labels[row] in named, rows))
        if len(block) > 1 or (block and re.fullmatch(_LIMIT, labels[block[0]], re.IGNORECASE)):
            return min(block)
    return n - 1 if _LAST_LABEL.fullmatch(labels[-1]) else None


def _matches(row: Floats, others: Floats, statistic: Callable[..., Floats]) -> bool:
    """In most columns, and more closely than an ordinary row would by chance."""
    rounding = 0.5 / 10.0 ** np.sum([np.round(row, own) != row for own in range(16)], axis=0)
    expected = statistic(others, axis=0)
    # The other rows may have been rounded after the statistic was taken.
    slack = rounding * (1 + np.sqrt(len(others)) if statistic is np.nansum else 1.2)
    slack += 1e-7 * np.abs(expected)
    if (match := np.abs(row - expected) <= slack).sum() < 2:
        return False
    counted = ~np.isnan(row) & ((spread := np.nanstd(others, axis=0)) > 0)
    if (match := match & counted).sum() < max(_MATCHING * counted.sum(), 2):
        return False
    # Where many rows share a value, as zeros do, one more that has it is no surprise.
    common = np.mean(np.abs(others - row) <= slack, axis=0)
    away = np.maximum(np.abs(row - np.nanmean(others, axis=0)), spread)
    chances = np.maximum(2 * slack / away, np.where(common * len(others) > 1, np.sqrt(common), 0))
    return bool(np.prod(np.minimum(chances[match], 1)) < _CHANCE)
