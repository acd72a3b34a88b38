"""Which of the first rows are a title or the column names."""

import re
from typing import NamedTuple

import numpy as np

from .cells import Head, Source
from .levels import count_unit_rows, is_mostly_words, join_levels
from .numbers import is_integer, is_number, is_word, parse_either
from .options import Expected, ReadingOptions

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # the command writes an apostrophe before them


class FileLayout(NamedTuple):
    names: dict[int, str]  # by the file's columns, if it has a header
    top: int  # the first row of the head that is no title
    first: int  # and the first of data


def find_layout(
    head: Head, source: Source, options: ReadingOptions, expected: Expected, notes: list[str]
) -> FileLayout:
    if len(head.text) == 1 and head.n_fields[0] > 1000 and not expected.is_for_model:
        raise ValueError("it has only one row; each observation needs a line of its own")
    has_names = source.n_labels is not None
    top, levels = 0 if has_names else _count_title_rows(head, source, options), None
    # The upper levels of a header may be as bare as a title.
    for start in range(top, max(top - 3, -1), -1) if options.header is not False else ():
        text = head.text[start:]
        if not has_names and (levels := join_levels(text[:, (text != "").any(0)], start < top)):
            top = start
            break
    text, lines, n_fields = head.text[top:], head.lines[top:], head.n_fields[top:]
    if top > 0:
        notes.append(f"title: skipped all above line {lines[0]} (if wrong, set --skip-rows)")
    text = text[:, used := np.flatnonzero((text != "").any(axis=0))]
    given = has_names or options.header

    if levels:
        names, height = levels
        notes.append(f"column names: joined from lines {lines[0]} to {lines[height - 1]}")
    elif not (_has_header(text[:20, :2000], lines[0], expected) if given is None else given):
        notes.append("column names: none; if the first row has them, pass --header")
        return FileLayout({}, top, top)
    else:
        names, height = list(text[0]), 1
        # NumPy and MATLAB write a comment's mark before the names. In "# of calls" it is a word.
        if not any(name.startswith("#") for name in names[1:]):
            names[0] = re.sub(r"^#\s+(?!of\b)", "", names[0])
    n_unit_rows = count_unit_rows(text[height - 1 :])
    notes += [f"units: left out line {line}" for line in lines[height:][:n_unit_rows]]
    if len(text) <= (height := height + n_unit_rows):
        raise ValueError("it has column names, but no rows")
    has_last = text[1:, -1] != ""  # between spaces, an empty last cell is not even a field
    is_filled = has_last.all() or (source.separator == " " and has_last.mean() > 0.5)
    if n_fields[0] == max(n_fields[1:4]) - 1 and not names[-1] and is_filled:
        names = ["", *names[:-1]]  # R writes no cell above the row labels
    by_column = {int(i): unguarded(own, expected) for i, own in zip(used, names, strict=True)}
    return FileLayout(by_column, top, top + height)


def unguarded(name: str, expected: Expected) -> str:
    is_guarded = name[:1] == "'" and name[1:].startswith(FORMULA_STARTS)
    return name[1:] if is_guarded and name not in expected.names else name


def _count_title_rows(head: Head, source: Source, options: ReadingOptions) -> int:
    text, counts = head.text, (head.text != "").sum(axis=1)
    usual, first = int(np.median(counts[len(counts) // 2 :])), 0
    while options.skip_rows is None and first < len(text) - 1 and _is_title(head, first, usual):
        first += 1
    two_by_commas = usual == 2 and source.separator == "," and options.sep is None
    if first > 0 and two_by_commas and not any(map(is_word, text[first])):
        raise ValueError("it may be one column with decimal commas or two under a title; set --sep")
    return first


def _is_title(head: Head, at: int, usual: int) -> bool:
    """Whether a row is short or a comment, and neither data with gaps nor the names."""
    (row, below), n_fields = head.text[at : at + 2], head.n_fields[at : at + 3]
    count = int(np.count_nonzero(row != ""))
    is_short = count <= usual // 2 and not (usual == 2 and row[0] == "")
    if any(map(is_number, below)):
        is_prose = row[0].startswith("#\xa0") and count != usual
        return is_prose or (is_short and not any(map(is_number, row)))
    # Above a full row of names, a logger's own line has another length, or its serial numbers.
    is_stray = abs(n_fields[0] - n_fields[-1]) > 1 or (
        is_mostly_words(row) and any(map(is_number, row))
    )
    is_names = len(set(filter(is_word, below))) >= usual > 2 and not count_unit_rows(
        head.text[at:][:3]
    )
    return is_short or row[0].startswith(("# ", "#\xa0")) or (is_stray and is_names)


def _has_header(text: np.ndarray, line: int, expected: Expected) -> bool:
    # The first cell may be a row label, so it tells only if it differs from those below it.
    corner, rest, below = text[0, 0], text[0, 1:], text[1:]
    is_odd_word = len(below) > 0 and not is_number(corner) and all(map(is_number, below[:, 0]))
    if (corner == "" or is_odd_word) and any(map(is_word, rest)):
        return True
    if corner == "" and _stands_above_labels(rest[:200], below[:, :201]):
        return True
    n_numbers, n_words = sum(map(is_number, rest)), sum(map(is_word, rest))
    if n_words >= max(n_numbers, 1) or not (len(rest) or is_number(corner)):
        return True
    is_odd = len(below) > 0 and (not corner or is_number(corner) != is_number(below[0, 0]))
    if not (n_words or is_odd or _looks_like_numbered_columns(rest[:200], below[:, 1:201])):
        return False
    if expected.is_for_model and set(rest) <= set(expected.names or map(str, range(len(rest) + 1))):
        return True
    raise ValueError(f"line {line} could be names or data; pass --header or --no-header")


def _stands_above_labels(row: np.ndarray, below: np.ndarray) -> bool:
    """Return whether numbers after an empty first cell are names, rather than a row with a gap."""
    if len(below) == 0:
        return True
    labels, steps = below[:, 0], np.diff(parse_either(below[:, 0]))
    is_numbered = _looks_like_numbered_columns(row, below[:, 1:])
    if is_mostly_words(labels) or (steps > 0).all() or (steps < 0).all():
        return is_numbered or all(map(is_integer, row))
    is_counting = row.tolist() in ([str(i + start) for i in range(len(row))] for start in (0, 1))
    return len(set(labels)) == len(labels) and (is_counting or (is_numbered and len(row) >= 5))


def _looks_like_numbered_columns(row: np.ndarray, below: np.ndarray) -> bool:
    """Years, codes or wavelengths: in order, whole above fractions, or far from the rest."""
    if len(set(row)) < len(row) or len(row) == 0:
        return False
    whole = all(map(is_integer, row))
    if whole and below.size and np.mean([is_integer(cell) for cell in below.flat]) < 0.5:
        return True
    values, rest = parse_either(row), parse_either(below)
    if len(rest) >= 5 and np.mean(abs(values - rest.mean(0)) > 2 * np.ptp(rest, axis=0)) > 0.5:
        return True
    steps = np.diff(values)
    return len(row) >= (2 if whole else 5) and bool((steps > 0).all() or (steps < 0).all())
