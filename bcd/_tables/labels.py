"""Which columns are row numbers or row labels."""

import re
from difflib import get_close_matches

import numpy as np

from .._common.errors import warn
from .numbers import is_integer, is_missing, is_number
from .options import Expected, ReadingOptions

_LABEL_NAME = re.compile(r"(.*[ _.])?(id|index|row|no|nr|#)\.?", re.IGNORECASE)
# What pandas and R call a nameless column when they read it back.
_NO_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+")
_R_NAME = re.compile(r"X(\.\d+)?")
_WORDS = re.compile(r"[^\W\d]|\d{1,4}[-/.]\d\d?[-/.]\d{2,4}")
_SPOILT_WORD = re.compile(r"(inf|infinity|true|false)$|(usd|eur|gbp|chf|ca\.?|about) ?\d", re.I)
_SPOILT_NUMBER = re.compile(r"[<>~$€£]? ?-?[0-9]+([.,][0-9]+)? ?[%$€£]?")


def find_column(header: list[str] | None, width: int, wanted: str, flag: str) -> int:
    if header and wanted in header:
        return header.index(wanted)
    if wanted.isdecimal() and int(wanted) < width:
        return int(wanted)
    raise ValueError(f"{flag} {wanted} is not a column's name, or its position from 0")


def is_text(column: np.ndarray) -> bool:
    """Numbers with gaps or signs of units are bad data, which must be reported and not dropped."""
    words = (not (is_missing(x) or is_number(x) or _SPOILT_NUMBER.fullmatch(x)) for x in column)
    return 2 * sum(words) > len(column)


def is_words(column: np.ndarray) -> bool:
    """Names, remarks or dates, with nothing that might be a number in units."""
    filled = [cell for cell in column if not is_missing(cell)]
    return bool(filled) and all(
        _WORDS.match(cell) and not _SPOILT_WORD.match(cell) for cell in filled
    )


def _are_distinct_integers(column: np.ndarray) -> bool:
    return all(map(is_integer, column)) and len(set(column)) == len(column)


def count_unnamed(header: list[str] | None, body: np.ndarray) -> int:
    """The leading columns that a program added on saving: its row numbers or row names."""
    count = 0
    while header and count < body.shape[1] - 1:
        name, column = header[count], body[:, count]
        is_copy = count > 0 and _R_NAME.fullmatch(name) and np.array_equal(column, body[:, 0])
        is_stray = count > 0 and not name and not _are_distinct_integers(column)
        if not (is_copy or _NO_NAME.fullmatch(name)) or is_stray:
            break
        count += 1
    return count


def find_label_column(
    header: list[str] | None, body: np.ndarray, options: ReadingOptions, expected: Expected
) -> int | None:
    """The columns before it are row numbers."""
    width = body.shape[1]
    if width == 1 or options.no_index:
        return None
    if unnamed := count_unnamed(header, body):
        assert header is not None
        following = body[:, unnamed]
        is_label = is_text(following) or (
            _are_distinct_integers(following) and expected.n_columns == width - unnamed - 1
        )
        return unnamed if is_label and unnamed < width - 1 else unnamed - 1
    first, name = body[:, 0], header[0] if header else None
    if name and name.casefold() in map(str.casefold, expected.names or ()):
        return None
    if is_text(first):
        return 0
    return (
        0 if _are_distinct_integers(first) and _are_labels(first, header, width, expected) else None
    )


def _are_labels(
    integers: np.ndarray, header: list[str] | None, width: int, expected: Expected
) -> bool:
    values = integers.astype(float)
    rising = len(values) > 3 and bool((np.diff(values) > 0).all())
    named = bool(header and _LABEL_NAME.fullmatch(header[0]))
    if expected.n_columns is not None and expected.n_columns >= width - 1:
        are_labels = expected.n_columns == width - 1
    elif named or not expected.is_for_model:
        are_labels = named or rising
    else:
        return _label_new_rows(values, rising, header, expected)
    numbering = len(values) >= 20 and np.ptp(values) < 2 * len(values)
    if not (are_labels or expected.is_for_model) and (rising or named or numbering):
        warn(
            f"{repr(header[0]) if header else 'The first column'} looks like row labels, but is "
            "fitted as data, which would shift every group. Pass --index-col 0 or --no-index."
        )
    return are_labels


def _label_new_rows(
    values: np.ndarray, rising: bool, header: list[str] | None, expected: Expected
) -> bool:
    if header and expected.names:
        absent = [name for name in expected.names if name not in header]
        misspelt = get_close_matches(header[0], absent, 1, 0.8)
        return not misspelt and (expected.names[0] in header or _stand_apart(values, expected))
    if rising and not _stand_apart(values, expected):
        raise ValueError(
            "the first column could be labels or data; pass --index-col 0 or --no-index"
        )
    return rising


def _stand_apart(values: np.ndarray, expected: Expected) -> bool:
    """Whether they count the rows, or cannot be the model's first column."""
    low, high = expected.first_range or (0, 0)
    counting = len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return counting or not low <= np.median(values) <= high
