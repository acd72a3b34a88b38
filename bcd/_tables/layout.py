"""Which rows are a title or the column names."""

import re
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .cells import Cells
from .levels import count_second_header_rows, join_levels
from .numbers import MARKS, is_integer, is_missing, is_number, parse
from .options import ReadingOptions


class Layout(NamedTuple):
    header: list[str] | None
    body: np.ndarray
    lines: Ints
    has_gaps: bool  # a blank column was dropped from before the last one in use


def split_header(cells: Cells, options: ReadingOptions, notes: list[str]) -> Layout:
    first = 0 if cells.has_header else _count_title_rows(cells, options)
    # The upper of two header rows may be as bare as a title.
    starts = [first, first - 1][: 1 + (first > 0)] * (options.header is not False)
    levels = next(
        ((top, own) for top in starts if (own := _levels_at(cells, top, top < first))), None
    )
    first = levels[0] if levels else first
    if first > 0:
        line = cells.lines[first]
        notes.append(f"title: skipped all above line {line} (if wrong, set --skip-rows)")
    text, lines, n_fields = cells.text[first:], cells.lines[first:], cells.n_fields[first:]
    used = (text != "").any(axis=0)
    text, has_gaps = text[:, used], not used[: used.sum()].all()
    given = cells.has_header if options.header is None else options.header

    if levels:
        header, height = levels[1]
        notes.append(f"column names: joined from lines {lines[0]} and {lines[1]}")
    elif not (_has_header(text, lines[0]) if given is None else given):
        notes.append("column names: none; if the first row has them, pass --header")
        return Layout(None, text, lines, has_gaps)
    else:
        header, height = _without_comment_mark(list(text[0])), 1 + count_second_header_rows(text)
        if height > 1:
            notes.append(f"units: left out line {lines[1]}")
    if len(text) <= height:
        raise ValueError("it has column names, but no rows")
    if (
        cells.separator
        and n_fields[0] == n_fields[1] - 1
        and not header[-1]
        and (text[1:, -1] != "").all()
    ):
        header = ["", *header[:-1]]  # R writes no cell above the row labels
    return Layout(header, text[height:], lines[height:], has_gaps)


def _levels_at(cells: Cells, top: int, is_title: bool) -> tuple[list[str], int] | None:
    text = cells.text[top:]
    return None if cells.has_header else join_levels(text[:, (text != "").any(axis=0)], is_title)


def _without_comment_mark(header: list[str]) -> list[str]:
    """NumPy writes one before the names. In "# of calls" it is a word."""
    alone = not any(name.startswith("#") for name in header[1:])
    return [re.sub(r"^#\s+(?!of\b)", "", header[0]), *header[1:]] if alone else header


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
    is_comment = row[0].startswith(("# ", "#\xa0"))
    if any(map(is_number, rows[1])):
        is_prose = row[0].startswith("#\xa0") and (row != "").sum() != usual
        return is_prose or (bool(short) and not any(map(is_number, row)))
    return bool(short) or is_comment


def _is_data(row: np.ndarray) -> bool:
    return all(is_number(cell) or is_missing(cell) for cell in row)


def _has_header(text: np.ndarray, line: int) -> bool:
    # The first cell may be a row label, so it tells only if it differs from those below it.
    corner, below = text[0, 0], text[1:20]
    if len(below) and not is_number(corner) and all(map(is_number, below[:, 0])):
        if corner == "" or text.shape[1] == 1 or not _is_data(text[0, 1:]):
            return True
    elif corner == "" or (text.shape[1] == 1 and not is_number(corner)):
        return True
    row = [cell for cell in text[0, 1:] if not is_missing(cell)]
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
