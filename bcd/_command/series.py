"""`--series`: a table with a row for each time, on its way to `BlockCholeskyVAR` and back."""

import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._estimators.var import BlockCholeskyVAR
from .._long.coordinates import can_be_times
from .._series import prediction
from .._series.model import SeriesModel
from .._tables.options import Expected
from .._tables.roles import CLOCK
from .._tables.table import ReadTable
from .long import keys_as_columns
from .output import print_rows, with_std, write_results
from .reading import read_new_rows, read_to_fit

_NOT_FOR_SERIES = (
    *("groups", "group_size", "group_by_name", "factors", "shared", "lambda1", "lambda2"),
    *("bandwidth", "times", "covariates"),
)


def fit(arguments: Namespace) -> None:
    """Fit a series, and write its results."""
    for name in _NOT_FOR_SERIES:
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} is not for --series.")
    if arguments.select not in (None, "predict", "graph") or type(arguments.penalty) is str:
        raise ValueError("--series chooses its own penalties, by --select predict or graph.")
    may_have_holes = arguments.missing != "error"
    training = read_to_fit(arguments, Expected(missing_allowed=may_have_holes))
    X, keys = _as_series(training.table)
    model = BlockCholeskyVAR(
        arguments.lags,
        goal=arguments.select or "predict",
        robust=arguments.robust,
        max_iter=arguments.max_iter,
        n_jobs=arguments.jobs,
        verbose=sys.stderr.isatty(),
        **keys,
    ).fit(X)
    model._fitted = replace(model._model, reading=training.reading)
    report = write_results(model, X, _row_labels(X, model._model), arguments)

    print(f"table: {len(X):,} rows", *training.table.notes, model.summary(), *report, sep="\n")
    line = shlex.join(["bcd", "forecast", str(arguments.out / "model.npz")])
    print(f"to forecast: {line} TABLE --steps N, with this table or its latest rows")


def _as_series(table: ReadTable) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table with its keys as columns, and the arguments that name those."""
    options, n_segments = table.options, len(table.options.segment)
    frame, names = keys_as_columns(table) if table.has_labels else (table.frame, [])
    unit, time, measure = None, None, None
    if options.long:
        given = iter(names)
        unit, time, measure = (next(given) if key else None for key in [*options.long, ""][:3])
    elif len(names) - n_segments == 2 and frame[names[1]].str.match(CLOCK.pattern).all():
        frame[time := names[0]] += " " + frame.pop(names[1])
    elif len(names) > n_segments and can_be_times(frame[names[0]]):
        frame = frame.rename(columns={names[0]: (time := names[0] or "time")})
    elif len(names) > n_segments:  # other labels say nothing of the order
        frame = frame.set_index(names[0])
    segment = names[len(names) - n_segments :]
    if measure is not None:
        frame = _by_measure(frame, [name for name in names if name != measure], measure)
    return frame, {"unit": unit, "time": time, "segment": segment or None}


def _row_labels(frame: pd.DataFrame, model: SeriesModel) -> pd.DataFrame:
    """Return the columns that name a series' rows: any labels, and its keys."""
    return frame[model.keys.names].reset_index(drop=frame.index.name is None)


def _by_measure(frame: pd.DataFrame, keys: list[str], measure: str) -> pd.DataFrame:
    """Return a column for each measure, from a row for each."""
    if (repeated := frame.duplicated([*keys, measure])).any():
        cells = (f"{name} {frame[name][repeated].iloc[0]!r}" for name in [*keys, measure])
        raise ValueError(f"--long: there is more than one row for {' and '.join(cells)}.")
    wide = frame.set_index([*keys, measure]).unstack(measure)
    wide = wide.reindex(frame.set_index(keys).index.unique())
    values, measures = frame.columns.drop([*keys, measure]), frame[measure].unique()
    pairs = [(value, name) for name in measures for value in values]
    names = [f"{value}_{name}" if len(values) > 1 else name for value, name in pairs]
    return wide[pairs].set_axis(names, axis=1).reset_index()


def apply(model: BlockCholeskyVAR, arguments: Namespace) -> None:
    """Run `bcd forecast`, `bcd impute` or `bcd score` with the model of a series."""
    for flag in ("draws", "limits"):
        if getattr(arguments, flag, None) is not None:
            raise ValueError(f"--{flag} is not for the model of a --series.")
    fitted = model._model
    table = read_new_rows(arguments, fitted, is_whole=True)
    frame, keys = _as_series(table)
    if fitted.grouping.labels is not None:  # a file has only the text of a name
        names = {str(name): name for name in [*fitted.grouping.labels, *fitted.keys.names]}
        frame = frame.rename(columns=lambda name: names.get(name, name))
    if fitted.keys.time is None and keys["time"] is not None:  # its times were the index
        fitted = replace(fitted, keys=fitted.keys._replace(time=keys["time"]))
    series, has_std = fitted.read(frame), getattr(arguments, "std", False)

    if arguments.command == "forecast":
        firsts, lasts = series.blank_ends()
        steps = arguments.steps or max(int(np.max(lasts + 1 - firsts)), 1)
        mean, std = prediction.forecast(fitted, series, steps, has_std)
        result = with_std(mean, std, has_std)
        labels = result.index.to_frame(index=False).astype(str)
        if fitted.keys.time is None:
            labels = labels.iloc[:, :-1].assign(step=np.arange(len(result)) % steps + 1)
    else:
        labels = _row_labels(frame, fitted)
        if arguments.command == "impute":
            filled = prediction.impute(fitted, series, has_std)
            mean, std = (pd.DataFrame(part)[series.measures.columns] for part in filled)
            result = with_std(mean, std, has_std)
        else:
            result = prediction.outliers(fitted, series)
    print_rows(pd.concat([labels, result.reset_index(drop=True)], axis=1), table.notes)
