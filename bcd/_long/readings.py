"""The ways in which times can be read as places on a line."""

import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil.parser import parse, parserinfo

from .._common.arrays import Floats

_NUMBERED = re.compile(r"(\D*?)([-+]?)((?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?)(\D*)")
_INFLECTION = re.compile(r"^(st|nd|rd|th)\b|(?<=\w{3})s\b")
_COUNTDOWN = re.compile(r"\b(before|ago|prior|minus|lag)")
_THOUSANDS = re.compile(r"\d+|[1-9]\d{0,2}[.,]\d{3}")
_LIKE_A_NUMBER = re.compile(r"\d\d?\.(19|20)\d\d|(19|20)\d\d\.(0?[1-9]|1[0-2])|\d+ ?[ap]\.?m\.?")
_DAY_OR_MONTH = re.compile(r"(?<![\d:/-])(\d\d?)[-/]\d\d?(?!\d)")
_MONTH_AND_TWO_DIGITS = re.compile(r"([a-z]{3,}|\d\d?)[-/' ]+(\d\d)")
# A date takes what it lacks from the first, a Monday in a leap year. The second shows what that is.
_DEFAULT, _OTHER_DEFAULT = datetime(2024, 1, 1), datetime(2028, 3, 3)
DAY = 86_400


class Reading(NamedTuple):
    positions: Floats
    period: float = 0  # after which they start again, as months and clock times do
    is_sure: bool = True  # otherwise it may as well run backwards
    guesses_day: bool = False  # which of a date's numbers is the day
    is_date: bool = False  # the positions are then seconds since 1970
    is_spaced: bool = True  # otherwise they show the order, but not the distances


class _Centuries(parserinfo):
    """Puts a year of two digits in the hundred from `first` on. dateutil's depend on today."""

    def __init__(self, first: int) -> None:
        super().__init__()
        self._first = first

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        is_short = year < 100 and not century_specified
        return self._first + (year - self._first) % 100 if is_short else year


def read_times(times: pd.Index) -> list[Reading]:
    """Each one that is plausible, the likeliest first. Labels have none."""
    if times.dtype.kind in "iufm":
        return [Reading(np.asarray(times.total_seconds() if times.dtype.kind == "m" else times))]
    texts = [str(own).strip().lower().replace("\u2212", "-") for own in times]
    if all(map(_LIKE_A_NUMBER.fullmatch, texts)):
        return _as_dates(texts)
    if numbers := _as_numbers(texts):
        return numbers
    has_signs = any(text.startswith("-") for text in texts)  # which dateutil would skip
    dates = [] if has_signs else _as_dates(texts)
    return dates + _as_parts_of_years(texts) or _as_counts(texts)


def split_numbers(text: str) -> tuple[str, list[int]]:
    """The text with a mark for each run of digits, and those."""
    return re.sub(r"\d+", "#", text), [int(own) for own in re.findall(r"\d+", text)]


def _as_numbers(texts: Sequence[str]) -> list[Reading]:
    """Text that differs only in one signed number."""
    parts = [match.groups() for match in map(_NUMBERED.fullmatch, texts) if match]
    words = {(before.strip(), _INFLECTION.sub("", after).strip()) for before, _, _, after in parts}
    if len(parts) < len(texts) or len(words) > 1:
        return []
    _, signs, digits, _ = zip(*parts, strict=True)
    directions = np.where(np.array(signs) == "-", -1.0, 1.0)
    has_hyphen = parts[0][0][-1:].isalpha() and set(signs) == {"-"}  # visit-1, or day-1?
    counts_down = bool(_COUNTDOWN.search(" ".join(words.pop())))
    directions *= -1 if has_hyphen != counts_down else 1
    spellings = [[own.replace(",", ".") for own in digits]]
    if all(map(_THOUSANDS.fullmatch, digits)):
        spellings.append([re.sub("[.,]", "", own) for own in digits])
    is_sure = not (has_hyphen or counts_down)
    return [Reading(directions * np.array(own, dtype=float), is_sure=is_sure) for own in spellings]


