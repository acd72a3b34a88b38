"""From a table with a row for each time to runs of evenly spaced rows, and back to its labels."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import require_memory
from .._inputs.groups import label_key
from .._inputs.tables import CheckedTable, as_pandas, check_table
from .._long.coordinates import as_coordinates, sort_key
from .._long.roles import split_keys
from .._model.labelled import Labelled
from .clock import Clock
from .runs import Runs, rank_within

_LONGEST_GAP = 100  # steps; a longer one starts a new run, and so takes no memory
_DATES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")


class Keys(NamedTuple):
    """The columns that say where a row belongs."""

    unit: list[Hashable]
    segment: list[Hashable]
    time: Hashable | None

    @property
    def names(self) -> list[Hashable]:
        return [*self.unit, *self.segment, *([] if self.time is None else [self.time])]


@dataclass(frozen=True)
class SeriesTable:
    """A table's measures, and where its rows lie in the runs. Sorted is by unit and time."""

    measures: CheckedTable  # in the table's own order, without the keys
    frame: pd.DataFrame | None  # the table, if it has labels
    runs: Runs
    order: Ints  # that sorts the table's rows
    rows: Ints  # for each sorted row, its row of the runs
    owners: pd.DataFrame  # its unit and segment, as the table names them
    times: pd.Index  # its time, as given; or else its place
    coordinates: pd.Index  # the same as numbers or dates
    clock: Clock
    keys: Keys

    @property
    def unit_names(self) -> list[str]:
        """What each unit is matched by: its text, which also survives saving."""
        firsts = np.unique(self.runs.units[self.rows], return_index=True)[1]
        columns = (self.owners[name].iloc[firsts].tolist() for name in self.keys.unit)
        return [label_key(tuple(parts)) for parts in zip(*columns, strict=True)] or [""]

    @property
    def places(self) -> Ints:
        """For each of the table's rows, in its own order, its row of the runs."""
        return self.rows[np.argsort(self.order)]

    def like(self, values: Floats) -> Labelled:
        """Return the table with these values in place of its measures."""
        if self.frame is None:
            return values
        others = self.frame.drop(columns=self.measures.columns).reset_index(drop=True)
        both = pd.concat([others, pd.DataFrame(values, columns=self.measures.columns)], axis=1)
        return both[self.frame.columns].set_axis(self.frame.index)

    def next_rows(self, n_steps: int) -> tuple[Ints, Ints]:
        """Return what to forecast for each unit: a sorted row, and the steps after it.

        A unit's last rows come first if they are blank.
        """
        firsts, lasts = self.blank_ends()
        wanted = firsts[:, None] + np.arange(n_steps)
        rows = np.minimum(wanted, lasts[:, None])
        return rows.ravel(), (wanted - rows).ravel()

    def blank_ends(self) -> tuple[Ints, Ints]:
        """Return where each unit's last blank rows start among the sorted, and its last row."""
        units = self.runs.units[self.rows]
        firsts = np.flatnonzero(np.diff(units, prepend=-1))
        seen = np.flatnonzero(~self.runs.is_blank[self.rows])
        lasts = np.append(firsts[1:], len(units)) - 1
        firsts[units[seen]] = seen + 1
        return firsts, lasts

    def index_after(self, rows: Ints, counts: Ints) -> pd.Index:
        """Return the unit, segment and time that are so many steps after these sorted rows."""
        times = self.clock.after(self.coordinates[rows], counts)
        if self.coordinates.name == "labels":  # what follows one cannot be known
            pairs = zip(self.times[rows], counts.tolist(), strict=True)
            times = pd.Index([f"{label}+{count}" if count else label for label, count in pairs])
        times = times.rename(self.times.name)
        if self.owners.empty:
            return times
        owners = [column.iloc[rows] for _, column in self.owners.items()]
        return pd.MultiIndex.from_arrays([*owners, times])


def as_table(X: Any, keys: Keys) -> Any:
    """Return a DataFrame if X has labels or keys, and else an array of times by measures."""
    if isinstance(X, pd.Series):
        return X.to_frame()
    if hasattr(X, "columns") or keys.names:
        return as_pandas(X)
    return X if hasattr(X, "shape") and len(X.shape) != 1 else np.ma.column_stack([np.ma.array(X)])


def read_series(X: Any, keys: Keys, clock: Clock | None = None) -> SeriesTable:
    """Check a table and sort it. Without a `clock` that suits its times, it shows its own."""
    frame = X if isinstance(X := as_table(X, keys), pd.DataFrame) else None
    owners, times = pd.DataFrame(index=range(np.shape(X)[0])), None
    if frame is not None:
        roles = {"unit": keys.unit, "segment": keys.segment, "time": keys.names[-1:]}
        owners, X = split_keys(frame, roles | ({"time": []} if keys.time is None else {}))
        times = _dates_in(frame.index) if keys.time is None else pd.Index(owners.pop(keys.time))
    remedy = " If that is no measure, drop it, or name it in unit=, time= or segment=."
    measures = check_table(X, allow_nan=True, text_remedy=remedy)
    units = _number([sort_key(owners[name]) for name in keys.unit], len(owners))
    segments = _number([pd.factorize(owners[name])[0] for name in keys.segment], len(owners))

    order: Ints
    if times is None:
        order, restarts = np.argsort(units, kind="stable"), False
        has_numbers = frame is not None and frame.index.dtype.kind in "iu" and not keys.unit
        places = frame.index if frame is not None and has_numbers else rank_within(units[order])[0]
        times, coordinates = pd.Index(places), pd.Index(places).rename(None)
    else:
        coordinates = as_coordinates(times, _number([units, segments], len(units)))
        restarts = bool(clock and clock.restarts and clock.suits(coordinates))
        order, restarts = _sort(coordinates, units, owners[keys.segment], restarts)
        times, coordinates = times[order], coordinates[order]
    units, owners = units[order], owners.iloc[order]
    follows = (np.diff(units) == 0) & (np.diff(segments[order]) == 0)

    steps = np.ones(len(follows), dtype=int)
    if keys.time is None and coordinates.dtype.kind in "iu":  # the rows' order is all there is
        own = Clock()
    else:
        _refuse_repeats(owners, times, follows & (coordinates[1:] == coordinates[:-1]), keys)
        own = clock if clock and clock.suits(coordinates) else Clock.of(coordinates, follows)
        own, steps = own._replace(restarts=restarts), own.count_steps(coordinates, follows)
    runs, rows = _lay_out(measures.values, order, units, follows, steps)
    return SeriesTable(measures, frame, runs, order, rows, owners, times, coordinates, own, keys)


