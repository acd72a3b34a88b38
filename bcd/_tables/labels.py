"""Which of the leading columns are row numbers or row labels."""

import re
from difflib import get_close_matches

import numpy as np

from .._common.errors import warn
from .cells import Body
from .numbers import is_integer, is_word
from .options import Expected

_LABEL_NAME = re.compile(r"(.*[ _.])?(id|index|row(names?)?|record|no|nr|#)\.?", re.IGNORECASE)
# What pandas and R call a nameless column when they read it back.
_NO_NAME, _R_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+"), re.compile(r"X(\.\d+)?")
_SPOILT_NUMBER = re.compile(r"[<>~$€£]? ?-?[0-9]+([.,][0-9]+)? ?[%$€£]?")


def has_no_name(name: str) -> bool:
    return bool(_NO_NAME.fullmatch(name))


def is_text(column: np.ndarray) -> bool:
    """Numbers with gaps or signs of units are bad data, which must be reported and not dropped."""
    sample = column[:: 1 + len(column) // 1000]
    return 2 * sum(is_word(x) and not _SPOILT_NUMBER.fullmatch(x) for x in sample) > len(sample)


def _are_distinct_integers(column: np.ndarray) -> bool:
    return (
        is_integer(column[0]) and len(set(column)) == len(column) and all(map(is_integer, column))
    )


def counts_rows(name: str, values: np.ndarray) -> bool:
    is_named = _LABEL_NAME.fullmatch(name) or (_R_NAME.fullmatch(name) and values[0] == 1)
    return bool(is_named and len(values) > 3 and (np.diff(values) == 1).all())


def count_unnamed(header: list[str], body: Body, left: list[int]) -> int:
    """Of the columns left, the first that a program added on saving: its row numbers or names."""
    for count, i in enumerate(left[:-1] if header else ()):
        is_copy = count and _R_NAME.fullmatch(header[i]) and all(body.text(i) == body.text(left[0]))
        is_stray = count and not header[i] and not _are_distinct_integers(body.text(i))
        if is_stray or not (is_copy or has_no_name(header[i])):
            return count
    return len(left[:-1]) if header else 0


def count_leading(header: list[str], body: Body, left: list[int], expected: Expected) -> int:
    """Those before the data. The last of them has the labels, and any others row numbers."""
    count, names = count_unnamed(header, body, left), header and [header[i] for i in left]
    if not body.has_text(left[count]) and np.any(body.column(left[count]) % 1 > 0):
        return count
    column, rest = body.text(left[count]), len(left) - count - 1
    if count:
        is_numbered = expected.n_columns == rest and _are_distinct_integers(column)
        return count + (rest > 0 and (is_text(column) or is_numbered))
    if names and names[0].casefold() in map(str.casefold, expected.names):
        return 0
    if not _are_distinct_integers(column):
        return is_text(column)

    values, named = column.astype(float), bool(names and _LABEL_NAME.fullmatch(names[0]))
    rising = len(values) > 3 and bool((np.diff(values) > 0).all())
    may_lack_columns = bool(names and expected.names) and expected.n_columns != rest
    if expected.n_columns is not None and expected.n_columns >= rest and not may_lack_columns:
        are_labels = expected.n_columns == rest
    elif named or not expected.is_for_model:
        are_labels = named or rising
    else:
        return _label_new_rows(values, rising, names, expected)
    numbering = len(values) >= 20 and np.ptp(values) < 2 * len(values)
    if not (are_labels or expected.is_for_model) and (rising or named or numbering):
        warn(
            f"{repr(names[0]) if names else 'The first column'} looks like row labels, but is "
            "fitted as data, which would shift every group. Pass --index-col 0 or --no-index."
        )
    return are_labels


def _label_new_rows(values: np.ndarray, rising: bool, names: list[str], expected: Expected) -> bool:
    low, high = expected.first_range or (0, 0)
    counting = len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    stand_apart = counting or not low <= np.median(values) <= high
    if names and expected.names:
        misspelt = get_close_matches(names[0], set(expected.names) - set(names), 1, 0.8)
        return not misspelt and (expected.names[0] in names or stand_apart)
    if rising and not stand_apart:
        raise ValueError("the first column may be labels or data; pass --index-col 0 or --no-index")
    return rising
