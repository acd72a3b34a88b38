"""A table as the flags describe it; and what a model remembers of those, for later tables."""

from argparse import Namespace
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import partial

import pandas as pd

from .._common.errors import warn
from .._inputs.groups import list_some
from .._model.model import Model
from .._series.model import SeriesModel
from .._tables.options import Expected, ReadingOptions
from .._tables.roles import find_columns
from .._tables.table import ReadTable, read_table
from .long import pivot_new_rows, pivot_to_fit

Reading = dict[str, list[str]]  # as docs/reference.md describes it

OTHER_FORMS = "A table in another form needs --long or --transpose, and a spare column --drop"
_PLAUSIBLE_DEVIATIONS = 8


@dataclass(frozen=True)
class Training:
    table: ReadTable  # wide, unless it is a series
    groups: dict[Hashable, list[str]] | None  # the times of a long one
    reading: Reading


def _options(arguments: Namespace) -> ReadingOptions:
    given = {own.name: getattr(arguments, own.name, None) for own in fields(ReadingOptions)}
    given["index_col"] = None if arguments.index_col is None else [arguments.index_col]
    if arguments.transpose and arguments.long:
        raise ValueError("--transpose is for a wide table, so it cannot go with --long.")
    return ReadingOptions(**{name: own for name, own in given.items() if own is not None})


def _require_long(arguments: Namespace, options: ReadingOptions) -> None:
    if (arguments.times or arguments.covariates) and not options.long:
        raise ValueError("--times and --covariates are for a long table, so they need --long.")
    if (options.segment or "" in options.long) and not options.series:
        raise ValueError("--segment, and --long without a unit, are for --series.")


def _names(table: ReadTable, wanted: list[str]) -> list[str]:
    """A flag may give a column by its position."""
    return (
        [table.header[i] for i in find_columns(table.header, wanted, "")]
        if table.header
        else wanted
    )


def read_to_fit(arguments: Namespace, expected: Expected) -> Training:
    _require_long(arguments, options := _options(arguments))
    table, groups = read_table(arguments.table, options, expected), None
    reading = {"na": list(options.na), "drop": _names(table, list(options.drop))}
    if options.transpose:
        reading["transpose"] = []
    elif options.series:
        keys = list(table.frame.index.names) if table.has_labels and table.has_header else []
        n_others, named = len(keys) - len(options.segment), iter(keys)
        reading["segment"] = keys[n_others:] if keys else []
        if options.long and keys:
            reading["long"] = [key and next(named) for key in options.long]
        else:
            reading["labels"] = keys[:n_others]
    elif options.long:
        covariates = _names(table, list(options.covariates))
        frame, groups, long = pivot_to_fit(table, covariates, arguments.times)
        table, reading = replace(table, frame=frame, has_header=True), reading | long
    elif table.has_header and table.has_labels:
        reading["labels"] = list(table.frame.index.names)
    return Training(table, groups, reading)


def _recall(model: Model) -> Reading:
    """Return how the fit read its table. A series from Python has at least its keys."""
    if model.reading is not None or not isinstance(model, SeriesModel):
        return model.reading or {}
    unit, segment, time = model.keys
    if time is not None and len(unit) < 2:
        return {"long": [str(*unit), str(time)], "segment": list(map(str, segment))}
    return {"segment": list(map(str, model.keys.names))}  # which keeps them as columns of labels


def read_new_rows(arguments: Namespace, model: Model, is_whole: bool) -> ReadTable:
    labels, mean, reading = model.grouping.labels, model.gaussian.mean, _recall(model)
    names = [] if labels is None else [str(labels[i]) for i in model.grouping.order]
    reach = _PLAUSIBLE_DEVIATIONS * model.gaussian.first_deviation()
    expected = Expected(
        n_columns=len(mean) if is_whole else None,
        names=names,
        first_range=(mean[0] - reach, mean[0] + reach),
        missing_allowed=True,
        keeps_empty_rows=arguments.command == "impute",
        complete=partial(_complete, reading, names, len(mean)),
    )
    options, is_series = _options(arguments), isinstance(model, SeriesModel)
    options = replace(options, na=[*options.na, *reading.get("na", ())], series=is_series)
    table = read_table(arguments.table, options, expected)
    _require_long(arguments, table.options)
    if not (table.header or options.drop) and reading.get("drop"):
        flags = " ".join(f"--drop {own}" for own in reading["drop"])
        warn(f"The fit had {flags}. Without names, it must be given again if this table has those.")
    if is_series or not table.options.long:
        return table
    covariates = _names(table, list(table.options.covariates))
    frame: pd.DataFrame = pivot_new_rows(table, covariates, arguments.times, reading)
    return replace(table, frame=frame, has_header=True)


def _complete(
    reading: Reading, names: list[str], p: int, options: ReadingOptions, header: list[str]
) -> ReadingOptions:
    """With the fit's flags, as far as this table has their columns and does not say otherwise."""
    present, known = set(header), set(names or map(str, range(p)))
    means = present & known

    def recall(flag: str) -> list[str]:
        return [own for own in reading.get(flag, ()) if own in present and own not in known]

    # What `impute` adds to a table: the number of a draw, and standard deviations.
    added = [own for own in header[:1] if own.rstrip("_") == "draw"]
    added += [own for own in header if own.endswith("_std") and own[:-4] in means]
    drop = [*options.drop, *recall("drop"), *(own for own in added if own not in known)]
    options = replace(options, drop=drop, segment=options.segment or recall("segment"))
    long = reading.get("long", [])
    if not (options.long or options.index_col or options.no_index or options.transpose):
        labels = recall("labels") or recall("long")[:1]
        if long and set(long) <= present | {""}:
            options = replace(options, long=long)
        elif "transpose" in reading and header and not means:
            options = replace(options, transpose=True)
        elif labels and "" not in labels:
            options = replace(options, index_col=labels)
    if names and header and not (means or options.long or options.transpose):
        raise ValueError(
            f"the model was not fitted on a column named {list_some(header)}. {OTHER_FORMS}"
        )
    if options.long and not options.covariates:
        own = [name for name in reading.get("covariates", ()) if name in present - set(drop)]
        options = replace(options, covariates=own)
    return options
