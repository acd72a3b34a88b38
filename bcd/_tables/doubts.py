"""Warnings of cells, columns and rows that are read, but may not be what they seem."""

import re
import shlex

import numpy as np
import pandas as pd

from .._common.errors import warn
from .._inputs.groups import list_some
from .cells import Body, Source

_DATE = re.compile(r"(.*[ _.])?(date|datetime|timestamp|epoch)", re.I)
_PARTS_OF_DATES = {"year", "month", "day", "hour"}  # one alone may well be a measure, or a key
_CLOCK = re.compile(r"(.*[ _.])?time([ _.(].*)?|t|ts|x_value|datum|zeit", re.I)
_LEADING_COLUMNS, _FEWEST_ROWS = 6, 8
_MOST_ODD_ROWS, _ODD_SHARE = 8, 0.2


def warn_of_times(frame: pd.DataFrame, has_labels: bool) -> None:
    """Warn of leading columns that say when a row was taken, as serial dates or years do."""

    def is_time(name: str, column: pd.Series) -> bool:
        is_sorted = column.is_monotonic_increasing or column.is_monotonic_decreasing
        runs_on = is_sorted and len(column) >= _FEWEST_ROWS
        if name.lower() in _PARTS_OF_DATES:
            return runs_on or n_parts > 1
        return bool(_DATE.fullmatch(name) or (runs_on and _CLOCK.fullmatch(name)))

    leading = frame.iloc[:, :_LEADING_COLUMNS]
    n_parts = len(_PARTS_OF_DATES.intersection(map(str.lower, leading)))
    if names := [name for name, column in leading.items() if is_time(name, column)]:
        flag = "--drop" if has_labels or len(names) > 1 else "--index-col"
        flags = " ".join(f"{flag} {shlex.quote(name)}" for name in names)
        warn(
            f"Fitted as data, though it seems to tell the time: {list_some(names)}. Later rows "
            f"would then be outliers. Pass {flags} if so."
        )


def warn_of_odd_labels(labels: np.ndarray) -> None:
    """Warn of a few rows that are labelled by a word, where all the others have a number."""
    text = "\n".join(["", *labels.tolist(), ""])  # one search is far quicker than one for each
    odd = re.findall(r"\n([^\d\n]+)(?=\n)", text)
    if 0 < len(odd) <= min(_MOST_ODD_ROWS, _ODD_SHARE * np.count_nonzero(labels != "")):
        warn(
            f"Fitted as observations, though labelled unlike the other rows: {list_some(odd)}. "
            "Delete those rows if they are limits, targets or statistics."
        )


def warn_of_errors(source: Source, body: Body, data: list[int]) -> None:
    """Warn if a workbook has errors among the table's cells of data."""
    columns, last = set(body.columns[data].tolist()), body.line + body.rows[-1]
    found = [(i, j) for i, j in source.errors if body.line <= i <= last and j in columns]
    if found:
        warn(
            f"The workbook has errors in {len(found):,} of the table's cells, such as "
            f"{source.errors[found[0]]} in row {found[0][0]}. They are read as missing."
        )
