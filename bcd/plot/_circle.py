"""The columns on a circle, for the pictures that draw links between them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._inputs.groups import label_key
from .._model.model import Model
from ._style import MOST_NAMES, SIGNED, as_texts, evenly_spaced, signed_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection

_MOST_LISTED, _MOST_ON_CIRCLE = 10, 40  # names of groups


def place_nodes(model: Model) -> Floats:
    """Return the point of each column: group by group clockwise, with a gap between groups."""
    grouping, p, n_groups = model.grouping, model.gaussian.p, len(model.grouping.sizes)
    group = np.repeat(np.arange(n_groups), grouping.sizes)
    gap = 0.12 * p / max(n_groups, 4) if 1 < n_groups < p else 0
    angles = np.pi / 2 - 2 * np.pi * (np.arange(p) + gap * (group + 0.5)) / (p + gap * n_groups)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def draw_nodes(ax: Axes, model: Model, nodes: Floats) -> None:
    """Draw and name the columns, or their groups if they are many."""
    grouping, p, n_groups = model.grouping, model.gaussian.p, len(model.grouping.sizes)
    group, colours = np.repeat(np.arange(n_groups), grouping.sizes), _group_colours(n_groups)
    angles = np.unwrap(np.arctan2(nodes[:, 1], nodes[:, 0]))
    ax.scatter(
        nodes[:, 0], nodes[:, 1], s=np.clip(1500 / p, 6, 30), c=colours[group], lw=0, zorder=3
    )
    if p <= MOST_NAMES:
        _label_circle(ax, angles, model.labels_at(slice(None)), 6 if p > _MOST_LISTED else 9)
        if 1 < n_groups < p:
            _list_groups(ax, colours, grouping.names)
    else:
        middles = np.add.reduceat(angles, grouping.bounds[:-1]) / grouping.sizes
        stride = -(-n_groups // _MOST_ON_CIRCLE)
        _label_circle(ax, middles[::stride], grouping.names[::stride], 8)
    reach = 1.65 if p <= MOST_NAMES else 1.25
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()


def as_lines(curves: Floats, values: Floats) -> LineCollection:
    """Return the links' curves, with the colour and the width of their values."""
    from matplotlib.collections import LineCollection

    widths = 0.3 + 1.5 * np.abs(values).clip(max=1)
    return LineCollection(
        list(curves), array=values, cmap=SIGNED, norm=signed_scale(values), linewidths=widths
    )


def arcs(pairs: Floats, sideways: float = 0) -> Floats:
    """Return curves that bend inwards, so that a link between neighbours is not lost in the rim.

    They also bend to their left by `sideways`, which keeps the two directions of a pair apart.
    """
    starts, ends = pairs
    chord = np.linalg.norm(ends - starts, axis=1, keepdims=True)
    control = (starts + ends) / 2 * np.maximum(0.8 - 0.5 * chord, 0)
    control += sideways * (ends - starts)[:, ::-1] * [-1, 1]
    t = np.linspace(0, 1, 17)[:, None]
    return (
        (1 - t) ** 2 * starts[:, None] + 2 * t * (1 - t) * control[:, None] + t**2 * ends[:, None]
    )


def places_of(links: pd.DataFrame, model: Model) -> Ints:
    """Return the places of a table's sources and targets, as two rows; -1 for an unknown name."""
    known = {label_key(name): i for i, name in enumerate(model.labels_at(slice(None)))}
    ends = [[known.get(label_key(name), -1) for name in links[end]] for end in ("source", "target")]
    return np.array(ends, dtype=int)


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
