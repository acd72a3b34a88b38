"""The cells of a file: its first rows as text, and all of its body as numbers where they are."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime, time
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._common.memory import require_memory
from .numbers import parse_either

_HEAD_ROWS, _HEAD_CELLS = 16, 20_000  # it has at least both, which outlast any title


@dataclass(frozen=True)
class Source:
    """Both functions start at a line, and give a row for each, blank or not."""

    records: Callable[[int], Iterator[tuple[int, list[str]]]]  # slowly, each with its line
    # Quickly, given the width, the columns to leave as text, and any decimal mark.
    chunks: Callable[[int, int, set[int], str | None], Iterable[pd.DataFrame]]
    n_lines: int
    first_line: int
    separator: str | None = None  # None if the file is not text
    n_labels: int | None = None  # if it has names, and says how many columns label its rows
    orders: dict[str, list[str]] = field(default_factory=dict)  # of any ordered categories
    errors: dict[tuple[int, int], str] = field(default_factory=dict)  # by line and column; blank
    # Given the table's first line, and whether that has names, it refuses what cannot be placed.
    check: Callable[[int, bool], None] = lambda *_: None


class Head(NamedTuple):
    """Without blank rows. Short rows are padded."""

    text: np.ndarray
    lines: list[int]
    n_fields: list[int]  # of each row, before padding


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, float | bool | np.floating | np.bool_):
        return str(float(value)).removesuffix(".0")
    return "" if value is None else str(value)


def _as_texts(values: np.ndarray) -> np.ndarray:
    texts, is_given = np.full(len(values), "", dtype=object), ~pd.isna(values)
    cells = values[is_given].tolist()
    spell: Any = str.strip if set(map(type, cells)) == {str} else as_text  # the same, but faster
    texts[is_given] = np.array(list(map(spell, cells)), dtype=object)
    return texts


def read_head(source: Source) -> Head:
    rows, n_cells = {}, 0
    for line, row in source.records(source.first_line):
        if any(row):
            rows[line], n_cells = row, n_cells + len(row)
        if len(rows) >= _HEAD_ROWS and n_cells >= _HEAD_CELLS:
            break
    if not rows:
        raise ValueError("it is empty")
    width = max(n_fields := list(map(len, rows.values())))
    require_memory(24.0 * len(rows) * width, "The table", "Look for an overlong line.")
    text = np.array([row + [""] * (width - len(row)) for row in rows.values()], dtype=object)
    return Head(text, list(rows), n_fields)


class Body:
    """The rows from a line on, and the columns, that are not blank. Those in `named` never are."""

    def __init__(
        self,
        source: Source,
        line: int,
        named: Ints,
        width: int,
        textual: set[int],
        mark: str | None,
    ) -> None:
        require_memory(24.0 * source.n_lines * width, "The table", "Look for an overlong line.")
        self._source, self.line, end = source, line, 0
        self._values: Floats = np.empty((source.n_lines, width), order="F")
        self._texts: dict[int, np.ndarray] = {}  # of the cells that the parser left as they were
        self._durations: set[int] = set()  # columns with seconds as values, beside their text
        for chunk in source.chunks(line, width, textual, mark):
            rows, end = slice(end, end + len(chunk)), end + len(chunk)
            self._store(chunk, rows, textual)
        is_filled = ~np.isnan(self._values[:end])
        for j, texts in self._texts.items():
            is_filled[:, j] |= texts[:end] != ""
        self.rows: Ints = np.flatnonzero(is_filled.any(axis=1))
        self.n_read = end  # the rows, blank or not
        self.repeated_names: Ints = self.rows[:0]  # the rows that were left out as such
        self.columns: Ints = np.union1d(named, np.flatnonzero(is_filled.any(axis=0)))

    def _store(self, chunk: pd.DataFrame, rows: slice, textual: set[int]) -> None:
        """Keep a chunk's numbers, and the text of its other columns and of the `textual` ones."""
        self._values[rows, chunk.shape[1] :] = np.nan
        for j, (_, column) in enumerate(chunk.items()):  # one at a time, which spares two copies
            is_numeric = column.dtype.kind in "iuf"
            self._values[rows, j] = column.to_numpy(float) if is_numeric else np.nan
            if is_numeric and j not in textual:
                continue
            if pd.api.types.infer_dtype(column).startswith("timedelta"):
                self._values[rows, j] = pd.to_timedelta(column).dt.total_seconds()
                self._durations.add(j)
            if j not in self._texts:
                self._texts[j] = np.full(len(self._values), "", dtype=object)
            self._texts[j][rows] = _as_texts(column.to_numpy(object))

    def numbers(self, columns: list[int], rows: slice | Ints = slice(None)) -> Floats:
        """A view, if they are in one piece."""
        places = self.rows[rows], self.columns[columns]
        if all(len(own) and own[-1] - own[0] + 1 == len(own) for own in places):
            return self._values[tuple(slice(own[0], own[-1] + 1) for own in places)]
        return self._values[np.ix_(*places)]

    def column(self, column: int) -> Floats:
        """Roughly, whatever its decimal mark."""
        if not self.has_text(column):
            return self.numbers([column])[:, 0]
        codes, cells = pd.factorize(self.text(column))
        return parse_either(cells)[codes]

    def has_durations(self, column: int) -> bool:
        return self.columns[column] in self._durations

    def has_text(self, column: int) -> bool:
        return self.columns[column] in self._texts

    def text(
        self, column: int, rows: slice | Ints = slice(None), with_numbers: bool = True
    ) -> np.ndarray:
        values = self.numbers([column], rows)[:, 0]
        text = np.full(len(values), "", dtype=object)
        text = self._texts[self.columns[column]][self.rows[rows]] if self.has_text(column) else text
        if not with_numbers:
            return np.where(np.isnan(values), text, "")
        is_number = ~np.isnan(values)
        is_number[is_number] = text[is_number] == ""
        text[is_number] = _as_texts(values[is_number])
        return text

    def locate(self, row: int, column: int = 0) -> tuple[int, str]:
        """A cell's line and its text, for an error: it takes a slow pass."""
        line, cells = next(islice(self._source.records(self.line), self.rows[row], None))
        return line, "".join(cells[self.columns[column] :][:1])
