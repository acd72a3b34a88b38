"""The step from one row to the next: how it is found, counted, and continued past the last row."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas import offsets

from .._common.arrays import Floats, Ints, Mask
from .._common.errors import warn

# Dates that all lie on one of these go on so. The first that fits is taken.
_MONTHLY = {
    "month end": offsets.MonthEnd,
    "month start": offsets.MonthBegin,
    "business month end": offsets.BMonthEnd,
    "business month start": offsets.BMonthBegin,
}
_OFFSETS = _MONTHLY | {
    "day": lambda n: pd.Timedelta(days=n),
    "business day": offsets.BDay,
    "month": lambda n: offsets.DateOffset(months=n),
}
KINDS = ("number", "second", *_OFFSETS)
_DAYS_ASTRAY = 4  # by which a weekend and a holiday can move a monthly date
_NEAR, _IRREGULAR_SHARE = 0.25, 0.05  # of a step; and of the rows that may be further from one


class Clock(NamedTuple):
    kind: str = "number"  # what the step counts; a number may also be a Period or a Timedelta
    step: float = 1
    restarts: bool = False  # whether the times start again in each segment

    @classmethod
    def of(cls, times: pd.Index, follows: Mask) -> "Clock":
        """Return the clock of sorted times. `follows` marks those in one segment with the last."""
        kind = _kind_of(times, follows) if isinstance(times, pd.DatetimeIndex) else "number"
        return cls(kind, _commonest(np.diff(cls(kind)._positions(times))[follows]))

    def suits(self, times: pd.Index) -> bool:
        return isinstance(times, pd.DatetimeIndex) == (self.kind != "number")

    def count_steps(self, times: pd.Index, follows: Mask) -> Ints:
        """Return the steps from each time to the next, which are at least 1. Warn if uneven."""
        ratios = np.where(follows, np.diff(self._positions(times)) / self.step, 1)
        steps = np.rint(ratios).clip(1, 2**40)
        if (count := np.sum(np.abs(ratios - steps) > _NEAR)) > _IRREGULAR_SHARE * follows.sum():
            warn(
                f"The times are uneven: {count:,} of the {len(times):,} are no whole number of "
                f"steps of {self.describe()} after the one before. Each is rounded to the nearest "
                "step, and to at least one. To choose otherwise, resample the table first."
            )
        return steps.astype(int)

    def _positions(self, times: pd.Index) -> Floats:
        """Return the times in what the step counts."""
        if isinstance(times, pd.PeriodIndex):
            return np.asarray(times.asi8, dtype=float)
        if self.kind == "second" or isinstance(times, pd.TimedeltaIndex):
            return np.asarray((times - times.min()).total_seconds())
        if self.kind == "number":
            return np.asarray(times - times.min(), dtype=float)
        if "month" in self.kind:
            return np.asarray(12 * times.year + times.month, dtype=float)
        days = np.asarray((times.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1))
        # A business day that no unit has is a holiday.
        return days if self.kind == "day" else np.unique(days, return_inverse=True)[1].astype(float)

    def after(self, times: pd.Index, counts: Ints) -> pd.Index:
        """Return each time, so many steps later."""
        lengths = counts * (int(self.step) if self.step % 1 == 0 else self.step)
        if self.kind == "second" or isinstance(times, pd.TimedeltaIndex):
            return (times + pd.to_timedelta(lengths, unit="s")).as_unit(times.unit)
        if self.kind == "number":
            return times + lengths
        later = pd.Series(times.tz_localize(None))  # days and months keep to the clock on the wall
        for length in np.unique(lengths[counts > 0]).tolist():
            later[lengths == length] += _OFFSETS[self.kind](length)
        summer = np.ones(len(times), dtype=bool)
        return pd.DatetimeIndex(later).tz_localize(times.tz, summer, "shift_forward")

    def describe(self) -> str:
        if self.kind == "second":
            return str(pd.Timedelta(seconds=self.step)).removeprefix("0 days ")
        return f"{self.step:g}" + f" {self.kind}{'s' * (self.step != 1)}" * (self.kind != "number")


def _kind_of(dates: pd.DatetimeIndex, follows: Mask) -> str:
    """Return the calendar's unit that the dates keep to, or else "second"."""
    wall = dates.tz_localize(None)
    if (wall - wall.normalize()).nunique() > 1:
        return "second"
    days, distinct = np.diff(Clock("day")._positions(dates))[follows], wall.unique()
    if len(days) and days.min() >= 28 - _DAYS_ASTRAY:
        for kind, offset in _MONTHLY.items():
            if all(map(offset().is_on_offset, distinct)):
                return kind
        to_end = distinct.days_in_month - distinct.day
        if to_end.max() <= _DAYS_ASTRAY:
            return "business month end"
        if np.ptp(distinct.day) <= _DAYS_ASTRAY:
            return "business month start" if distinct.day.min() == 1 else "month"
    has_weekend = (distinct.max() - distinct.min()).days >= 5
    is_on_weekdays = has_weekend and distinct.day_of_week.max() < 5 and _commonest(days) == 1
    return "business day" if is_on_weekdays else "day"


def _commonest(differences: Floats) -> float:
    """Return the commonest difference. Those within a few percent count as one."""
    if not len(differences := np.sort(differences[differences > 0])):
        return 1
    ends = np.searchsorted(differences, 1.1 * differences, side="right")
    first = int(np.argmax(ends - np.arange(len(ends))))
    return float(differences[(first + ends[first] - 1) // 2])
