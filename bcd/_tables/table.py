"""From a grid of text to a table of numbers. A guess is reported, and a doubt is an error."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .cells import decode, split_cells
from .layout import ReadingOptions, find_label_column, split_header
from .numbers import MARKS, is_number, parse

_SUMMARY_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class ReadTable:
    """`notes` say how the file was read; the last is about the row labels."""

    frame: pd.DataFrame
    has_header: bool
    has_labels: bool
    has_gaps: bool  # a blank column was dropped from before the last column of data
    notes: list[str]


def read_table(
    path: Path,
    options: ReadingOptions,
    *,
    n_columns: int | None = None,
    names: Sequence[str] | None = None,
    drop_blank: bool = False,
) -> ReadTable:
    """`n_columns` and `names` say what data are expected, which helps to find the row labels."""
    try:
        notes: list[str] = []
        cells = split_cells(
            decode(path, options.encoding, notes), options.sep, options.skip_rows or 0
        )
        header, body, lines, has_gaps = split_header(cells, options, notes)
        label = find_label_column(header, body, options, n_columns, names)
        titles = [f"column {i}" for i in range(body.shape[1])] if header is None else header
        data = [i for i in range(body.shape[1]) if i != label]
        kept = [i for i in data if not (drop_blank and (body[:, i] == "").all())]
        _check_names([titles[i] for i in kept], cells.lines[-len(body) - 1 :][0])

        index = None
        if label is not None:
            index = pd.Index(body[:, label], name=titles[label] if header else "", dtype=object)
            if _SUMMARY_LABEL.fullmatch(index[-1]):
                raise ValueError(f"line {lines[-1]} ({index[-1]!r}) is a summary row; delete it")
        columns = [titles[i] for i in kept]
        values = _to_numbers(body[:, kept], columns, lines, options.decimal, cells.separator)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None
    if label is None:
        notes.append("row labels: none; if there are some, set --index-col")
    else:
        name = repr(titles[label]) if header and titles[label] else f"column {label}"
        notes.append(f"row labels: {name}; if it is data, pass --no-index")
    frame = pd.DataFrame(values, index=index, columns=columns)
    has_gaps |= kept != data[: len(kept)]
    return ReadTable(frame, bool(header), label is not None, has_gaps, notes)


def _check_names(names: list[str], line: int) -> None:
    if not names:
        raise ValueError("it has no columns of numbers; check --sep and --no-index")
    if "" in names:
        raise ValueError(
            f"a column has no name in line {line}; check for a stray cell, or set --skip-rows"
        )


def _to_numbers(
    cells: np.ndarray, names: list[str], lines: Ints, mark: str | None, separator: str
) -> Floats:
    # A comma-separated file with no comma in any cell uses decimal points.
    has_comma = any("," in cell for cell in cells.flat)
    marks = [mark] if mark else MARKS if has_comma or separator != "," else ["."]
    readings = [parse(cells, candidate) for candidate in marks]
    whole = [values for values in readings if np.isfinite(values).all()]
    if len(whole) == 1 or (whole and np.array_equal(whole[0], whole[1])):
        return whole[0]

    if whole:
        faults, problem = whole[0] != whole[1], "may have a decimal mark or a thousands mark"
        problem += "; set --decimal"
    else:
        faults = min((~np.isfinite(values) for values in readings), key=np.count_nonzero)
        problem = "is not a finite number"
    row, column = divmod(int(faults.argmax()), len(names))
    cell, place = cells[row, column], f"line {lines[row]}, {names[column]!r}"
    if cell == "":
        raise ValueError(f"{place}: the cell is empty; fill it in or delete the row")
    if not whole and faults[:, column].all():
        problem += "; if the column holds row labels, set --index-col, and otherwise check --sep"
    elif not whole and faults[0].all():
        problem += "; if the table starts lower, set --skip-rows"
    elif not whole and is_number(cell):
        problem += " with the decimal mark of the other cells (see --decimal)"
    raise ValueError(f"{place}: {cell[:40]!r} {problem}")
