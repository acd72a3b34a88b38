"""The points that a search tried."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from .._common.candidate import Candidate
from .._estimators.base import Estimator
from ._style import LEGEND_ABOVE, add_colour_bar, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLAIN_RANGE = 100  # a narrower axis has too few powers of ten to be labelled by those


def search(model: Estimator, *, ax: Axes | None = None) -> Axes:
    """The score at each point that a search tried, and the point that it chose.

    Of `BlockCholeskyAuto`, it shows the points with the chosen penalty, weights and sharing, each
    at its best number of factors and lags.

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
    >>> ax = bcd.plot.search(bcd.BlockCholeskyCV([5] * 3).fit(X))
    """
    results = model._model.search_results
    if results is None:
        raise ValueError(f"{type(model).__name__} has no search to plot; IC, CV and Auto do.")
    if "penalty" in results:
        results = _alike(results, model._model.candidate)
    ax = get_axes(ax)
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import LogLocator

    scored = results["score"].notna()
    usable, unusable = results[scored], results[~scored]
    colours: dict[str, Any] = {"cmap": "viridis", "norm": PowerNorm(0.5)}
    points = ax.scatter("lambda1", "lambda2", c="score", data=usable, s=45, label=None, **colours)
    for (status, rows), marker in zip(unusable.groupby("status"), "x+12", strict=False):
        ax.scatter(rows["lambda1"], rows["lambda2"], marker=marker, color="0.5", label=status)
    ring: dict[str, Any] = {"markersize": 14, "markerfacecolor": "none", "markeredgewidth": 1.5}
    ax.plot(model.lambda1_, model.lambda2_, "ro", label="chosen", **ring)
    scales = (ax.set_xscale, ax.xaxis, results.lambda1), (ax.set_yscale, ax.yaxis, results.lambda2)
    for set_scale, axis, values in scales:
        if values.min() > 0:
            set_scale("log")
            if values.max() < _PLAIN_RANGE * values.min():
                axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")
        elif values.max() > 0:
            set_scale("symlog", linthresh=values[values > 0].min())
    ax.margins(0.08)
    ax.set(xlabel="λ1 (across groups)", ylabel="λ2 (within groups)")
    ax.legend(**LEGEND_ABOVE)
    add_colour_bar(ax, points, "score (lower is better)", "%.8g")
    return ax


def _alike(results: pd.DataFrame, candidate: Candidate) -> pd.DataFrame:
    """Of points that differ only in their factors, lags or earlier passes, the best is kept."""
    if "n_lags" in results:  # the penalties of a shared model are on another scale
        results = results[results["n_lags"].notna() == candidate.is_shared]
    kinds = zip(results["penalty"], results["reweighting"], strict=True)
    alike = results[[kind == candidate.last[:2] for kind in kinds]]
    last_pass = alike[alike["n_passes"] == len(candidate.passes)]
    # A pass that repeats the one before may have been tried at one point only.
    alike = last_pass if len(last_pass.drop_duplicates(["lambda1", "lambda2"])) > 1 else alike
    return alike.sort_values("score").drop_duplicates(["lambda1", "lambda2"])
