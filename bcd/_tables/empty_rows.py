"""Rows without a number, which matter where a table has no labels and its rows go by position."""

import numpy as np
import pandas as pd

from .cells import Body, Source
from .numbers import is_missing


def with_missing_times(frame: pd.DataFrame, body: Body) -> pd.DataFrame:
    """Put back a series' empty lines as missing times, unless every other line is empty."""
    rows = body.rows - np.searchsorted(body.repeated_names, body.rows)
    times = (rows - rows[0]) // np.diff(rows).min(initial=len(rows))
    return frame.set_axis(times).reindex(range(times[-1] + 1))


def with_empty_rows(frame: pd.DataFrame, body: Body, source: Source, start: int) -> pd.DataFrame:
    """Put back the rows from the line `start` on that are like `,,`. An empty line is no row."""
    if body.n_read == len(body.rows) and start == body.line:
        return frame
    records = list(source.records(start))
    rows = body.rows + sum(line < body.line for line, _ in records)
    # Spreadsheets leave empty rows below a table, so those count only if they say NA.
    last = max(i for i, (_, cells) in enumerate(records) if any(cells))
    empty = [i for i, (_, cells) in enumerate(records[: last + 1]) if _is_empty_row(cells)]
    return frame.set_axis(rows).reindex(np.union1d(rows, empty)).reset_index(drop=True)


def _is_empty_row(cells: list[str]) -> bool:
    return (len(cells) > 1 or any(cells)) and all(map(is_missing, cells))
