"""The picture of one row, or of a series, and its forecast."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.arrays import Ints
from .._estimators.base import Estimator
from .._estimators.var import BlockCholeskyVAR
from .._model.imputation import BAND_DEVIATIONS
from .._model.model import Model
from ._row import Columns, Row, name_measures
from ._style import LEGEND_ABOVE, as_texts, evenly_spaced, get_axes, label_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS, _MOST_OVERLAID, _MOST_NAMED, _MOST_DOTS = 8, 2, 24, 150
_NAMED_CONTEXT, _CURVE_CONTEXT = 6, 70  # known columns in view; a curve is read by its shape
_IN_DEVIATIONS = "standard deviations from the mean"
_KNOWN, _FORECAST, _ACTUAL = "0.3", "C0", "C3"


def forecast(
    model: Estimator | BlockCholeskyVAR,
    x_early: ArrayLike,
    *,
    actual: ArrayLike | None = None,
    steps: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One row in group order: what is known, the forecast of the rest, and its 95% band.

    Measures that recur in every group get a panel each, in their own units; two share one, and of
    more than eight, a forecast far ahead shows some. Up to eight forecasts of unlike columns get a
    panel each too, and more are put on a common scale. The view starts a little before them.
    A series has a panel for each of up to eight measures, along its times.

    Parameters
    ----------
    model : fitted estimator
    x_early, actual : Series or array
        One row of what `model.forecast` takes, and optionally of what it returns. For a series,
        one unit's rows so far, and optionally those that followed.
    steps : int or None
        For a series, how far to forecast. None is as far as `actual` goes, or else 12.
    ax : matplotlib Axes or None
        Any panels are its `child_axes`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> ax = bcd.plot.forecast(bcd.BlockCholesky([5] * 3).fit(X), X[0, :10], actual=X[0, 10:])
    """
    if isinstance(model, BlockCholeskyVAR):
        row, times = Row.of_series(model._model, x_early, actual, steps)
        measures = model._model.labels_at(slice(None))
        _draw_panels(ax := get_axes(ax), row, measures, times, str(times.name or "time"))
    elif steps is not None:
        raise ValueError("steps is for a BlockCholeskyVAR; this model forecasts the rest of a row.")
    else:
        _draw_row(model._model, Row.of(model._model, x_early, actual), ax := get_axes(ax))
    labelled: Any = (ax.child_axes or [ax])[-1]
    ax.legend(*labelled.get_legend_handles_labels(), **LEGEND_ABOVE)
    return ax


def _draw_row(fitted: Model, row: Row, ax: Axes) -> None:
    columns, grouping = Columns.of(fitted), fitted.grouping
    names, sizes = fitted.labels_at(slice(None)), grouping.sizes
    is_far = len(row.unknown) > max(3 * sizes[0], _MOST_DOTS)
    recurs = np.ptp(sizes) == 0 and len(sizes) > 3 and sizes[0] > 1 and not columns.is_curve
    if recurs and (sizes[0] <= _MOST_PANELS or is_far):
        measures = name_measures(names, sizes[0])
        if sizes[0] <= _MOST_OVERLAID:
            _draw_overlaid(ax, _on_one_axis(ax, row, columns), measures, grouping.names)
        else:
            _draw_panels(ax, row, measures, grouping.names, "group")
    elif not columns.share_an_axis and len(row.unknown) <= _MOST_PANELS:
        _draw_apart(ax, row, columns, names)
    else:
        _draw_columns(ax, _on_one_axis(ax, row, columns), names, columns.is_curve)


def _start_of_forecast(row: Row) -> int:
    """After the last known cell, or else at the first hole."""
    end = int(np.flatnonzero(~np.isnan(row.known)).max(initial=-1)) + 1
    return end if end < len(row.known) else int(row.unknown[0])


def _on_one_axis(ax: Axes, row: Row, columns: Columns) -> Row:
    ax.set_ylabel("value" if columns.share_an_axis else _IN_DEVIATIONS)
    return row if columns.share_an_axis else row.standardised(columns)


def _draw_columns(ax: Axes, row: Row, names: pd.Index, is_curve: bool) -> None:
    places, unknown = np.arange(len(names)), row.unknown
    first = int(unknown[0])
    is_named = len(unknown) <= _MOST_NAMED and not is_curve
    context = max(len(names) - first, _CURVE_CONTEXT * is_curve)
    start = max(first - (_NAMED_CONTEXT if is_named else context), 0)
    row = row._replace(known=np.where(places < start, np.nan, row.known))
    dots: dict[str, Any] = {"marker": ".", "markersize": 4, "linewidth": 1 if is_curve else 0}
    ax.plot(places, row.known, color=_KNOWN, label="known", **dots)
    ax.plot(places, row.mean, color=_FORECAST, label="forecast", **dots)
    # Each column gets a band of its own width, so a lone one shows too.
    sides = (places[:, None] + [-0.5, 0.5]).ravel()
    low, high = np.repeat([row.low, row.high], 2, axis=1)
    ax.fill_between(sides, low, high, color=_FORECAST, alpha=0.25, linewidth=0, label="95% band")
    if row.has_actual:
        ax.plot(places, row.actual, ".", color=_ACTUAL, markersize=4, label="actual")
    # Counted from the end, the ticks always name some of what is forecast.
    ticks: Ints = places[start:][::-1]
    if is_named:
        ticks = ticks if len(ticks) <= _MOST_NAMED else unknown
        label_ticks(ax.xaxis, ticks, names[ticks], _MOST_NAMED)
    else:
        label_ticks(ax.xaxis, ticks, names[ticks])
    ax.set_xlim(start - 1, len(places))


