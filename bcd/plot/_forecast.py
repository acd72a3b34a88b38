"""One row and its forecast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.arrays import Floats
from .._estimators.base import Estimator
from .._inputs.tables import check_table
from .._model.record import Model
from ._style import LEGEND_ABOVE, as_texts, get_axes, label_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 8
_DRAWS = 400  # close enough for a picture, and they need no dense matrix
# Columns form a curve if the typical and the largest step between them are below these deviations.
_SMOOTH, _UNBROKEN = 0.4, 2
_ALIKE = 5  # columns share an axis if their spreads and means are within this many deviations


def forecast(
    model: Estimator,
    x_early: ArrayLike,
    *,
    actual: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One row in group order: what is known, the forecast of the rest, and its 95% band.

    Unlike columns are put on a common scale, in standard deviations from their means. A few
    measures that recur in every group get a line each. Of a long row, the view starts a little
    before the forecast.

    Parameters
    ----------
    model : fitted estimator
    x_early, actual : Series or array
        One row of what `model.forecast` takes, and optionally of what it returns.
    ax : matplotlib Axes or None

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> ax = bcd.plot.forecast(bcd.BlockCholesky([5] * 3).fit(X), X[0, :10], actual=X[0, 10:])
    """
    gaussian = model._model
    row = _Row.of(gaussian, x_early, actual)
    ax, names, sizes = (
        get_axes(ax),
        gaussian.column_index()[gaussian.grouping.order],
        gaussian.grouping.sizes,
    )
    draws = gaussian.distribution.sample(_DRAWS, np.random.default_rng(0))
    centre, spread = (
        gaussian.distribution.mean,
        np.where(gaussian.distribution.aside, 1, draws.std(axis=0)),
    )
    is_curve = _is_curve(centre, spread, (draws - centre) / spread, int(sizes[-1]))
    is_level = np.nanmax(centre) - np.nanmin(centre) < _ALIKE * np.median(spread)
    alike = is_curve or (is_level and spread.max() < _ALIKE * spread.min())
    if not alike:
        row = row.standardised(centre, spread)
        ax.set_ylabel("standard deviations from the mean")
    first = int(np.flatnonzero(np.isnan(row.known))[0])
    if not is_curve and np.ptp(sizes) == 0 and 1 < sizes[0] <= _MOST_LINES and len(sizes) > 3:
        _draw_measures(ax, row, first, as_texts(names[-sizes[0] :]), gaussian.grouping.names)
    else:
        _draw_columns(ax, row, first, names, joined=is_curve)
    ax.legend(**LEGEND_ABOVE)
    return ax


class _Row(NamedTuple):
    """In group order, with NaN where there is nothing to draw."""

    known: Floats
    mean: Floats
    low: Floats
    high: Floats
    actual: Floats

    @classmethod
    def of(cls, model: Model, x_early: Any, actual: Any) -> _Row:
        table = check_table(_one_row(x_early, "x_early"), "x_early", allow_nan=True)
        given, others = model.split_columns(table)
        mean, std = (model.spread(np.asarray(x), others)[0] for x in model.forecast(table, True))
        real = np.full_like(mean, np.nan)
        if actual is not None:
            outcome = check_table(_one_row(actual, "actual"), "actual", allow_nan=True)
            columns = model.locate(outcome)
            if columns is None and outcome.values.shape[1] != len(others):
                raise ValueError(f"actual must have the {len(others)} columns that are forecast.")
            real = model.spread(outcome.values, others if columns is None else columns)[0]
        return cls(
            model.spread(table.values, given)[0], mean, mean - 1.96 * std, mean + 1.96 * std, real
        )

    def standardised(self, centre: Floats, spread: Floats) -> _Row:
        return _Row(*((part - centre) / spread for part in self))


def _is_curve(centre: Floats, spread: Floats, draws: Floats, size: int) -> bool:
    """Whether each column follows on from its neighbour, and more so than from a group before."""
    steps = np.abs(np.diff(centre)) / spread[1:] + np.abs(np.diff(np.log(spread)))
    lags = 1, min(size, len(centre) - 1)
    beside, apart = (
        np.nanmedian(np.mean(draws[:, lag:] * draws[:, :-lag], axis=0)) for lag in lags
    )
    smooth = np.nanmedian(steps) < _SMOOTH and np.nanmax(steps) < _UNBROKEN
    return bool(smooth and beside >= max(apart, _SMOOTH))


def _draw_columns(ax: Axes, row: _Row, first: int, names: pd.Index, joined: bool) -> None:
    places = np.arange(len(names))
    start = max(first - max(len(names) - first, 70), 0)
    row = row._replace(known=np.where(places < start, np.nan, row.known))
    dots: dict[str, Any] = {"marker": ".", "markersize": 4, "linewidth": 1 if joined else 0}
    ax.plot(places, row.known, color="0.3", label="known", **dots)
    ax.plot(places, row.mean, color="C0", label="forecast", **dots)
    # Each column gets a band of its own width, so a lone one shows too.
    sides = (places[:, None] + [-0.5, 0.5]).ravel()
    low, high = np.repeat([row.low, row.high], 2, axis=1)
    ax.fill_between(sides, low, high, color="C0", alpha=0.25, linewidth=0, label="95% band")
    if not np.isnan(row.actual).all():
        ax.plot(places, row.actual, ".", color="C3", markersize=4, label="actual")
    # Counted from the end, the ticks always name some of what is forecast.
    label_ticks(ax.xaxis, places[start:][::-1], names[start:][::-1])
    ax.set_xlim(start - 1, len(places))


def _draw_measures(
    ax: Axes, row: _Row, first: int, measures: list[str], groups: Sequence[object]
) -> None:
    size = len(measures)
    start = max(first // size - max(2 * (len(groups) - first // size), 10), 0)
    times = np.arange(start, len(groups))
    for i, name in enumerate(measures):
        known, mean, low, high, actual = (part[i::size][start:] for part in row)
        path, colour = np.where(np.isnan(known), mean, known), f"C{i}"
        ax.plot(times, known, ".-", color=colour, label=name)
        ax.plot(times, path, ":", color=colour)
        low, high = (np.where(np.isnan(known), side, known) for side in (low, high))
        ax.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        ax.plot(times, actual, "x", color=colour)
    label_ticks(ax.xaxis, times, groups[start:])
    marks = "; crosses are actual" * (not np.isnan(row.actual).all())
    ax.set_xlabel(f"group (dotted: the forecast, with its 95% band{marks})")


def _one_row(row: Any, name: str) -> Any:
    if isinstance(row, pd.Series):
        return row.to_frame().T
    table = np.reshape(row, (1, -1)) if np.ndim(row) < 2 else row
    if len(table) != 1:
        raise ValueError(f"{name} must be one row; it has {len(table)}.")
    return table
