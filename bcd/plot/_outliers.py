"""A control chart of the rows' p-values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._common.arrays import Floats
from ._style import LEGEND_ABOVE, as_texts, get_axes, label_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.01
_LEAST_SHOWN = 1e-12  # a lower p-value says no more, and would squeeze all the others together
_MOST_NAMED, _NAME_WIDTH = 8, 0.025  # and the share of the axis that an upright name takes


def outliers(found: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A control chart: each row's p-value in the table's order, with the most unusual on top.

    One row in a hundred passes the dashed line by chance. The solid line allows for the number of
    rows, so that any row passes it in one table of a hundred. The worst rows beyond it are named,
    each with its most unusual column.

    Parameters
    ----------
    found : DataFrame
        The result of `outliers` or `cross_val_outliers`.
    ax : matplotlib Axes or None

    Returns
    -------
    Axes

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> ax = bcd.plot.outliers(bcd.cross_val_outliers(bcd.BlockCholesky([5] * 3).fit(X), X))
    """
    if not isinstance(found, pd.DataFrame) or "p_value" not in found or found.empty:
        raise ValueError(
            "found must be the table of outliers or cross_val_outliers, with a p_value column and "
            "at least one row."
        )
    ax, p_values, limit = get_axes(ax), found["p_value"].to_numpy(float), _LEVEL / len(found)
    rows, shown = np.arange(len(found)), p_values.clip(_LEAST_SHOWN)
    colours = np.select([p_values < limit, p_values < _LEVEL], ["C3", "C1"], "0.55")
    ax.scatter(rows, shown, c=colours, s=np.where(p_values < _LEVEL, 24, 10), zorder=3)
    ax.axhline(_LEVEL, color="C1", linestyle="--", label=f"{_LEVEL:.0%} for each row")
    ax.axhline(limit, color="C3", label=f"{_LEVEL:.0%} for the whole table")

    labels = [_as_label(label) for label in found.index]
    for row in _rows_to_name(p_values, limit):
        parts = [labels[row], *([found["column"].iloc[row]] if "column" in found else [])]
        ax.annotate(
            ": ".join(as_texts(parts)),
            (row, shown[row]),
            (0, -6),
            textcoords="offset points",
            ha="center",
            va="top",
            rotation=90,
            fontsize="small",
        )
    ax.set_yscale("log")
    ax.set_ylim(2, min(np.nanmin(shown), limit) / 3)
    label_ticks(ax.xaxis, rows, labels)
    floor = f" (at least {_LEAST_SHOWN:g})" * bool(np.any(p_values < _LEAST_SHOWN))
    ax.set(xlabel="row", ylabel=f"p-value{floor}")
    ax.legend(**LEGEND_ABOVE)
    return ax


def _rows_to_name(p_values: Floats, limit: float) -> list[int]:
    """Return the worst rows beyond the limit, but none whose name would cover a worse one's."""
    named: list[int] = []
    for row in np.argsort(p_values, kind="stable")[: np.sum(p_values < limit)].tolist():
        if all(abs(row - other) > _NAME_WIDTH * len(p_values) for other in named):
            named.append(row)
    return named[:_MOST_NAMED]


def _as_label(label: object) -> str:
    """Return a row's label as short text, without brackets or the hour of a whole day."""
    parts = label if isinstance(label, tuple) else (label,)
    return " ".join(str(part).removesuffix(" 00:00:00") for part in parts)
