"""`bcd forecast`, `bcd impute` and `bcd score`: a saved model on new rows."""

import sys
from argparse import Namespace
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._estimators.load import load
from .._inputs.groups import list_some
from .._inputs.tables import check_table
from .._model.imputation import draw_holes, fill
from .._model.likelihood import log_densities
from .._model.model import Model
from .._model.outliers import find_outliers
from .._tables.table import ReadTable
from .output import write_csv
from .reading import OTHER_FORMS, read_new_rows


@dataclass(frozen=True)
class _Rows:
    model: Model
    table: ReadTable
    places: Ints  # of the table's columns, in group order
    values: Floats  # in group order, with NaN for all that is not given

    @property
    def absent(self) -> Ints:
        """The places of the columns that the table lacks, in the order of the fit."""
        rank = self.model.grouping.rank
        return rank[~np.isin(rank, self.places)]

    def print(self, result: pd.DataFrame) -> None:
        print(*self.table.notes, sep="\n", file=sys.stderr)
        write_csv(self._labelled(result), sys.stdout)

    def _labelled(self, result: pd.DataFrame) -> pd.DataFrame:
        if not self.table.has_labels:
            return result
        return result.set_axis(self.table.frame.index).reset_index(allow_duplicates=True)

    def print_draws(self, places: Ints, n_draws: int) -> None:
        """With a fixed seed, so that a run can be repeated."""
        model, rng = self.model, np.random.default_rng(0)
        draws = draw_holes(model.gaussian, self.values, model.widening, n_draws, rng)
        print(*self.table.notes, sep="\n", file=sys.stderr)
        names = self.model.labels_at(places)
        for number, values in enumerate(draws, 1):
            frame = self._labelled(pd.DataFrame(values[:, places], columns=names))
            heading = "draw"
            while heading in frame:
                heading += "_"
            frame.insert(0, heading, number)
            write_csv(frame, sys.stdout, with_header=number == 1)

    def print_filled(self, places: Ints, with_std: bool) -> None:
        mean, std = fill(self.model.gaussian, self.values, self.model.bands if with_std else None)
        names = self.model.labels_at(places)
        parts = [pd.DataFrame(mean[:, places], columns=names)]
        if with_std:
            parts.append(pd.DataFrame(std[:, places], columns=[f"{name}_std" for name in names]))
        self.print(pd.concat(parts, axis=1))


def _read(arguments: Namespace, whole: bool) -> _Rows:
    """Without names, a `whole` table is in the order of the fit, and any other in group order."""
    model = load(arguments.model)._model
    table = read_new_rows(arguments, model, whole)
    frame, labels = table.frame, model.grouping.labels
    if not table.has_header or labels is None:
        places = _by_position(arguments, table, model, whole)
        return _Rows(model, table, places, model.spread(frame.to_numpy(), places))
    names = {str(label): label for label in labels}
    frame = frame.loc[:, frame.notna().any().to_numpy() | frame.columns.isin(names)]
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


def forecast(arguments: Namespace) -> None:
    rows = _read(arguments, whole=False)
    others = rows.model.lacking(rows.values)
    if len(others) == 0:
        later = "rows of the later times" if rows.table.options.long else "later columns"
        raise ValueError(
            f"{arguments.table} has every cell, so none is left to forecast. Give it without the "
            f"{later}."
        )
    rows.print_filled(others, arguments.std)


def impute(arguments: Namespace) -> None:
    if arguments.draws == 0:
        raise ValueError("--draws must be at least 1.")
    if arguments.draws and arguments.std:
        raise ValueError("--std is for the means, so it cannot go with --draws.")
    rows = _read(arguments, whole=True)
    places = np.append(rows.places, rows.absent)
    if arguments.draws:
        rows.print_draws(places, arguments.draws)
    else:
        rows.print_filled(places, arguments.std)


def score(arguments: Namespace) -> None:
    rows = _read(arguments, whole=True)
    if len(rows.absent):
        names = rows.model.grouping.describe(rows.absent)
        warn(f"{arguments.table} lacks {names}, so the rows are scored on the rest.")
    found = find_outliers(rows.model, rows.values)
    found.insert(0, "log_likelihood", log_densities(rows.model.gaussian, rows.values))
    found.insert(2, "most_unusual_group", found["group"])  # scripts read it by this name and place
    rows.print(found)
