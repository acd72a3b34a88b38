"""Warnings about a long table that can be pivoted, but not to what the user is likely to want."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._common.errors import warn
from .._inputs.groups import list_some
from .order import Spelling, factorize
from .readings import read_times
from .roles import Long

PAST_THE_END = (
    "To forecast past the last time that has values, fit with BlockCholeskyVAR (--series)."
)
_SCATTERED = (
    0.25  # the share of the wide table that is filled; regular visits with dropout have more
)
_COMMON = 0.2  # of the units, which must have a visit for it to be suggested


def describe_irregular(long: Long, spell: Spelling) -> tuple[str, bool]:
    """Nothing if the times are regular; and whether most of them are too rare to be fitted."""
    codes, distinct = factorize(long.times)
    visits = pd.DataFrame({"unit": long.rows, "time": codes}).drop_duplicates()
    counts, n_units = np.bincount(visits["unit"]), len(long.units)
    is_scattered = len(visits) < _SCATTERED * n_units * len(distinct)
    if not (is_scattered and 2 * counts.max() < len(distinct) and (found := read_times(distinct))):
        return "", False
    order = np.argsort(found[0].positions, kind="stable")
    visits = visits.assign(time=np.argsort(order)[visits["time"]]).sort_values("time")
    by_visit = visits["time"].groupby(visits.groupby("unit").cumcount())
    typical = by_visit.quantile(0.5, interpolation="lower")[by_visit.size() >= _COMMON * n_units]
    suggested = distinct[order[np.unique(typical).astype(int)]].tolist()
    message = (
        f"The times in {long.times.name!r} are irregular: there are {len(distinct):,}, and no unit "
        f"has over {counts.max():,}. Pass {spell('times', suggested)} to move each row to the "
        "nearest of the usual ones."
    )
    return message, bool(np.median(np.bincount(visits["time"])) <= 2)


def warn_if_constant(long: Long, spell: Spelling) -> None:
    """Of measures that never change within a unit, though some unit has them at several times."""
    by_unit = long.values.groupby(long.rows)
    highest = by_unit.max()
    n_times = long.times.groupby(long.rows).nunique()
    is_repeated = by_unit.count()[n_times > 1].max() > 1
    is_constant = (highest - by_unit.min()).max().eq(0) & is_repeated & (highest.nunique() > 1)
    if names := long.values.columns[is_constant].tolist():
        warn(
            f"The same at every time of a unit: {list_some(names)}. Pass "
            f"{spell('covariates', [*long.covariates, *names])} to keep them as a first group."
        )


def warn_if_last_is_blank(
    long: Long, wide: pd.DataFrame, groups: dict[Hashable, list[str]]
) -> None:
    """Warn of blank rows for a time that no unit has reached, which ask for a forecast."""
    time, columns = list(groups.items())[-1]
    if long.values.isna().all(axis=1).any() and wide[columns].isna().all(axis=None):
        warn(f"No unit has a value at {time}. {PAST_THE_END}")
