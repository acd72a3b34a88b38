"""The edges as a graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common.arrays import Ints
from .._estimators.fitted import FittedEstimator
from .._inputs.arguments import check_integer
from .._model.model import Model
from ._circle import arcs, as_lines, draw_nodes, place_nodes, places_of
from ._style import add_colour_bar, beyond_factors, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGES_EACH = 2


def network(
    model: FittedEstimator[Any],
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
    nodes, p = place_nodes(sparse_part), model.n_features_in_
    places, values = sparse_part.ranked_links()
    if edges is None:
        drawn = _thinned(places, p) if max_edges > (_EDGES_EACH + 1) * p else np.arange(len(values))
    else:
        drawn = _listed(edges, sparse_part, places)
    drawn = drawn[:max_edges][::-1]
    ax.add_collection(lines := as_lines(arcs(nodes[places[:, drawn]]), values[drawn]))
    draw_nodes(ax, sparse_part, nodes)
    count = f"{len(values):,} edges{beyond_factors(model._model)}"
    ax.set_title(count if len(drawn) == len(values) else f"{len(drawn):,} of {count}")
    add_colour_bar(ax, lines, "partial correlation")
    return ax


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
    keys = [model.gaussian.p, 1]
    return np.flatnonzero(np.isin(keys @ places, keys @ np.sort(places_of(edges, model), axis=0)))
