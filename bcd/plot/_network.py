"""The edges as a graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._estimators.base import Estimator
from .._inputs.arguments import check_integer
from .._inputs.groups import label_key
from .._model.model import Model
from ._style import (
    MOST_NAMES,
    SIGNED,
    add_colour_bar,
    as_texts,
    beyond_factors,
    evenly_spaced,
    get_axes,
    signed_scale,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES_EACH = 2
_MOST_LISTED, _MOST_ON_CIRCLE = 10, 40  # names of groups


def network(
    model: Estimator,
    *,
    max_edges: int = 1000,
    edges: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The columns on a circle, group by group clockwise, and the strongest edges between them.

    With common factors, they are those of `sparse_part_`.

    Parameters
    ----------
    model : fitted estimator
    max_edges : int
        The most to draw. Of a dense graph, only each column's two strongest are drawn.
    edges : DataFrame or None
        Draw these and no others: rows of `model.edges()`, `bcd.significance` or `bcd.stability`.
    ax : matplotlib Axes or None

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> model = bcd.BlockCholesky([5] * 3).fit(X)
    >>> stable = bcd.stability(model, X, n_resamples=10).query("frequency >= 0.8")
    >>> ax = bcd.plot.network(model, edges=stable)
    """
    check_integer(max_edges, "max_edges", 1)
    ax, sparse_part = get_axes(ax), model._model.sparse_part
    grouping, p = sparse_part.grouping, model.n_features_in_
    from matplotlib.collections import LineCollection

    n_groups = len(grouping.sizes)
    group = np.repeat(np.arange(n_groups), grouping.sizes)
    gap = 0.12 * p / max(n_groups, 4) if 1 < n_groups < p else 0
    angles = np.pi / 2 - 2 * np.pi * (np.arange(p) + gap * (group + 0.5)) / (p + gap * n_groups)
    nodes = np.column_stack([np.cos(angles), np.sin(angles)])

    places, values = sparse_part.ranked_links()
    if edges is None:
        drawn = _thinned(places, p) if max_edges > (_EDGES_EACH + 1) * p else np.arange(len(values))
    else:
        drawn = _listed(edges, sparse_part, places)
    drawn = drawn[:max_edges][::-1]
    shown, ends = values[drawn], nodes[places[:, drawn]]
    lines = LineCollection(
        list(_arcs(*ends)),
        array=shown,
        cmap=SIGNED,
        norm=signed_scale(shown),
        linewidths=0.3 + 1.5 * np.abs(shown),
    )
    ax.add_collection(lines)
    colours = _group_colours(n_groups)
    ax.scatter(
        nodes[:, 0], nodes[:, 1], s=np.clip(1500 / p, 6, 30), c=colours[group], lw=0, zorder=3
    )

    if p <= MOST_NAMES:
        _label_circle(ax, angles, sparse_part.labels_at(slice(None)), 6)
        if 1 < n_groups < p:
            _list_groups(ax, colours, grouping.names)
    else:
        middles = np.add.reduceat(angles, grouping.bounds[:-1]) / grouping.sizes
        stride = -(-n_groups // _MOST_ON_CIRCLE)
        _label_circle(ax, middles[::stride], grouping.names[::stride], 8)
    count = f"{len(values):,} edges{beyond_factors(model._model)}"
    title = count if len(drawn) == len(values) else f"{len(drawn):,} of {count}"
    reach = 1.65 if p <= MOST_NAMES else 1.25
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal", title=title)
    ax.set_axis_off()
    add_colour_bar(ax, lines, "partial correlation")
    return ax


def _group_colours(count: int) -> Floats:
    """Distinct ones for a few groups, and else a scale from the first to the last."""
    from matplotlib import colormaps

    if count <= _MOST_LISTED:
        return np.asarray(colormaps["tab10"](np.arange(count)))
    return np.asarray(colormaps["viridis"](np.linspace(0, 0.92, count)))


def _list_groups(ax: Axes, colours: Floats, names: Sequence[object]) -> None:
    from matplotlib.lines import Line2D

    listed = evenly_spaced(len(names), _MOST_LISTED)
    dots = [Line2D([], [], marker="o", linewidth=0, color=tuple(colours[i])) for i in listed]
    style: dict[str, Any] = {
        "frameon": False,
        "handletextpad": 0,
        "columnspacing": 1,
        "fontsize": 9,
    }
    texts = as_texts([names[i] for i in listed])
    ax.legend(dots, texts, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, **style)


def _thinned(places: Ints, p: int) -> Ints:
    """The edges that are among the strongest few at one of their ends."""
    if places.shape[1] <= (_EDGES_EACH + 1) * p:
        return np.arange(places.shape[1])
    ends = pd.Series(places.T.ravel())
    return np.flatnonzero(
        ends.groupby(ends).cumcount().to_numpy().reshape(-1, 2).min(axis=1) < _EDGES_EACH
    )


def _listed(edges: pd.DataFrame, model: Model, places: Ints) -> Ints:
    if not {"source", "target"} <= set(getattr(edges, "columns", ())):
        raise ValueError("edges must be rows of model.edges(), bcd.significance or bcd.stability.")
    known = {label_key(name): i for i, name in enumerate(model.labels_at(slice(None)))}
    ends = [[known.get(label_key(name), -1) for name in edges[own]] for own in ("source", "target")]
    keys = [len(known), 1]
    return np.flatnonzero(np.isin(keys @ places, keys @ np.sort(ends, axis=0)))


def _arcs(starts: Floats, ends: Floats) -> Floats:
    """Curves that bend inwards, so that an edge between neighbours is not lost in the rim."""
    chord = np.linalg.norm(ends - starts, axis=1, keepdims=True)
    control = (starts + ends) / 2 * np.maximum(0.8 - 0.5 * chord, 0)
    t = np.linspace(0, 1, 17)[:, None]
    return (
        (1 - t) ** 2 * starts[:, None] + 2 * t * (1 - t) * control[:, None] + t**2 * ends[:, None]
    )


def _label_circle(ax: Axes, angles: Floats, labels: Sequence[object], size: int) -> None:
    for angle, label in zip(angles, as_texts(labels), strict=True):
        on_left = np.cos(angle) < 0
        ax.text(
            1.05 * np.cos(angle),
            1.05 * np.sin(angle),
            label,
            rotation=np.degrees(angle) + 180 * on_left,
            rotation_mode="anchor",
            ha="right" if on_left else "left",
            va="center",
            fontsize=size,
        )
