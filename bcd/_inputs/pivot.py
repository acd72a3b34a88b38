"""From a long table to a wide one."""

import re
from collections.abc import Hashable
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from .groups import list_some
from .tables import check_table


def pivot(
    table: Any, *, unit: Hashable, time: Hashable
) -> tuple[pd.DataFrame, dict[Hashable, list[str]]]:
    """Turn a table with a row for each unit and time into one with a row for each unit.

    Parameters
    ----------
    table : DataFrame
        Every column but `unit` and `time` is a measure.
    unit, time : column names
        Numbers, dates and ordered categories give the order of the times, as does text that
        differs only in one number, like "week 2" and "week 10". Other text keeps the rows' order.

    Returns
    -------
    X : DataFrame
        Its columns are named `measure_time`. A unit has NaN at a time for which it has no row.
    groups : dict
        The columns of each time, to pass to an estimator.

    Examples
    --------
    >>> long = pd.DataFrame({"lot": ["a", "a", "b"], "day": [1, 2, 1], "ph": [7.0, 6.5, 7.2]})
    >>> X, groups = bcd.pivot(long, unit="lot", time="day")
    >>> groups
    {1: ['ph_1'], 2: ['ph_2']}
    >>> X.loc["b"].tolist()
    [7.2, nan]
    """
    frame = _as_frame(table, unit, time)
    measures = frame.drop(columns=[unit, time])
    values = check_table(measures, "table", allow_nan=True).values
    rows, units = pd.factorize(frame[unit])
    times = _in_order(frame[time], rows)
    wide = np.full((len(units), len(times), values.shape[1]), np.nan)
    wide[rows, times.get_indexer(frame[time])] = values
    texts = times.astype(str)
    groups = {
        key: [f"{measure}_{text}" for measure in measures.columns]
        for key, text in zip(times.tolist(), texts, strict=True)
    }
    names = [name for own in groups.values() for name in own]
    return pd.DataFrame(wide.reshape(len(units), -1), pd.Index(units, name=unit), names), groups


def _as_frame(table: Any, unit: Hashable, time: Hashable) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        if hasattr(table, "to_pydict"):
            table = table.to_pydict()
        elif hasattr(table, "to_dict"):
            table = table.to_dict(as_series=False)
        table = pd.DataFrame(table)
    if levels := [name for name in table.index.names if name in {unit, time} - set(table.columns)]:
        table = table.reset_index(levels)
    for role, name in (("unit", unit), ("time", time)):
        if name not in table.columns:
            raise ValueError(f"{role}={name!r} is not among the columns {list_some(list(table))}.")
        if table[name].isna().any():
            raise ValueError(f"Column {name!r} has no value in row {table[name].isna().argmax()}.")
    if unit == time or table.shape[1] < 3:
        raise ValueError("A long table needs a unit, a time, and at least one other column.")
    if (repeated := table.duplicated([unit, time])).any():
        which, when = (table[name][repeated].tolist()[0] for name in (unit, time))
        raise ValueError(f"There is more than one row for {unit} {which!r} at {time} {when!r}.")
    return table


def _in_order(times: pd.Series, units: np.ndarray) -> pd.Index:
    distinct = pd.Index(times.drop_duplicates().sort_values().tolist())
    is_ordered = isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered
    if is_ordered or not all(isinstance(own, str) for own in distinct):
        return distinct
    if all(re.match(r"\d{4}-\d\d|\d\d:\d\d", own) for own in distinct):
        return distinct
    parts = [re.fullmatch(r"(\D*)(\d+(?:\.\d+)?)(\D*)", own) for own in distinct]
    if len({part and (part[1], part[3]) for part in parts}) == 1 and parts[0]:
        return distinct[np.argsort([float(part[2]) for part in parts if part], kind="stable")]
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(times, ()))
    earlier = times.astype(object).groupby(units).shift()
    for now, before in dict.fromkeys(zip(times[earlier.notna()], earlier.dropna(), strict=True)):
        order.add(now, before)
    try:
        return pd.Index(list(order.static_order()))
    except CycleError:
        raise ValueError(
            f"The units disagree on the order of {times.name!r}. Give it as numbers, as dates like "
            "2024-01-31, or as an ordered Categorical."
        ) from None
