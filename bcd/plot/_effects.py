"""The effects as a directed graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common.arrays import Floats
from .._estimators.fitted import FittedEstimator
from ._circle import arcs, as_lines, draw_nodes, place_nodes, places_of
from ._style import add_colour_bar, beyond_factors, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 300  # arrows; more would hide each other
_HEAD_AT = 13  # of a curve's 17 points; at the very end, the heads would lie on top of each other


def effects(
    model: FittedEstimator[Any], *, effects: pd.DataFrame | None = None, ax: Axes | None = None
) -> Axes:
    """The columns on a circle, with an arrow from each source to its target.

    A loop is a measure's effect on itself. A pair with several lags shows its strongest, and only
    the 300 strongest pairs are drawn. With common factors, they are those of `sparse_part_`.

    Parameters
    ----------
    model : fitted estimator
    effects : DataFrame or None
        Draw these and no others: rows of `model.effects()`, or of their `bcd.significance`.
    ax : matplotlib Axes or None

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> ax = bcd.plot.effects(bcd.BlockCholesky([5] * 3).fit(X))
    """
    sparse_part = model._model.sparse_part
    listed = sparse_part.effects() if effects is None else effects
    if not {"source", "target", "standardized"} <= set(getattr(listed, "columns", ())):
        raise ValueError("effects must be rows of model.effects(), or of their bcd.significance.")
    drawn = listed.sort_values("standardized", key=np.abs, ascending=False, kind="stable")
    drawn = drawn.drop_duplicates(["source", "target"]).iloc[:_MOST_DRAWN][::-1]
    if np.any((places := places_of(drawn, sparse_part)) < 0):
        raise ValueError("effects names a column that the model does not have.")

    ax, values = get_axes(ax), drawn["standardized"].to_numpy()
    nodes = place_nodes(sparse_part)
    curves, is_own = arcs(nodes[places], sideways=0.1), places[0] == places[1]
    curves[is_own] = _loops(nodes[places[0, is_own]], min(0.09, 2 / len(nodes)))
    ax.add_collection(lines := as_lines(curves, values))
    draw_nodes(ax, sparse_part, nodes)
    if len(values):
        heads, ways = curves[:, _HEAD_AT], curves[:, _HEAD_AT] - curves[:, _HEAD_AT - 1]
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        length = np.clip(4 / len(values), 0.06, 0.11)  # few arrows leave room for larger heads
        size: dict[str, Any] = {"units": "xy", "scale": 1 / length, "width": length / 5}
        ax.quiver(*heads.T, *ways.T, color=lines.to_rgba(values), pivot="mid", angles="xy", **size)
    count = f"{len(listed):,} effects{beyond_factors(model._model)}"
    ax.set_title(count if len(drawn) == len(listed) else f"{len(drawn):,} of {count}")
    add_colour_bar(ax, lines, "standardized effect")
    return ax


def _loops(nodes: Floats, radius: float) -> Floats:
    """Return a small circle for each node, just inside the rim."""
    turns = np.arctan2(nodes[:, 1], nodes[:, 0])[:, None] + np.linspace(0, 2 * np.pi, 17)
    return (1 - radius) * nodes[:, None] + radius * np.stack([np.cos(turns), np.sin(turns)], -1)
