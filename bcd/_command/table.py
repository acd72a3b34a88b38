"""From a grid of text to a table of numbers. A guess is reported, and a doubt is an error."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints
from .cells import Cells, decode, split_cells
from .numbers import MARKS, is_integer, is_number, parse

_SUMMARY_LABEL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_LABEL_NAME = re.compile(r"(.*[ _.])?(id|index|row|no|nr|#)\.?|unnamed: 0", re.IGNORECASE)


@dataclass(frozen=True)
class ReadingOptions:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    index_col: str | None = None
    no_index: bool = False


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
        header, body, lines = _split_header(cells, options, notes)
        label = _find_label_column(header, body, options, n_columns, names)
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
    return ReadTable(frame, bool(header), label is not None, kept != data[: len(kept)], notes)


def _split_header(
    cells: Cells, options: ReadingOptions, notes: list[str]
) -> tuple[list[str] | None, np.ndarray, Ints]:
    """The column names if there are any, the rows of data, and their line numbers."""
    text, lines = cells.text, cells.lines
    counts = (text != "").sum(axis=1)
    usual = int(np.median(counts[len(counts) // 2 :]))
    first = 0
    while options.skip_rows is None and first < len(text) - 1 and _is_title(text[first:], usual):
        first += 1
    if first > 0:
        if usual == 2 and cells.separator == "," and options.sep is None and _is_data(text[first]):
            raise ValueError(
                "it may be one column with decimal commas or two under a title; set --sep"
            )
        notes.append(f"title: skipped all above line {lines[first]} (if wrong, set --skip-rows)")
    used = (text[first:] != "").any(axis=0)
    text, lines = text[first:, used], lines[first:]

    if not (_has_header(text, lines[0]) if options.header is None else options.header):
        notes.append("column names: none; if the first row has them, pass --header")
        return None, text, lines
    if len(text) == 1:
        raise ValueError("it has column names, but no rows")
    header = list(text[0])
    if header[0] and not header[-1] and (text[1:, -1] != "").all():
        header = ["", *header[:-1]]  # R writes no name above the row labels
    return header, text[1:], lines[1:]


def _is_title(rows: np.ndarray, usual: int) -> bool:
    """Whether the first row is a comment, or short and not a row of data with gaps."""
    row = rows[0]
    short = (row != "").sum() <= usual // 2 and not (usual == 2 and row[0] == "")
    above_text = not any(map(is_number, rows[1]))
    return row[0].startswith("# ") or (short and (above_text or not any(map(is_number, row))))


def _is_data(row: np.ndarray) -> bool:
    return all(map(is_number, row[row != ""]))


def _has_header(text: np.ndarray, line: int) -> bool:
    # The first cell may be a row label, so it tells only if it differs from those below it.
    corner, below = text[0, 0], text[1:20]
    if len(below) and not is_number(corner) and all(map(is_number, below[:, 0])):
        if corner == "" or text.shape[1] == 1 or not _is_data(text[0, 1:]):
            return True
    elif corner == "" or (text.shape[1] == 1 and not is_number(corner)):
        return True
    row = text[0, 1:][text[0, 1:] != ""]
    numbers = sum(map(is_number, row))
    if 2 * numbers <= len(row) and numbers < len(row):
        return True
    odd_corner = len(below) > 0 and is_number(corner) != is_number(below[0, 0])
    if numbers < len(row) or odd_corner or _looks_like_numbered_columns(row, below[:, 1:]):
        raise ValueError(f"line {line} could be names or data; pass --header or --no-header")
    return False


def _looks_like_numbered_columns(row: np.ndarray, below: np.ndarray) -> bool:
    """Years, hours or wavelengths: in order, or whole numbers above fractions."""
    if len(set(row)) < len(row) or len(row) == 0:
        return False
    whole = all(map(is_integer, row))
    if whole and below.size and np.mean([is_integer(cell) for cell in below.flat]) < 0.5:
        return True
    steps = np.diff(np.fmin(*(parse(row, mark) for mark in MARKS)))
    return len(row) >= (2 if whole else 5) and bool((steps > 0).all() or (steps < 0).all())


def _find_label_column(
    header: list[str] | None,
    body: np.ndarray,
    options: ReadingOptions,
    n_columns: int | None,
    names: Sequence[str] | None,
) -> int | None:
    width, wanted = body.shape[1], options.index_col
    if options.no_index:
        return None
    if wanted is not None:
        if header and wanted in header:
            return header.index(wanted)
        if wanted.isdecimal() and int(wanted) < width:
            return int(wanted)
        raise ValueError(f"--index-col {wanted} is not a column's name, or its position from 0")

    first = body[:, 0]
    if header and names is not None and header[0] in names:
        return None
    if width > 1 and ((header and not header[0]) or 2 * sum(map(is_number, first)) < len(first)):
        return 0
    distinct = all(map(is_integer, first)) and len(set(first)) == len(first)
    if width == 1 or not distinct:
        return None
    if n_columns is not None:
        return 0 if n_columns == width - 1 else None
    if header and (names is not None or _LABEL_NAME.fullmatch(header[0])):
        return 0
    rising = len(first) > 3 and (np.diff([int(cell) for cell in first]) > 0).all()
    return 0 if rising else None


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
