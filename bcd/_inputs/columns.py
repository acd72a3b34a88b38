"""Checks on arguments that give a number for each column: limits, and the noise of readings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .groups import Grouping, positions_by_name
from .tables import CheckedTable, check_table, match_rows


def check_limits(
    lower: Any, upper: Any, grouping: Grouping, names: Sequence[str] = ("lower", "upper")
) -> Floats:
    """Return the lower and the upper limits as two rows in group order, with ±inf for none."""
    if lower is None and upper is None:
        raise ValueError("probability needs some limits; pass lower, upper or both.")
    limits = np.array(
        [
            _by_column(np.nan if given is None else given, name, grouping, grouping.rank, np.nan)
            for name, given in zip(names, (lower, upper), strict=True)
        ]
    )
    limits = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
    if (is_empty := (limits[0] > limits[1]) | (limits == [[np.inf], [-np.inf]]).any(axis=0)).any():
        raise ValueError(f"The lower limit is above the upper in {grouping.describe(is_empty)}.")
    return limits


def check_noise(noise_std: Any, table: CheckedTable, places: Ints, grouping: Grouping) -> Floats:
    """Return the deviation of each cell's error, in group order. `places` are the table's."""
    shape = len(table.values), len(grouping.order)
    if hasattr(noise_std, "columns") or np.ndim(noise_std) == 2:
        noise = _noise_table(noise_std, table, places, grouping)
    else:
        noise = np.broadcast_to(_by_column(noise_std, "noise_std", grouping, places, 0), shape)
    is_read = np.zeros(shape, dtype=bool)
    is_read[:, places] = ~np.isnan(table.values)
    if (is_bad := np.any(is_read & ~((noise >= 0) & (noise < np.inf)), axis=0)).any():
        raise ValueError(
            "noise_std must be a finite number of at least 0 for every observed cell; it is not in "
            f"{grouping.describe(is_bad)}."
        )
    return np.where(is_read, noise, 0)


def _by_column(given: Any, name: str, grouping: Grouping, places: Ints, default: float) -> Floats:
    """Return a number for each place: from one for all, a mapping, or one for each of `places`."""
    values, n_columns = np.full(len(grouping.order), float(default)), len(places)
    if isinstance(given, Mapping | pd.Series):
        columns, given = list(given.keys()), [value for _, value in given.items()]
        places = grouping.locate(columns, name)
        if (is_repeat := pd.Index(places).duplicated()).any():
            raise ValueError(f"{name} has {grouping.describe(places[is_repeat])} more than once.")
    try:
        numbers = np.where(pd.isna(given), np.nan, given).astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers; got {given!r:.60}.") from None
    if numbers.shape not in ((), places.shape):
        raise ValueError(
            f"{name} must be a number, map columns to single numbers, or have one for each of the "
            f"{n_columns} columns; its shape is {numbers.shape}."
        )
    values[places] = numbers
    return values


def _noise_table(given: Any, table: CheckedTable, places: Ints, grouping: Grouping) -> Floats:
    """Return a table of noise, whose labels are matched to those of X where both have any."""
    noise = check_table(match_rows(given, table.index, "noise_std"), "noise_std", allow_nan=True)
    if noise.values.shape != table.values.shape:
        raise ValueError(
            f"A table of noise_std must have the shape of X, {table.values.shape}; its shape is "
            f"{noise.values.shape}."
        )
    if noise.labels is not None and table.labels is not None:
        order = positions_by_name(pd.Index(noise.labels, tupleize_cols=False), table.labels)
        if order is None:
            raise ValueError("A table of noise_std must have the column names of X.")
        places = places[np.argsort(order)]
    values = np.zeros((len(table.values), len(grouping.order)))
    values[:, places] = noise.values
    return values
