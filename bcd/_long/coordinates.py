"""A series' times as numbers or dates, between which steps can be counted."""

import numpy as np
import pandas as pd

from .._common.arrays import Ints
from .order import factorize, order_times, refuse_if_day_unknown
from .readings import DAY, read_times

_ISO_DATE, _OFFSET = r"\d{4}-\d\d(-\d\d([T ].*)?)?", r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d\d)$"


def as_coordinates(times: pd.Index, segments: Ints) -> pd.Index:
    """Return numbers, dates, Periods or Timedeltas. Any that stand for text are named "labels"."""
    if times.hasnans:
        raise ValueError(f"X has no time in row {times.isna().argmax()}.")
    if isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered:
        return pd.Index(times.codes.astype(int), name="labels")
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return times.rename(None)
    codes, distinct = factorize(pd.Series(times))
    if (found := _read(distinct)) is not None:
        return found[codes]
    order = order_times(
        pd.Series(times), segments, lambda *_: "an ordered Categorical, or numbers,"
    )
    return pd.Index(order.get_indexer(times), name="labels")


def can_be_times(labels: pd.Series) -> bool:
    """Return whether some row labels are numbers or dates."""
    return bool(labels.notna().all()) and _read(factorize(labels)[1]) is not None


def sort_key(column: pd.Series, units: Ints | None = None) -> pd.Index | Ints:
    """Return values that sort a column of keys as its numbers or dates do.

    Other text sorts by the alphabet; or, given the `units`, as it comes in each.
    """
    codes, distinct = factorize(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return np.asarray(column.cat.codes)
    found = _read_plainly(distinct) if units is None else _read(distinct)
    if found is not None and found.is_unique:
        return found[codes]
    if units is None:
        return np.argsort(np.argsort(distinct.astype(str), kind="stable"))[codes]
    return np.asarray(pd.factorize(units * len(distinct) + codes)[0])


def _read_plainly(distinct: pd.Index) -> pd.Index | None:
    """Return what is already numbers or dates, or is their standard text."""
    if distinct.inferred_type in ("date", "datetime"):
        has_zone = getattr(distinct[0], "tzinfo", None) is not None
        return pd.DatetimeIndex(pd.to_datetime(distinct, utc=has_zone))
    if distinct.inferred_type != "string":
        return distinct if distinct.dtype != object else None
    try:
        if distinct.str.fullmatch(_ISO_DATE).all():
            has_zone = distinct.str.contains(_OFFSET).any()
            return pd.to_datetime(distinct, format="ISO8601", utc=bool(has_zone))
        return pd.Index(pd.to_numeric(distinct.astype(object)))
    except ValueError:
        return None


def _read(distinct: pd.Index) -> pd.Index | None:
    """Return distinct times as numbers or dates, or None if they show no more than an order."""
    if (found := _read_plainly(distinct)) is not None:
        return found
    readings = [
        reading for reading in read_times(distinct) if reading.is_spaced and reading.is_sure
    ]
    if not readings:
        return None
    orders = [reading.positions.argsort() for reading in readings]
    refuse_if_day_unknown(readings, orders, pd.Series(distinct, name="the times"))
    # The first days of the months could also be the first days of each January.
    gaps = [np.diff(np.unique(reading.positions)) for reading in readings]
    best = readings[int(np.argmin([np.ptp(x) / x.mean() if len(x) else 0 for x in gaps]))]
    if best.period > DAY:  # months or weekdays without a year may start anywhere in their cycle
        return None
    if best.is_date and not best.period:
        return pd.DatetimeIndex(pd.to_datetime(best.positions, unit="s"))
    return pd.Index(best.positions, name="labels")
