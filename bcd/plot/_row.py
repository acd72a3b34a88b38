"""One row and its forecast, and what kind of columns it has."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._inputs.arguments import check_integer
from .._inputs.tables import check_table
from .._model.gaussian import Sampler
from .._model.imputation import BAND_DEVIATIONS
from .._model.model import Model
from .._series import prediction
from .._series.model import SeriesModel
from .._series.table import Keys, as_table

_SERIES_STEPS = 12  # to draw, unless the user says otherwise
_DRAWS = 400  # close enough for a picture, and they need no dense matrix
# Columns form a curve if the typical and the largest step between them are below these deviations.
_SMOOTH, _UNBROKEN = 0.4, 2
_ALIKE = 5  # columns share an axis if their spreads and means are within this many deviations


class Row(NamedTuple):
    """In group order, with NaN where there is nothing to draw."""

    known: Floats
    mean: Floats
    low: Floats
    high: Floats
    actual: Floats

    @classmethod
    def of(cls, model: Model, x_early: Any, actual: Any) -> Row:
        table = check_table(_one_row(x_early, "x_early"), "x_early", allow_nan=True)
        others = model.lacking(known := model.early_rows(table))
        filled = model.fill(known, table.index, with_std=True)
        mean, std = (model.spread(values[:, others], others)[0] for values in filled)
        real = np.full_like(mean, np.nan)
        if actual is not None:
            outcome = check_table(_one_row(actual, "actual"), "actual", allow_nan=True)
            if not model.matches_by_name(outcome) and outcome.values.shape[1] != len(others):
                raise ValueError(f"actual must have the {len(others)} columns that are forecast.")
            real = model.spread(outcome.values, model.locate(outcome, others))[0]
        reach = BAND_DEVIATIONS * np.where(np.isinf(std), np.nan, std)
        return cls(known[0], mean, mean - reach, mean + reach, real)

    @classmethod
    def of_series(
        cls, model: SeriesModel, X: Any, actual: Any, steps: int | None
    ) -> tuple[Row, pd.Index]:
        """Return a series' last rows and its forecast, one time after another, and those times."""
        steps = (_SERIES_STEPS if actual is None else len(actual)) if steps is None else steps
        n_known = max(2 * check_integer(steps, "steps", 1), _SERIES_STEPS)
        table = model.read_latest(X, n_known)
        if table.runs.units[-1]:
            raise ValueError(f"x_early must be one unit; it has {table.runs.units[-1] + 1}.")
        places, shown = model.locate_all(table), np.arange(table.blank_ends()[0][0])[-n_known:]
        known = model.spread(table.runs.values[table.rows[shown]], places)
        forecasts = prediction.forecast(model, table, steps, with_std=True)
        mean, std = (model.spread(np.asarray(part), places) for part in forecasts)
        real = np.full(mean.shape, np.nan)
        if actual is not None:
            if isinstance(actual := as_table(actual, Keys([], [], None)), pd.DataFrame):
                actual = actual.drop(columns=model.keys.names, errors="ignore")
            outcome = check_table(actual, "actual", allow_nan=True)
            values = model.spread(outcome.values, model.locate(outcome, places))[:steps]
            real[: len(values)] = values
        reach, blank = BAND_DEVIATIONS * std, np.full(known.size, np.nan)
        later = (np.append(blank, part) for part in (mean, mean - reach, mean + reach, real))
        rows, counts = table.next_rows(steps)
        times = table.index_after(np.append(shown, rows), np.append(0 * shown, counts))
        if table.frame is None:  # an array's times count from the forecast's origin
            times = pd.Index(np.arange(1 - len(shown), steps + 1), name="steps ahead")
        row = cls(np.append(known, np.full(mean.size, np.nan)), *later)
        return row, times.get_level_values(-1).astype(str)

    @property
    def unknown(self) -> Ints:
        return np.flatnonzero(np.isnan(self.known))

    @property
    def has_actual(self) -> bool:
        return not np.isnan(self.actual).all()

    def select(self, places: Ints) -> Row:
        return Row(*(part[places] for part in self))

    def standardised(self, columns: Columns) -> Row:
        return Row(*((part - columns.centre) / columns.spread for part in self))


class Columns(NamedTuple):
    """In group order."""

    centre: Floats
    spread: Floats  # 1 for a column that is set aside
    is_curve: bool  # each follows on from its neighbour, and more so than from a group before

    @classmethod
    def of(cls, model: Model) -> Columns:
        whole = model.gaussian
        draws = Sampler(whole).table(_DRAWS, np.random.default_rng(0))
        centre, spread = whole.mean, np.where(whole.aside, 1, draws.std(axis=0))
        draws = (draws - centre) / spread
        steps = np.abs(np.diff(centre)) / spread[1:] + np.abs(np.diff(np.log(spread)))
        lags = 1, min(int(model.grouping.sizes[-1]), whole.p - 1)
        beside, apart = (
            np.nanmedian(np.mean(draws[:, lag:] * draws[:, :-lag], axis=0)) for lag in lags
        )
        smooth = np.nanmedian(steps) < _SMOOTH and np.nanmax(steps) < _UNBROKEN
        return cls(centre, spread, bool(smooth and beside >= max(apart, _SMOOTH)))

    @property
    def share_an_axis(self) -> bool:
        centre, spread = self.centre, self.spread
        is_level = np.nanmax(centre) - np.nanmin(centre) < _ALIKE * np.median(spread)
        return self.is_curve or bool(is_level and spread.max() < _ALIKE * spread.min())


def name_measures(labels: Sequence[object], size: int) -> list[str]:
    """What recurs in the names of each group: `pulse` of `visit1_pulse` and `visit9_pulse`."""
    first, last = _without_shared_words(labels[:size]), _without_shared_words(labels[-size:])
    if first == last and len(set(last) - {""}) == size:
        return last
    return [f"column {i + 1}" for i in range(size)]


def _without_shared_words(labels: Sequence[object]) -> list[str]:
    texts = [" ".join(map(str, own)) if isinstance(own, tuple) else str(own) for own in labels]
    words = [re.findall(r"\d+|[^\W\d_]+|.", text) for text in texts]
    start, end = _count_shared(words), _count_shared([own[::-1] for own in words])
    return ["".join(own[start : len(own) - end]) for own in words]


def _count_shared(words: Sequence[list[str]]) -> int:
    return len(list(takewhile(lambda own: len(set(own)) == 1, zip(*words, strict=False))))


def _one_row(row: Any, name: str) -> Any:
    if isinstance(row, pd.Series):
        return row.to_frame().T
    table = np.reshape(row, (1, -1)) if np.ndim(row) < 2 else row
    if len(table) != 1:
        raise ValueError(f"{name} must be one row; it has {len(table)}.")
    return table
