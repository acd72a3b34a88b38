"""From a grid of text to a table of numbers. A guess is reported, and a doubt is an error."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._inputs.groups import list_some
from .labels import count_unnamed, find_column, find_label_column, is_text, is_words
from .layout import Layout, split_header
from .long import find_keys, widen
from .numbers import MARKS, is_missing, is_number, parse
from .options import Expected, ReadingOptions
from .sources import read_cells
from .summaries import find_summary_row


@dataclass(frozen=True)
class ReadTable:
    """`notes` say how the file was read; the last is about the row labels."""

    frame: pd.DataFrame
    has_header: bool
    has_labels: bool
    has_gaps: bool  # a blank column was dropped from before the last column of data
    notes: list[str]
    groups: dict[str, list[str]] | None  # the times of a long table


def read_table(path: Path, options: ReadingOptions, expected: Expected) -> ReadTable:
    try:
        return _read(path, options, expected)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}.") from None


def _read(path: Path, options: ReadingOptions, expected: Expected) -> ReadTable:
    notes: list[str] = []
    cells = read_cells(path, options, notes)
    n_numeric = sum(any(map(is_number, row[:5])) for row in cells.text[:3])
    is_one_row = n_numeric == 1 and len(cells.text) < 3 and cells.n_fields[0] > 1000
    if is_one_row and not expected.is_for_model:  # which would take long to parse
        raise ValueError("it has only one row; each observation needs a line of its own")
    layout = split_header(cells, options, notes)
    layout = layout if expected.is_for_model else _without_footnotes(layout, notes)
    header, body, lines, has_gaps = layout
    titles = [f"column {i}" for i in range(body.shape[1])] if header is None else header
    keys, data = _find_roles(layout, options, expected)
    if not (options.long or options.index_col or options.no_index or expected.is_for_model):
        _refuse_if_long(body[:, keys + data], [titles[i] for i in keys + data], expected.has_groups)
    keys, data = _leave_out_words(layout, keys, data, options, expected)
    columns, label = [titles[i] for i in data], keys[0] if keys else None
    _check_names(columns, cells.lines[cells.lines < lines[0]].max(initial=0))

    values = _to_numbers(body[:, data], columns, lines, options.decimal, cells.separator)
    labels = None if label is None else body[:, label]
    if (row := find_summary_row(values, body[:, data], labels)) is not None:
        shown = f" ({labels[row]!r})" if labels is not None and labels[row] else ""
        raise ValueError(f"line {lines[row]}{shown} is a summary row of the others; delete it")
    if not expected.missing_allowed and np.isnan(values).any():
        row, column = divmod(int(np.isnan(values).argmax()), len(columns))
        cell = body[row, data[column]]
        fault = f"{cell!r} is not a number" if cell else "the cell is empty"
        remedy = "to fit with missing cells, pass --missing em or --select predict"
        raise ValueError(f"line {lines[row]}, {columns[column]!r}: {fault}; {remedy}")

    frame, groups = pd.DataFrame(values, columns=columns), None
    if options.long:
        frame, groups = widen(frame, {titles[i]: body[:, i] for i in keys})
    elif label is not None:
        frame.index = pd.Index(labels, name=titles[label] if header else "", dtype=object)
    if label is None:
        notes.append("row labels: none; if there are some, set --index-col")
    else:
        name = repr(titles[label]) if header and titles[label] else f"column {label}"
        notes.append(f"row labels: {name}" + "; if it is data, pass --no-index" * (not groups))
    return ReadTable(frame, bool(header), label is not None, has_gaps, notes, groups)


def _find_roles(
    layout: Layout, options: ReadingOptions, expected: Expected
) -> tuple[list[int], list[int]]:
    """The columns that name the rows, and those of data. The rest are dropped."""
    header, body, *_ = layout
    width = body.shape[1]
    dropped = {find_column(header, width, name, "--drop") for name in options.drop or ()}
    left = [i for i in range(width) if i not in dropped]
    own_header, own_body = header and [header[i] for i in left], body[:, left]
    if not left:
        return [], []
    if options.long or options.index_col is not None:
        flag = "--long" if options.long else "--index-col"
        keys = [
            find_column(header, width, name, flag)
            for name in options.long or [options.index_col or ""]
        ]
        return keys, [i for i in left[count_unnamed(own_header, own_body) :] if i not in keys]
    label = find_label_column(own_header, own_body, options, expected)
    return ([], left) if label is None else ([left[label]], left[label + 1 :])


def _leave_out_words(
    layout: Layout, keys: list[int], data: list[int], options: ReadingOptions, expected: Expected
) -> tuple[list[int], list[int]]:
    """Named columns of words are no data. One may label the rows, if none does yet."""
    header, body, *_ = layout
    if header is None or options.no_index:
        return keys, data
    known = {"", *(expected.names or ())}
    words = [i for i in data if header[i] not in known and is_words(body[:, i])]
    if len(data) - len(words) < 2:
        return keys, data
    keys = keys or [i for i in words if len(set(body[:, i])) == len(body)][:1]
    if left_out := [header[i] for i in words if i not in keys]:
        warn(f"Left out as text: {list_some(left_out)}. Use --drop to say so yourself.")
    return keys, [i for i in data if i not in words]


def _without_footnotes(layout: Layout, notes: list[str]) -> Layout:
    body, end = layout.body, len(layout.body)
    while end > 2 < body.shape[1] and not body[end - 1, 1:].any() and is_text(body[end - 1, :1]):
        end -= 1
    if end < len(body):
        notes.append(f"footnotes: skipped all from line {layout.lines[end]}")
    return layout._replace(body=body[:end], lines=layout.lines[:end])


def _refuse_if_long(body: np.ndarray, titles: list[str], has_groups: bool) -> None:
    if keys := find_keys(body):
        unit, time = (titles[i] for i in keys)
        hint = f"seems to have a row for each {unit!r} and {time!r}; pass --long {unit},{time}"
        if not has_groups and any(is_text(body[:, i]) for i in keys):
            raise ValueError(f"it {hint}, or else --index-col {unit}")
        warn(f"The table {hint} if so.")


def _check_names(names: list[str], line: int) -> None:
    if not names:
        raise ValueError("it has no columns of numbers; check --sep and --no-index")
    if "" in names:
        raise ValueError(
            f"a column has no name in line {line}; check for a stray cell, or set --skip-rows"
        )


def _to_numbers(
    cells: np.ndarray, names: list[str], lines: Ints, mark: str | None, separator: str | None
) -> Floats:
    """A missing cell is NaN."""
    # A comma-separated file or a workbook with no comma in any cell uses decimal points.
    has_comma = any("," in cell for cell in cells.flat)
    marks = [mark] if mark else MARKS if has_comma or separator not in (",", None) else ["."]
    readings = [parse(cells, candidate) for candidate in marks]
    missing = np.isnan(readings[0])
    missing[missing] = [is_missing(cell) for cell in cells[missing]]
    whole = [values for values in readings if (np.isfinite(values) | missing).all()]
    if len(whole) == 1 or (whole and np.array_equal(whole[0], whole[1], equal_nan=True)):
        return whole[0]

    if whole:
        faults = (whole[0] != whole[1]) & ~missing
        problem = "may have a decimal mark or a thousands mark; set --decimal"
    else:
        faults = min((~np.isfinite(values) & ~missing for values in readings), key=np.count_nonzero)
        problem = "is not a finite number"
    row, column = divmod(int(faults.argmax()), len(names))
    cell, place = cells[row, column], f"line {lines[row]}, {names[column]!r}"
    if not whole and (faults | missing)[:, column].all():
        problem += "; if the column holds no data, use --drop or --index-col, and else check --sep"
    elif not whole and faults[0].all():
        problem += "; if the table starts lower, set --skip-rows"
    elif not whole and is_number(cell):
        problem += " with the decimal mark of the other cells (see --decimal)"
    raise ValueError(f"{place}: {cell[:40]!r} {problem}")
