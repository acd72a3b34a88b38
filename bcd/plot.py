"""Pictures of a fitted estimator. Each takes and returns a matplotlib Axes.

They need the extra: `pip install "block-cholesky[plot]"`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._common.arrays import Floats
from ._estimators.base import Estimator
from ._inputs.arguments import check_integer
from ._inputs.tables import check_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.colors import Normalize

__all__ = ["forecast", "matrix", "network", "search"]

_MOST_CELLS = 300
_MOST_TICKS = 12
_MOST_BOUNDARIES = 60
_MOST_NAMED_NODES = 70
_SIGNED = "RdBu_r"
_LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower left",
    "bbox_to_anchor": (0, 1),
    "ncols": 4,
    "frameon": False,
}


def matrix(model: Estimator, *, ax: Axes | None = None) -> Axes:
    """The partial correlations in group order, with the group boundaries.

    Past 300 columns, a cell stands for a square of pairs and shows the strongest.
    """
    ax, grouping, p = _axes(ax), model._model.grouping, model.n_features_in_
    links = model.partial_correlation().tocoo()
    pooled = -(-p // _MOST_CELLS)
    side = -(-p // pooled)
    pairs = links.row != links.col
    cells = tuple(grouping.rank[ends[pairs]] // pooled for ends in (links.row, links.col))
    highest, lowest = np.zeros((2, side, side))
    np.maximum.at(highest, cells, links.data[pairs])
    np.minimum.at(lowest, cells, links.data[pairs])
    strongest = np.where(highest >= -lowest, highest, lowest)

    image = ax.imshow(
        np.ma.masked_equal(strongest, 0),
        cmap=_SIGNED,
        norm=_signed_scale(strongest),
        extent=(0, side * pooled, side * pooled, 0),
        interpolation="nearest",
    )
    if len(grouping.sizes) <= _MOST_BOUNDARIES:
        for draw in (ax.hlines, ax.vlines):
            draw(grouping.bounds[1:-1], 0, p, color="0.5", linewidth=0.4)
    for axis in (ax.xaxis, ax.yaxis):
        _label_ticks(axis, grouping.bounds[:-1] + grouping.sizes / 2, grouping.names)
    ax.set(xlim=(0, p), ylim=(p, 0), xlabel="group", ylabel="group")
    ax.figure.colorbar(image, ax=ax, label="partial correlation", shrink=0.8, format="%g")
    return ax


def network(model: Estimator, *, max_edges: int = 1000, ax: Axes | None = None) -> Axes:
    """The columns on a circle, group by group clockwise, and the strongest edges between them."""
    check_integer(max_edges, "max_edges", 1)
    ax, grouping, p = _axes(ax), model._model.grouping, model.n_features_in_
    from matplotlib.collections import LineCollection

    n_groups = len(grouping.sizes)
    group = np.repeat(np.arange(n_groups), grouping.sizes)
    gap = 0.12 * p / max(n_groups, 4) if 1 < n_groups < p else 0
    angles = np.pi / 2 - 2 * np.pi * (np.arange(p) + gap * (group + 0.5)) / (p + gap * n_groups)
    nodes = np.column_stack([np.cos(angles), np.sin(angles)])

    places, values = model._model.ranked_links()
    shown = values[:max_edges][::-1]
    ends = nodes[places[:, :max_edges][:, ::-1]]
    lines = LineCollection(
        list(_arcs(*ends)),
        array=shown,
        cmap=_SIGNED,
        norm=_signed_scale(shown),
        linewidths=0.3 + 1.5 * np.abs(shown),
    )
    ax.add_collection(lines)
    shades = np.where(group % 2, "0.6", "0.15")
    ax.scatter(nodes[:, 0], nodes[:, 1], s=np.clip(1500 / p, 3, 30), c=list(shades), lw=0, zorder=3)

    if p <= _MOST_NAMED_NODES:
        _label_circle(ax, angles, model._model.column_index()[grouping.order], 6)
    else:
        middles = np.add.reduceat(angles, grouping.bounds[:-1]) / grouping.sizes
        stride = -(-n_groups // 40)
        _label_circle(ax, middles[::stride], grouping.names[::stride], 8)
    count = f"{len(values):,} edges"
    title = count if len(values) <= max_edges else f"the strongest {max_edges:,} of {count}"
    ax.set(xlim=(-1.45, 1.45), ylim=(-1.45, 1.45), aspect="equal", title=title)
    ax.set_axis_off()
    ax.figure.colorbar(lines, ax=ax, label="partial correlation", shrink=0.7, format="%g")
    return ax


def search(model: Estimator, *, ax: Axes | None = None) -> Axes:
    """The score at each point that an IC or CV search tried, and the point that it chose."""
    results = model._model.search_results
    if results is None:
        raise ValueError("Only BlockCholeskyIC and BlockCholeskyCV have a search to plot.")
    ax = _axes(ax)
    from matplotlib.colors import PowerNorm

    scored = results["score"].notna()
    usable, unusable = results[scored], results[~scored]
    colours: dict[str, Any] = {"cmap": "viridis", "norm": PowerNorm(0.5)}
    points = ax.scatter("lambda1", "lambda2", c="score", data=usable, s=45, label=None, **colours)
    for (status, rows), marker in zip(unusable.groupby("status"), "x+", strict=False):
        ax.scatter(rows["lambda1"], rows["lambda2"], marker=marker, color="0.5", label=status)
    ax.plot(model.lambda1_, model.lambda2_, "r*", markersize=14, mec="white", label="chosen")
    for set_scale, values in ((ax.set_xscale, results.lambda1), (ax.set_yscale, results.lambda2)):
        if values.min() > 0:
            set_scale("log")
        elif values.max() > 0:
            set_scale("symlog", linthresh=values[values > 0].min())
    ax.set(xlabel="λ1 (across groups)", ylabel="λ2 (within groups)")
    ax.legend(**_LEGEND_ABOVE)
    ax.figure.colorbar(points, ax=ax, label="score (lower is better)")
    return ax


def forecast(
    model: Estimator,
    x_early: ArrayLike,
    *,
    actual: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One row in group order: what is known, the forecast of the rest, and its 95% band.

    `x_early` is one row of what `model.forecast` takes, and `actual` one of what it returns.
    Of a long row, the view starts a little before the forecast.
    """
    gaussian, known = model._model, check_table(_one_row(x_early, "x_early"), "x_early")
    given, others = gaussian.split_columns(known)
    mean, std = (gaussian.spread(np.asarray(x), others)[0] for x in gaussian.forecast(known, True))
    ax, places = _axes(ax), np.arange(model.n_features_in_)
    dots: dict[str, Any] = {"marker": ".", "markersize": 3, "linewidth": 1}
    ax.plot(places, gaussian.spread(known.values, given)[0], color="0.3", label="known", **dots)
    ax.plot(places, mean, color="C0", label="forecast", **dots)
    # Each column gets a band of its own width, so a lone one shows too.
    sides = (places[:, None] + [-0.5, 0.5]).ravel()
    low, high = np.repeat([mean - 1.96 * std, mean + 1.96 * std], 2, axis=1)
    ax.fill_between(sides, low, high, color="C0", alpha=0.25, linewidth=0, label="95% band")
    if actual is not None:
        table = check_table(_one_row(actual, "actual"), "actual", allow_nan=True)
        columns = gaussian.locate(table)
        if columns is None and table.values.shape[1] != len(others):
            raise ValueError(f"actual must have the {len(others)} columns that are forecast.")
        values = gaussian.spread(table.values, others if columns is None else columns)[0]
        ax.plot(places, values, ".", color="C3", markersize=4, label="actual")
    first = max(gaussian.grouping.rank[others].min() - max(2 * len(others), 100), 0)
    _label_ticks(ax.xaxis, places[first:], gaussian.column_index()[gaussian.grouping.order[first:]])
    ax.set_xlim(first - 1, len(places))
    ax.legend(**_LEGEND_ABOVE)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(7, 5.6), layout="constrained")[1]


