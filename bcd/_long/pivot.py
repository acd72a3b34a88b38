"""From a long table to a wide one."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._common.memory import require_memory
from .._inputs.tables import as_pandas, check_table
from .advice import describe_irregular, warn_if_constant, warn_if_last_is_blank
from .order import Spelling, nearest_times, order_times
from .roles import Long, as_names, take_apart

Pivoted = tuple[pd.DataFrame, dict[Hashable, list[str]]]


def pivot(
    table: Any,
    *,
    unit: Hashable | list[Hashable],
    time: Hashable,
    covariates: Hashable | Sequence[Hashable] = (),
    measure: Hashable | None = None,
    times: Iterable[Any] | None = None,
) -> Pivoted:
    """Turn a table with a row for each unit and time into one with a row for each unit.

    Parameters
    ----------
    table : DataFrame
        Every other column than those named below is a measure, unless it numbers the rows.
    unit : column name, or list of them
    time : column name
        Numbers, dates, clock times and ordered categories give the order, also as text, like
        "1/31/2024" or "Day -7". Other text keeps the order of the rows. A doubt gives a warning,
        and dates whose order depends on which number is the day raise ValueError.
    covariates : column names
        They belong to the unit, and become a first group, "covariates". One of text becomes a 0
        or 1 for each value but the first; make it a Categorical to have the same in other tables.
    measure : column name or None
        It names what a row measures, if there is a row for each unit, time and measure.
    times : sequence or None
        The times, in their order. Numbers and dates are moved to the nearest of them. Where that
        brings rows of a unit together, each cell is from the nearest that has it.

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
    frame = as_pandas(table)
    long = take_apart(
        frame, as_names(unit, frame), time, measure, as_names(covariates, frame), _spell
    )
    if times is None and (irregular := describe_irregular(long, _spell)[0]):
        warn(irregular)
    pivoted = widen(long, times, _spell)
    warn_if_constant(long, _spell)
    warn_if_last_is_blank(long, *pivoted)
    return pivoted


def _spell(argument: str, values: Sequence[Any]) -> str:
    shown = [own if isinstance(own, int | float) else str(own) for own in values]
    return (
        f"{argument}={values[0]!r}" if argument == "measure" else f"{argument}={shown or '[...]'}"
    )


def widen(long: Long, given: Iterable[Any] | None, spell: Spelling) -> Pivoted:
    if given is None:
        times = order_times(long.times, long.rows, spell)
        places, distances = times.get_indexer(long.times), np.zeros(len(long.rows))
    else:
        times = _check_times(given, spell)
        places, distances = nearest_times(long.times, times, spell)
    kinds, stems = np.zeros(len(places), dtype=int), [str(own) for own in long.values]
    if long.measures is not None:
        kinds, measures = pd.factorize(long.measures)
        prefixes = [f"{stem}_" * (len(stems) > 1) for stem in stems]
        stems = [f"{prefix}{own}" for own in measures for prefix in prefixes]

    shape = len(long.units), len(times), int(kinds.max()) + 1
    cells = np.ravel_multi_index((long.rows, places, kinds), shape)
    require_memory(
        16.0 * shape[0] * shape[1] * len(stems),
        "The wide table",
        f"Pass {spell('times', [])} with fewer.",
    )
    wide = _fill(long.values, cells, distances, int(np.prod(shape))).reshape(shape[0], -1)
    # A measure need not be taken at every time.
    is_taken = np.zeros(shape[1:], dtype=bool)
    is_taken[places, kinds] = True
    is_kept = (is_taken | ~is_taken.any(axis=1, keepdims=True)).repeat(long.values.shape[1], axis=1)
    groups = {
        key: [f"{stems[i]}_{text}" for i in np.flatnonzero(kept)]
        for key, text, kept in zip(times.tolist(), times.astype(str), is_kept, strict=True)
    }
    wide = wide if is_kept.all() else wide[:, is_kept.ravel()]
    if (covariates := _by_unit(long)).shape[1]:
        wide, groups = np.hstack([covariates, wide]), {"covariates": list(covariates), **groups}
    return pd.DataFrame(wide, long.units, [name for own in groups.values() for name in own]), groups


def _check_times(given: Iterable[Any], spell: Spelling) -> pd.Index:
    times = pd.Index(list(given) if pd.api.types.is_list_like(given, allow_sets=False) else [])
    if times.empty or not times.is_unique or pd.isna(times.to_numpy()).any():
        raise ValueError(f"{spell('times', [])} must list each time once; got {given!r:.80}.")
    return times


def _fill(values: pd.DataFrame, cells: Ints, distances: Floats, n_cells: int) -> Floats:
    """A row for each cell, with the values of the nearest rows that have any."""
    if n_spare := len(cells) - len(pd.unique(cells)):
        warn(
            f"Of the {len(cells):,} rows, {n_spare:,} go to a time for which their unit has a "
            "nearer row, and count only where that has a missing cell."
        )
        order = np.argsort(distances, kind="stable")
        values = values.iloc[order].groupby(cells[order]).first()
        cells = values.index.to_numpy()
    wide = np.full((n_cells, values.shape[1]), np.nan)
    wide[cells] = values.to_numpy()
    return wide


def _by_unit(long: Long) -> pd.DataFrame:
    """The covariates, as numbers."""
    parts = [pd.DataFrame(index=range(len(long.units)))]
    for name, column in long.covariates.items():
        if (counts := column.groupby(long.rows).nunique()).max() > 1:
            unit = long.units.tolist()[counts.argmax()]
            raise ValueError(f"The covariate {name!r} changes within the unit {unit!r}.")
        own = column.groupby(long.rows).first().infer_objects()
        if own.dtype.kind == "O" and pd.api.types.infer_dtype(own) != "decimal":
            indicators = pd.get_dummies(own, prefix=str(name), drop_first=True, dtype=float)
            parts.append(indicators.mask(own.isna(), axis=0))
        else:
            values = check_table(own.to_frame(), "table", allow_nan=True).values
            parts.append(pd.DataFrame(values, columns=[name]))
    return pd.concat(parts, axis=1)
