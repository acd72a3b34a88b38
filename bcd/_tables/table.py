"""From a file to a table of numbers. A guess is reported, and a doubt is an error."""

import sys
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from .._inputs.groups import list_some
from .._long.keys import LEADING
from .cells import Body, Head, Source, read_head
from .doubts import warn_of_errors, warn_of_odd_labels, warn_of_times
from .empty_rows import with_empty_rows, with_missing_times
from .labels import has_no_name
from .layout import FileLayout, find_layout, unguarded
from .numbers import is_integer, is_number, is_word
from .options import Expected, ReadingOptions
from .roles import find_roles
from .sources import open_source
from .summaries import drop_footnotes, drop_repeated_names, refuse_second_header, refuse_summary_row
from .values import likely_mark, to_numbers


@dataclass(frozen=True)
class ReadTable:
    frame: pd.DataFrame  # a long table has its keys, and covariates of text, in the index
    has_header: bool
    has_labels: bool
    has_gaps: bool  # a blank column was dropped from before the last column of data
    header: list[str]  # of all the file's columns, if it has one
    notes: list[str]  # on how the file was read; the last is about the row labels
    options: ReadingOptions
    orders: dict[str, list[str]]


def read_table(path: Path, options: ReadingOptions, expected: Expected) -> ReadTable:
    notes: list[str] = []
    with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as file:
        try:
            source = open_source(file, options, notes)
            return _read(source, options, expected, notes)
        except ValueError as error:
            raise ValueError(f"Cannot read {path}: {error}.") from None


def _read(
    source: Source, options: ReadingOptions, expected: Expected, notes: list[str]
) -> ReadTable:
    head = read_head(source)
    head.text[np.isin(head.text, list(filter(is_word, options.na)))] = "NA"
    layout = find_layout(head, source, options, expected, notes)
    if expected.complete:
        options = expected.complete(options, list(layout.names.values()))
    source.check(head.lines[max(layout.first - 1, layout.top)], bool(layout.names))
    body, options = _read_body(source, head, layout, options)
    header = [layout.names.get(i, "") for i in body.columns] if layout.names else []
    drop_repeated_names(body, header, notes)
    refuse_second_header(body, options.na)
    if not expected.is_for_model:
        drop_footnotes(body, notes)
    labels, data = find_roles(header, body, source.n_labels or 0, options, expected, notes)
    titles = header or [f"column {i}" for i in range(len(body.columns))]
    if "" in (names := [titles[i] for i in data]):
        remedy = "check for a stray cell, or set --skip-rows"
        raise ValueError(f"a column has no name in line {head.lines[layout.top]}; {remedy}")

    warn_of_errors(source, body, data)
    if durations := [titles[i] for i in data if body.has_durations(i)]:
        notes.insert(-1, f"durations: in seconds, for {list_some(durations)}")
    may_have_holes = expected.missing_allowed or bool(options.long)
    values = to_numbers(body, data, names, options, source.separator, may_have_holes)
    frame, index = pd.DataFrame(values, columns=names, copy=False), []
    for i in labels:
        is_named = bool(header or options.long or options.segment)
        index.append(pd.Index(body.text(i), object, name=titles[i] * is_named))
        frame.index = pd.MultiIndex.from_arrays(index) if len(index) > 1 else index[0]
    if options.series and not (labels or options.transpose):
        frame = with_missing_times(frame, body)
    elif expected.keeps_empty_rows and not (labels or options.transpose):
        start = head.lines[layout.first - 1] + 1 if layout.names else body.line
        frame = with_empty_rows(frame, body, source, start)
    has_names, has_gaps = (bool(header), bool(labels)), body.columns[-1] >= len(body.columns)
    if options.transpose:
        names = [unguarded(str(own), expected) for own in frame.index.get_level_values(-1)]
        frame, has_names = frame.T.set_axis(names, axis=1), has_names[::-1]
    else:
        refuse_summary_row(body, values, index[0].to_numpy() if index else None)
    if not (expected.is_for_model or options.long or options.transpose or options.no_index):
        warn_of_times(frame, bool(labels))
        if len(labels) == 1 and not options.segment:
            warn_of_odd_labels(index[0].to_numpy())
    return ReadTable(frame, *has_names, has_gaps, header, notes, options, source.orders)


def _read_body(
    source: Source, head: Head, layout: FileLayout, options: ReadingOptions
) -> tuple[Body, ReadingOptions]:
    """The options come back with the decimal mark, if the head shows it."""
    rows, used = head.text[layout.first :], np.flatnonzero((head.text[layout.top :] != "").any(0))
    named = *filter(None, options.long), *options.segment, *options.drop, *options.index_col
    flagged = {own.lower() for own in named}

    def may_be_labels(place: int, column: int) -> bool:
        is_flagged = str(place) in flagged or layout.names.get(column, "").lower() in flagged
        is_whole = place < LEADING and is_integer(rows[0, column])
        is_first = place == 0 and has_no_name(layout.names.get(column, ""))
        is_first |= place == 0 and not all(map(_is_fraction, rows[:3, column]))
        return is_first or is_flagged or is_whole or is_word(rows[0, column])

    textual = {own for place, own in enumerate(used.tolist()) if may_be_labels(place, own)}
    sample = rows[:: 1 + len(rows) // 50, [own for own in used[:100] if own not in textual]]
    options = replace(options, decimal=options.decimal or likely_mark(sample, source.separator))
    line, width = head.lines[layout.first], head.text.shape[1]
    try:  # with a spare column, as pandas may drop a stray cell in silence
        return Body(source, line, used, width + 1, textual, options.decimal), options
    except pd.errors.ParserError:
        width = max(width, *(len(cells) for _, cells in source.records(line)))
        return Body(source, line, used, width + 1, textual, options.decimal), options


def _is_fraction(cell: str) -> bool:
    return is_number(cell) and not is_integer(cell)
