"""`bcd forecast`, `bcd impute` and `bcd score`: a saved model on new rows."""

import sys
from argparse import Namespace
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._estimators.load import load
from .._estimators.var import BlockCholeskyVAR
from .._inputs.columns import check_limits
from .._inputs.groups import list_some
from .._inputs.tables import check_table
from .._long.advice import PAST_THE_END
from .._model.labelled import warn_if_no_cell
from .._model.likelihood import log_densities
from .._model.model import Model
from .._model.outliers import find_outliers
from .._tables.layout import unguarded
from .._tables.limits import read_limits
from .._tables.options import Expected
from .._tables.table import ReadTable
from . import series
from .output import print_rows, with_std, write_csv
from .reading import OTHER_FORMS, read_new_rows


@dataclass(frozen=True)
class _Rows:
    model: Model
    table: ReadTable
    places: Ints  # of the table's columns, in group order
    values: Floats  # in group order, with NaN for all that is not given

    def print(self, result: pd.DataFrame) -> None:
        print_rows(self._labelled(result), self.table.notes)

    def _labelled(self, result: pd.DataFrame) -> pd.DataFrame:
        if not self.table.has_labels:
            return result
        return result.set_axis(self.table.frame.index).reset_index(allow_duplicates=True)

    def print_draws(self, places: Ints, n_draws: int) -> None:
        """With a fixed seed, so that a run can be repeated."""
        rng = np.random.default_rng(0)
        draws = self.model.draw_holes(self.values, self.table.frame.index, n_draws, rng)
        print(*self.table.notes, sep="\n", file=sys.stderr)
        names = self.model.labels_at(places)
        for number, values in enumerate(draws, 1):
            frame = self._labelled(pd.DataFrame(values[:, places], columns=names))
            frame.insert(0, _new_heading("draw", frame), number)
            write_csv(frame, sys.stdout, with_header=number == 1)

    def print_filled(self, places: Ints, has_std: bool, limits: Floats | None = None) -> None:
        filled = self.model.fill(self.values, self.table.frame.index, has_std)
        names = self.model.labels_at(places)
        mean, std = (pd.DataFrame(part[:, places], columns=names) for part in filled)
        result = with_std(mean, std, has_std)
        if limits is not None:
            chances = self.model.probability(self.values, filled[0], limits)
            result[_new_heading("probability", result)] = chances
        self.print(result)


def _new_heading(heading: str, frame: pd.DataFrame) -> str:
    """Return the heading, with as many underscores as keep it from being one of the frame's."""
    return _new_heading(f"{heading}_", frame) if heading in frame else heading


def apply(arguments: Namespace) -> None:
    """Load the model, and run the subcommand with it."""
    for flag in ("draws", "steps"):
        if getattr(arguments, flag, None) == 0:
            raise ValueError(f"--{flag} must be at least 1.")
    if isinstance(estimator := load(arguments.model), BlockCholeskyVAR):
        series.apply(estimator, arguments)
    else:
        run = {"forecast": _forecast, "impute": _impute, "score": _score}[arguments.command]
        run(estimator._model, arguments)


def _read(model: Model, arguments: Namespace, whole: bool) -> _Rows:
    """Without names, a `whole` table is in the order of the fit, and any other in group order."""
    table = read_new_rows(arguments, model, whole)
    frame, labels = table.frame, model.grouping.labels
    if not table.has_header or labels is None:
        places = _by_position(arguments, table, model, whole)
        return _Rows(model, table, places, model.spread(frame.to_numpy(), places))
    names = {str(label): label for label in labels}
    is_kept = frame.notna().any().to_numpy() | frame.columns.isin(names)
    if table.options.long and not is_kept.all():
        blank = list_some(frame.columns[~is_kept].tolist())
        warn(f"Left out, as blank and unknown to the model: {blank}. {PAST_THE_END}")
    frame = frame.loc[:, is_kept]
    if unknown := [own for own in frame if own not in names]:
        raise ValueError(
            f"The model was not fitted on a column named {list_some(unknown)}. {OTHER_FORMS}."
        )
    frame = frame.set_axis(pd.Index([names[own] for own in frame], tupleize_cols=False), axis=1)
    checked = check_table(frame, str(arguments.table), allow_nan=True)
    places = model.locate(checked, model.grouping.rank)
    return _Rows(model, table, places, model.spread(frame.to_numpy(), places))


def _by_position(arguments: Namespace, table: ReadTable, model: Model, whole: bool) -> Ints:
    width, p = table.frame.shape[1], model.gaussian.p
    if table.has_gaps and not table.has_header:
        raise ValueError("Without column names, only the last columns may be left blank.")
    if width > p:
        raise ValueError(f"{arguments.table} has {width} columns of data, and the model {p}.")
    if table.has_header and list(table.frame) != list(map(str, range(width))):
        warn(
            "The model was fitted without column names, so columns are matched by position: "
            f"{table.frame.columns[0]!r} is taken as its first."
        )
    return model.grouping.rank[:width] if whole else np.arange(width)


def _read_limits(model: Model, arguments: Namespace) -> Floats:
    """Return the limits of `--limits`, as `check_limits` does."""
    names, limits = read_limits(arguments.limits, arguments.decimal, arguments.encoding)
    labels = {str(label): label for label in model.labels_at(slice(None))}
    names = [unguarded(name, Expected(names=list(labels))) for name in names]
    columns = pd.Index([labels.get(name, name) for name in names], tupleize_cols=False)
    lower, upper = (pd.Series(side, columns) for side in limits)
    return check_limits(lower, upper, model.grouping, names=["--limits"] * 2)


def _forecast(model: Model, arguments: Namespace) -> None:
    if arguments.steps is not None:
        raise ValueError("--steps is for a model that was fitted with --series.")
    limits = None if arguments.limits is None else _read_limits(model, arguments)
    rows = _read(model, arguments, whole=False)
    others = rows.model.lacking(rows.values)
    if len(others) == 0:
        later = "rows of the later times" if rows.table.options.long else "later columns"
        raise ValueError(
            f"{arguments.table} has every cell, so none is left to forecast. Give it without the "
            f"{later}. {PAST_THE_END}"
        )
    warn_if_no_cell(rows.values)
    if np.isnan(model.gaussian.mean[others]).all():
        warn(f"The fit had no value in {model.grouping.describe(others)}. {PAST_THE_END}")
    rows.print_filled(others, arguments.std, limits)


def _impute(model: Model, arguments: Namespace) -> None:
    if arguments.draws and arguments.std:
        raise ValueError("--std is for the means, so it cannot go with --draws.")
    rows = _read(model, arguments, whole=True)
    places = np.append(rows.places, model.absent(rows.places))
    if arguments.draws:
        rows.print_draws(places, arguments.draws)
    else:
        rows.print_filled(places, arguments.std)


def _score(model: Model, arguments: Namespace) -> None:
    rows = _read(model, arguments, whole=True)
    model.warn_if_absent(str(arguments.table), rows.places)
    found = find_outliers(rows.model, rows.values)
    found.insert(0, "log_likelihood", log_densities(rows.model.gaussian, rows.values))
    found.insert(2, "most_unusual_group", found["group"])  # scripts read it by this name and place
    rows.print(found)