def _as_dates(texts: Sequence[str]) -> list[Reading]:
    texts = [re.sub(r"(?<!:\d\d)\.(?=\d)", "/", own) for own in texts]
    guesses_day = any(map(_DAY_OR_MONTH.search, texts))
    found = {
        first: _parse(texts, first) for first in ("month", "day", "year")[: 1 + 2 * guesses_day]
    }
    readings = [own._replace(guesses_day=guesses_day) for own in found.values() if own]
    # A year of two digits seldom comes first, so that counts only if it brings the dates closer.
    if found.get("year") and np.argmin([np.ptp(own.positions) for own in readings]) + 1 < len(
        readings
    ):
        readings.pop()
    if all(map(_MONTH_AND_TWO_DIGITS.fullmatch, texts)):
        in_years = _parse([_MONTH_AND_TWO_DIGITS.sub(r"\1/1/\2", own) for own in texts], "month")
        readings += [in_years] if in_years else []
    return readings


def _parse(texts: Sequence[str], first: str) -> Reading | None:
    """Return the dates, with any years of two digits in the century that keeps them together."""
    reading = _parse_in(texts, first, _Centuries(1950))
    if reading and np.ptp(reading.positions) > 50 * 366 * DAY:
        earlier = _parse_in(texts, first, _Centuries(1901))
        if earlier and np.ptp(earlier.positions) < np.ptp(reading.positions):
            return earlier
    return reading


def _parse_in(texts: Sequence[str], first: str, centuries: _Centuries) -> Reading | None:
    """Left alone, dateutil would swap the day and the month of only those dates that need it."""

    def read(text: str, default: datetime) -> datetime:
        lead = _DAY_OR_MONTH.search(text)
        kind = first if lead else ""
        date = parse(
            text.upper(),
            centuries,
            default=default,
            dayfirst=kind == "day",
            yearfirst=kind == "year",
        )
        if lead and getattr(date, first) % 100 != int(lead[1]):
            raise ValueError(text)
        return date

    try:
        with warnings.catch_warnings(action="ignore"):  # of unknown time zones
            dates = [read(own, _DEFAULT) for own in texts]
            one, other = dates[0], read(texts[0], _OTHER_DEFAULT)
        seconds = [own.replace(tzinfo=own.tzinfo or UTC).timestamp() for own in dates]
    except (ArithmeticError, ValueError):
        return None
    days = 366 if one.month == other.month else 7 if re.search("[a-z]{3}", texts[0]) else 1
    return Reading(np.array(seconds), (one.year != other.year) * days * DAY, is_date=True)


def _as_parts_of_years(texts: Sequence[str]) -> list[Reading]:
    """Halves or quarters before a year of two digits, like 1H20 and 3Q21."""
    if not all(re.fullmatch(r"([12]h|[1-4]q)\d\d", text) for text in texts):
        return []
    years = np.array([_Centuries(1950).convertyear(int(text[2:])) for text in texts])
    return [Reading(years + [(int(x[0]) - 1) / (2 if x[1] == "h" else 4) for x in texts])]


def _as_counts(texts: Sequence[str]) -> list[Reading]:
    """A year and its parts, like Q1 2020 and 2020-W5; or hours past 24, and minutes."""
    signs = np.array([-1 if text.startswith("-") else 1 for text in texts])
    shapes, numbers = zip(*(split_numbers(text.lstrip("+-")) for text in texts), strict=True)
    if len(set(shapes)) > 1 or not 0 < len(numbers[0]) < 5:
        return []
    columns = np.array(numbers, dtype=float)
    is_year = columns.min(axis=0) >= 1000
    if not (is_year.any() or ":" in shapes[0]):
        return []
    columns = columns[:, np.argsort(~is_year, kind="stable")]
    bases = np.maximum(columns.max(axis=0) + 1, 60 * (":" in shapes[0]))
    return [Reading(signs * (columns @ (np.prod(bases) / np.cumprod(bases))), is_spaced=False)]