def latest_rows(X: Any, keys: Keys, clock: Clock, count: int) -> Any:
    """Return the end of one sorted series, with `count` rows before any blank ones; or all of X."""
    X, n_keys = as_table(X, keys), 0
    if keys.unit or clock.restarts or not hasattr(X, "shape"):
        return X
    if isinstance(X, pd.DataFrame):
        times = _dates_in(X.index) if keys.time is None else X.get(keys.time)
        if times is None and keys.time is None:
            X = X if X.index.dtype.kind in "iu" else X.reset_index(drop=True)
        elif not _is_sorted(times):
            return X
        n_keys = int(X.columns.isin(keys.names).sum())
    rows, n_skipped = getattr(X, "iloc", X), 1
    # Only keys are left in a blank row.
    while n_skipped < X.shape[0] and _count_cells(rows[-n_skipped:]) <= n_keys:
        n_skipped *= 2
    return rows[-count - n_skipped :]


def _count_cells(rows: Any) -> int:
    """Return the number of cells that the first of these rows has."""
    return int(pd.DataFrame(getattr(rows, "iloc", rows)[:1]).notna().to_numpy().sum())


def _is_sorted(times: Any) -> bool:
    """Return whether these are one rising column of numbers or dates. Text has another order."""
    if getattr(times, "ndim", 0) != 1:
        return False
    is_time = times.dtype.kind in "iufmM" or isinstance(times.dtype, pd.PeriodDtype)
    return bool(is_time and times.is_monotonic_increasing)


def _dates_in(index: pd.Index) -> pd.Index | None:
    """Return the index, or its first level of dates, or None if it has none."""
    levels = map(index.get_level_values, range(index.nlevels))
    return next((x for x in levels if pd.api.types.infer_dtype(x, skipna=True) in _DATES), None)


def _number(columns: list[Any], n_rows: int) -> Ints:
    """Return a number for each row's combination of values, which rises as those do."""
    numbers = np.zeros(n_rows, dtype=int)
    for column in columns:
        codes, distinct = pd.factorize(column, sort=True)
        numbers = pd.factorize(numbers * len(distinct) + codes, sort=True)[0]
    return numbers


def _sort(
    times: pd.Index, units: Ints, segments: pd.DataFrame, restarts: bool
) -> tuple[Ints, bool]:
    """Return the order of the rows, and whether their times start again in each segment."""
    moments = _number([units, times], len(units))
    if segments.empty or not (restarts or moments.max() + 1 < len(moments)):
        return np.argsort(moments, kind="stable"), False
    columns = [units, *(sort_key(column, units) for _, column in segments.items()), times]
    return np.argsort(_number(columns, len(units)), kind="stable"), True


def _refuse_repeats(owners: pd.DataFrame, times: pd.Index, is_repeat: Mask, keys: Keys) -> None:
    if is_repeat.any():
        row = int(is_repeat.argmax())
        where = "".join(f" of {name} {column.iloc[row]}" for name, column in owners.items())
        remedy = "segment= if the times start again" if keys.unit else "unit= for several series"
        raise ValueError(
            f"There is more than one row for the time {times[row]}{where}. Pass {remedy}, or give "
            "the times a zone if the clocks went back."
        )


def _lay_out(
    values: Floats, order: Ints, units: Ints, follows: Mask, steps: Ints
) -> tuple[Runs, Ints]:
    """Return the runs, with a blank row for each skipped step, and each sorted row's place."""
    is_far = np.flatnonzero(follows & (steps > _LONGEST_GAP))
    follows = follows.copy()
    follows[is_far] = np.isnan(values[order[is_far + 1]]).all(axis=1)  # that one is to be forecast
    steps = np.append(np.where(follows, steps, 1), 1)
    rows, n_rows = steps.cumsum() - steps, int(steps.sum())
    require_memory(
        8.0 * n_rows * values.shape[1], "A row for every step", "Check the times for a slip."
    )
    if n_rows == len(values) and np.all(np.diff(order) == 1):
        spread = np.ascontiguousarray(values)
    else:
        spread = np.full((n_rows, values.shape[1]), np.nan)
        spread[rows] = values[order]
    bounds = np.append(rows[np.append(True, ~follows)], n_rows)
    return Runs(spread, bounds, units.repeat(steps)), rows