def _one_row(row: Any, name: str) -> Any:
    if isinstance(row, pd.Series):
        return row.to_frame().T
    table = np.reshape(row, (1, -1)) if np.ndim(row) < 2 else row
    if len(table) != 1:
        raise ValueError(f"{name} must be one row; it has {len(table)}.")
    return table


def _signed_scale(values: Floats) -> Normalize:
    """A root scale, on which weak links stay visible beside strong ones."""
    from matplotlib.colors import FuncNorm

    limit = np.abs(values).max(initial=0) or 1
    root = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
    return FuncNorm(root, -limit, limit)


def _arcs(starts: Floats, ends: Floats) -> Floats:
    """Curves that bend inwards, so that an edge between neighbours is not lost in the rim."""
    chord = np.linalg.norm(ends - starts, axis=1, keepdims=True)
    control = (starts + ends) / 2 * np.maximum(0.8 - 0.5 * chord, 0)
    t = np.linspace(0, 1, 17)[:, None]
    return (
        (1 - t) ** 2 * starts[:, None] + 2 * t * (1 - t) * control[:, None] + t**2 * ends[:, None]
    )


def _as_text(label: object) -> str:
    """Shortened, and with `$` escaped so that matplotlib does not read it as mathematics."""
    text = str(label)
    return (text if len(text) <= 24 else f"{text[:23]}…").replace("$", r"\$")


def _label_ticks(axis: Axis, positions: np.ndarray, labels: Sequence[object]) -> None:
    stride = -(-len(positions) // _MOST_TICKS)
    texts = [_as_text(label) for label in labels[::stride]]
    slanted = axis is axis.axes.xaxis and max(map(len, texts)) > 3
    style: dict[str, Any] = {"rotation": 40, "ha": "right"} if slanted else {}
    axis.set_ticks(positions[::stride], texts, **style)


def _label_circle(ax: Axes, angles: Floats, labels: Sequence[object], size: int) -> None:
    for angle, label in zip(angles, labels, strict=True):
        on_left = np.cos(angle) < 0
        ax.text(
            1.05 * np.cos(angle),
            1.05 * np.sin(angle),
            _as_text(label),
            rotation=np.degrees(angle) + 180 * on_left,
            rotation_mode="anchor",
            ha="right" if on_left else "left",
            va="center",
            fontsize=size,
        )
