"""Which cells are a title, column names or row labels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .cells import Cells
from .numbers import MARKS, is_integer, is_number, parse

_LABEL_NAME = re.compile(r"(.*[ _.])?(id|index|row|no|nr|#)\.?|unnamed: 0", re.IGNORECASE)
_SPOILT_NUMBER = re.compile(
    r"[<>~$€£]? ?-?[0-9]+([.,][0-9]+)? ?[%$€£]?|#?n/?a|nan|null|[-.?]", re.I
)


@dataclass(frozen=True)
class ReadingOptions:
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header: bool | None = None
    index_col: str | None = None
    no_index: bool = False


class Layout(NamedTuple):
    header: list[str] | None
    body: np.ndarray
    lines: Ints
    has_gaps: bool  # a blank column was dropped from before the last one in use


def split_header(cells: Cells, options: ReadingOptions, notes: list[str]) -> Layout:
    first = _count_title_rows(cells, options)
    if first > 0:
        line = cells.lines[first]
        notes.append(f"title: skipped all above line {line} (if wrong, set --skip-rows)")
    text, lines, n_fields = cells.text[first:], cells.lines[first:], cells.n_fields[first:]
    used = (text != "").any(axis=0)
    text, has_gaps = text[:, used], not used[: used.sum()].all()

    if not (_has_header(text, lines[0]) if options.header is None else options.header):
        notes.append("column names: none; if the first row has them, pass --header")
        return Layout(None, text, lines, has_gaps)
    if len(text) == 1:
        raise ValueError("it has column names, but no rows")
    header = list(text[0])
    if n_fields[0] == n_fields[1] - 1 and not header[-1] and (text[1:, -1] != "").all():
        header = ["", *header[:-1]]  # R writes no cell above the row labels
    return Layout(header, text[1:], lines[1:], has_gaps)


def _count_title_rows(cells: Cells, options: ReadingOptions) -> int:
    text, counts = cells.text, (cells.text != "").sum(axis=1)
    usual, first = int(np.median(counts[len(counts) // 2 :])), 0
    while options.skip_rows is None and first < len(text) - 1 and _is_title(text[first:], usual):
        first += 1
    two_by_commas = usual == 2 and cells.separator == "," and options.sep is None
    if first > 0 and two_by_commas and _is_data(text[first]):
        raise ValueError("it may be one column with decimal commas or two under a title; set --sep")
    return first


def _is_title(rows: np.ndarray, usual: int) -> bool:
    """Whether the first row is short or a comment, and neither data with gaps nor the names."""
    row = rows[0]
    short = (row != "").sum() <= usual // 2 and not (usual == 2 and row[0] == "")
    if any(map(is_number, rows[1])):
        return bool(short) and not any(map(is_number, row))
    return bool(short) or row[0].startswith("# ")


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
    if numbers < len(row) or odd_corner or _looks_like_numbered_columns(text[0, 1:], below[:, 1:]):
        raise ValueError(f"line {line} could be names or data; pass --header or --no-header")
    return False


def _rough_values(cells: np.ndarray) -> Floats:
    return np.fmin(*(parse(cells, mark) for mark in MARKS))


def _looks_like_numbered_columns(row: np.ndarray, below: np.ndarray) -> bool:
    """Years, codes or wavelengths: in order, whole above fractions, or far from the rest."""
    if len(set(row)) < len(row) or len(row) == 0:
        return False
    whole, values = all(map(is_integer, row)), _rough_values(row)
    if whole and below.size and np.mean([is_integer(cell) for cell in below.flat]) < 0.5:
        return True
    if len(below) >= 5:
        rest = _rough_values(below)
        if np.mean(np.abs(values - rest.mean(axis=0)) > 2 * np.ptp(rest, axis=0)) > 0.5:
            return True
    steps = np.diff(values)
    return len(row) >= (2 if whole else 5) and bool((steps > 0).all() or (steps < 0).all())


def find_label_column(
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
    if header and names is not None and header[0].casefold() in map(str.casefold, names):
        return None
    # Numbers with gaps or signs of units are bad data, which must be reported and not dropped.
    is_text = [
        not (cell == "" or is_number(cell) or _SPOILT_NUMBER.fullmatch(cell)) for cell in first
    ]
    if width > 1 and ((header and not header[0]) or np.mean(is_text) > 0.5):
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
