"""Which columns of a table that looks long are its unit, its time and its measure."""

import re
from collections.abc import Mapping
from itertools import dropwhile, permutations, takewhile

import numpy as np
import pandas as pd

from .._common.arrays import Ints

_TIME_NAME = re.compile(
    r"\b(t|time(point|stamp)?|date(time)?|year|yr|quarter|month|week|wk|day|hour|minute|age|"
    r"visit|wave|period|occasion|session|cycle|stage|step)s?\b"
)
_UNIT_NAME = re.compile(r"\b(id|unit|subject|patient|person|participant|batch|lot|firm|site)\b")
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?:\d\d|(?i:day|week|month|visit)\W*\d")
LEADING = 3  # so many columns may be keys with no other sign of it than that they name each row
_FILLED, _FEWEST_ROWS, _TIMES_EACH = 0.5, 6, 4


class _Column:
    def __init__(self, place: int, name: str, values: np.ndarray) -> None:
        self.place, self.name, self.values = place, name, values
        self.codes: Ints = pd.factorize(values, use_na_sentinel=False)[0]
        self.count, self.is_text = int(self.codes.max()) + 1, values.dtype == object
        self.is_repeated = 1.5 * self.count <= len(values)
        self.is_in_runs = np.count_nonzero(np.diff(self.codes)) == self.count - 1
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[_\d]", " ", name).lower()
        self.is_like_time = bool(_TIME_NAME.search(words) or _DATE.match(str(values[0])))
        self.is_like_unit = bool(_UNIT_NAME.search(words))


def find_keys(table: Mapping[str, np.ndarray]) -> list[str]:
    """The unit, the time and any measure; or nothing. Only a column of text has objects."""
    columns = [_Column(i, *own) for i, own in enumerate(table.items())]
    if keys := _find_pair(columns):
        return keys
    for measure in reversed(columns):
        if measure.is_text and measure.is_repeated and not measure.is_like_time:
            rows, others = measure.codes == 0, (own for own in columns if own is not measure)
            keys = _find_pair([_Column(own.place, own.name, own.values[rows]) for own in others])
            keys = keys and [*keys, measure.name]
            if keys and not pd.DataFrame({own: table[own] for own in keys}).duplicated().any():
                return keys
    return []


def find_segmented_keys(table: Mapping[str, np.ndarray]) -> list[str]:
    """Return the leading unit, segments and time, such as person, day and prompt; or nothing."""
    columns = [_Column(i, *named) for i, named in enumerate(table.items())]
    columns = list(
        takewhile(lambda x: x.is_repeated, dropwhile(lambda x: not x.is_repeated, columns))
    )
    for count in range(3, min(len(columns), LEADING + 1, len(table) - 1) + 1):
        unit, *others = keys = columns[:count]
        if not pd.DataFrame({key.name: key.codes for key in keys}).duplicated().any():
            is_named = unit.is_like_unit and any(key.is_like_time for key in others)
            # Ratings too can name each row, if those are few, but they would not be in order.
            is_sorted = unit.is_in_runs and np.mean(np.diff(others[0].codes) == 0) > 0.5
            is_long = len(unit.codes) >= 4 * _FEWEST_ROWS
            return [key.name for key in keys] * bool(is_named or (is_sorted and is_long))
    return []


def names_measures(table: Mapping[str, np.ndarray], unit: str, time: str) -> bool:
    """Return whether a supposed unit is a few names, such as sensors, with many times each."""
    names, times = (_Column(0, name, table[name]) for name in (unit, time))
    return names.is_text and not names.is_like_unit and times.count >= _TIMES_EACH * names.count


def _find_pair(columns: list[_Column]) -> list[str]:
    def evidence(pair: tuple[_Column, _Column]) -> tuple[int, ...]:
        unit, time = pair
        by_name = time.is_like_time - unit.is_like_time, unit.is_like_unit - time.is_like_unit
        return *by_name, unit.is_text - time.is_text, unit.is_in_runs, unit.count

    pairs = [own for own in permutations(columns, 2) if len(columns) > 2 and _are_keys(*own)]
    return [own.name for own in max(pairs, key=evidence, default=())]


def _are_keys(unit: _Column, time: _Column) -> bool:
    n = len(unit.codes)
    if n < _FEWEST_ROWS or not unit.is_repeated or unit.count * time.count < n:
        return False
    if time.is_repeated and n >= _FILLED * unit.count * time.count:
        has_sign = unit.is_in_runs or time.is_in_runs or time.is_like_time
        is_likely = max(unit.place, time.place) < LEADING or (has_sign and n >= 2 * _FEWEST_ROWS)
        return is_likely and len(pd.unique(unit.codes * time.count + time.codes)) == n
    # Irregular times rise within each of many units, and start again in the next.
    if not (unit.is_in_runs and time.is_like_time and unit.count**2 >= n):
        return False
    rises, is_within = time.values[1:] > time.values[:-1], np.diff(unit.codes) == 0
    return bool(rises[is_within].all() and rises[~is_within].mean() < 0.5)
