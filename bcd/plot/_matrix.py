"""The partial correlations as a grid."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._estimators.fitted import FittedEstimator
from ._style import (
    MOST_NAMES,
    SIGNED,
    add_colour_bar,
    as_texts,
    beyond_factors,
    get_axes,
    label_ticks,
    signed_scale,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS, _MOST_BOUNDARIES = 300, 60


def matrix(model: FittedEstimator[Any], *, ax: Axes | None = None) -> Axes:
    """The partial correlations in group order, with the group boundaries.

    Up to 75 columns are named. Past 300, a cell stands for a square of pairs and shows the
    strongest. With common factors, they are those of `sparse_part_`.

    Parameters
    ----------
    model : fitted estimator
    ax : matplotlib Axes or None

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> ax = bcd.plot.matrix(bcd.BlockCholesky([5] * 3).fit(X))
    """
    ax, grouping, p = get_axes(ax), model._model.grouping, model.n_features_in_
    links = model._model.sparse_part.correlations_in_group_order().tocoo()
    pooled = -(-p // _MOST_CELLS)
    side = -(-p // pooled)
    pairs = links.row != links.col
    cells = tuple(ends[pairs] // pooled for ends in (links.row, links.col))
    highest, lowest = np.zeros((2, side, side))
    np.maximum.at(highest, cells, links.data[pairs])
    np.minimum.at(lowest, cells, links.data[pairs])
    strongest = np.where(highest >= -lowest, highest, lowest)

    image = ax.imshow(
        np.ma.masked_equal(strongest, 0),
        cmap=SIGNED,
        norm=signed_scale(strongest),
        extent=(0, side * pooled, side * pooled, 0),
        interpolation="nearest",
    )
    if len(grouping.sizes) <= _MOST_BOUNDARIES:
        for draw in (ax.hlines, ax.vlines):
            draw(grouping.bounds[1:-1], 0, p, color="0.5", linewidth=0.4)
    for axis in (ax.xaxis, ax.yaxis):
        label_ticks(axis, grouping.bounds[:-1] + grouping.sizes / 2, grouping.names)
    ax.set(xlim=(0, p), ylim=(p, 0), xlabel="group", ylabel="group")
    if p <= MOST_NAMES:
        names = as_texts(model._model.labels_at(slice(None)))
        ax.set_yticks(np.arange(p) + 0.5, names, fontsize=min(10, 340 / p))
        ax.set_ylabel("")
    add_colour_bar(ax, image, f"partial correlation{beyond_factors(model._model)}")
    return ax
