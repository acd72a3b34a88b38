"""`--long`: a table's keys, which are text, on their way through `pivot`."""

import shlex
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pandas as pd

from .._common.errors import warn
from .._long.advice import describe_irregular, warn_if_constant, warn_if_last_is_blank
from .._long.order import Spelling
from .._long.pivot import widen
from .._long.roles import Long, take_apart
from .._tables.numbers import is_missing
from .._tables.table import ReadTable


def pivot_to_fit(
    table: ReadTable, covariates: list[str], times: list[str] | None
) -> tuple[pd.DataFrame, dict[Hashable, list[str]], dict[str, list[str]]]:
    """The wide table, its groups, and what the model is to remember."""
    frame, keys, covariates = _with_keys(table, covariates)
    if (order := table.orders.get(keys[1])) is not None:
        frame[keys[1]] = pd.Categorical(frame[keys[1]], order, ordered=True)
    with _taken_apart(frame, keys, covariates) as (long, spell):
        irregular, is_hopeless = ("", False) if times else describe_irregular(long, spell)
        if is_hopeless:
            raise ValueError(irregular)
        if irregular:
            warn(irregular)
        wide, groups = widen(long, times, spell)
        warn_if_constant(long, spell)
        warn_if_last_is_blank(long, wide, groups)
    reading = {"long": keys, "covariates": covariates, "times": times or []}
    for name in covariates:
        if name in table.frame.index.names:
            reading[f"values of {name}"] = sorted(frame[name].dropna().unique())
    return wide, {str(name): own for name, own in groups.items()}, reading


def pivot_new_rows(
    table: ReadTable, covariates: list[str], times: list[str] | None, reading: dict[str, list[str]]
) -> pd.DataFrame:
    """Columns are matched by name, so their order does not matter."""
    frame, keys, covariates = _with_keys(table, covariates)
    for name in covariates:
        if values := reading.get(f"values of {name}"):
            if new := set(frame[name].dropna()) - set(values):
                raise ValueError(f"--covariates {name}: the fit never saw {min(new)!r}.")
            frame[name] = pd.Categorical(frame[name], values)
    with _taken_apart(frame, keys, covariates) as (long, spell):
        return widen(long, times or reading.get("times") or long.times.unique(), spell)[0]


def keys_as_columns(table: ReadTable) -> tuple[pd.DataFrame, list[str]]:
    """Return the table with a column for each of its labels, and their names."""
    labels, columns = table.frame.iloc[:, :0].reset_index(allow_duplicates=True), []
    long = table.options.long
    for place, (_, column) in enumerate(labels.items()):
        # A unit or a measure may have any name, such as Na.
        is_name = place == 0 or (len(long) == 3 and place == 2 - (not long[0]))
        column = column.mask(column == "" if is_name else column.map(is_missing))
        if place == 0 and long and long[0]:  # no one can see which kind of space a unit's name has
            column = column.replace("[\xa0\u202f]", " ", regex=True)
        # A spreadsheet may give a key only where it changes.
        is_key = place < len(list(filter(None, long[:2])))
        columns.append(column.ffill() if is_key and column.dropna().is_unique else column)
    return pd.concat([*columns, table.frame.reset_index(drop=True)], axis=1), list(labels)


def _with_keys(
    table: ReadTable, covariates: list[str]
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """With a column for each of those; and their names, and the covariates'."""
    frame, labels = keys_as_columns(table)
    covariates = covariates if table.header else [f"column {own}" for own in covariates]
    return frame, labels[: len(table.options.long)], covariates


@contextmanager
def _taken_apart(
    frame: pd.DataFrame, keys: list[str], covariates: list[str]
) -> Iterator[tuple[Long, Spelling]]:
    unit, time, measure = [*keys, None][:3]
    spell = partial(_as_flag, keys)
    try:
        yield take_apart(frame, [unit], time, measure, covariates, spell), spell
    except ValueError as error:
        raise ValueError(f"--long: {str(error)[0].lower()}{str(error)[1:]}") from None


def _as_flag(keys: list[str], argument: str, values: Sequence[Any]) -> str:
    flag, texts = ("long", [*keys, *values]) if argument == "measure" else (argument, values)
    texts = [str(own) for own in texts]
    listed = (";" if any("," in own for own in texts) else ",").join(texts)
    return f"--{flag} {shlex.quote(listed) if texts else 'FIRST,SECOND,...'}"