def _draw_apart(ax: Axes, row: Row, columns: Columns, names: pd.Index) -> None:
    """Each forecast has an axis of its own, with the range that its column usually has."""
    places = row.unknown
    for i, place in enumerate(places):
        panel = ax.inset_axes(((i + 0.45) / len(places), 0, 0.5 / len(places), 1))
        usual = columns.centre[place] + BAND_DEVIATIONS * columns.spread[place] * np.array([-1, 1])
        if row.low[place] < row.high[place]:  # else it is set aside
            panel.fill_between([-1, 1], *usual, color="0.9", linewidth=0, label="95% of all rows")
        panel.plot(0, row.mean[place], "o", color=_FORECAST, label="forecast")
        band = [-0.6, 0.6], row.low[place], row.high[place]
        panel.fill_between(*band, color=_FORECAST, alpha=0.25, linewidth=0, label="95% band")
        if row.has_actual:
            panel.plot(0, row.actual[place], "x", color=_ACTUAL, mew=2, label="actual")
        panel.set(xlim=(-1, 1), xticks=[])
        _trim_panel(panel)
    label_ticks(ax.xaxis, np.arange(len(places)) + 0.7, names[places])
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlim=(0, len(places)), ylim=(0, 1), yticks=[], frame_on=False)


def _show_times(ax: Axes, row: Row, names: Sequence[object]) -> tuple[Ints, int]:
    """Label the times that are in view. Return them, and the first that is forecast."""
    first = _start_of_forecast(row) * len(names) // len(row.known)
    times = np.arange(max(first - max(2 * (len(names) - first), 10), 0), len(names))
    label_ticks(ax.xaxis, times, names[times[0] :])
    ax.set_xlim(times[0] - 0.5, times[-1] + 0.5)
    return times, first


def _draw_overlaid(ax: Axes, row: Row, measures: list[str], groups: Sequence[object]) -> None:
    times, size = _show_times(ax, row, groups)[0], len(measures)
    for i, name in enumerate(as_texts(measures)):
        _draw_series(ax, times, row.select(size * times + i), [f"C{i}"] * 3, [name, *"___"])
    marks = "; crosses are actual" * row.has_actual
    ax.set_xlabel(f"group (dotted: the forecast, with its 95% band{marks})")


def _draw_panels(
    ax: Axes, row: Row, measures: Sequence[object], groups: Sequence[object], title: str
) -> None:
    (times, first), size = _show_times(ax, row, groups), len(measures)
    colours = _KNOWN, _FORECAST, _ACTUAL
    labels = "known", "forecast", "95% band", "actual" if row.has_actual else "_"
    shown, names = evenly_spaced(size, _MOST_PANELS), as_texts(measures)
    for place, i in enumerate(shown.tolist(), 1):
        panel = ax.inset_axes((0, 1 - place / len(shown), 1, 0.88 / len(shown)))
        _draw_series(panel, times, row.select(size * times + i), colours, labels)
        panel.set(xlim=ax.get_xlim(), xticks=[], facecolor="none")
        panel.set_ylabel(names[i], rotation=0, ha="right", va="center")
        _trim_panel(panel)
    some = f" ({len(shown)} of its {size:,} columns)" * (len(shown) < size)
    ax.axvline(first - 0.5, color="0.8", linewidth=0.8)
    ax.set(xlabel=f"{title}{some}", yticks=[], frame_on=False)


def _draw_series(
    ax: Axes, times: Ints, row: Row, colours: Sequence[str], labels: Sequence[str]
) -> None:
    path, low, high = (np.where(np.isnan(row.known), own, row.known) for own in row[1:4])
    ax.plot(times, row.known, ".-", color=colours[0], label=labels[0], zorder=3)
    ax.plot(times, path, ":", color=colours[1], label=labels[1])
    ax.fill_between(times, low, high, color=colours[1], alpha=0.2, linewidth=0, label=labels[2])
    ax.plot(times, row.actual, "x", color=colours[2], label=labels[3])


def _trim_panel(panel: Axes) -> None:
    panel.spines[["top", "right"]].set_visible(False)
    panel.tick_params(labelsize=8)
    panel.ticklabel_format(axis="y", useOffset=False)
    panel.margins(y=0.1)
