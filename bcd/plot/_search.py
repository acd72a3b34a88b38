"""The points that a search tried."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._estimators.base import Estimator
from ._style import LEGEND_ABOVE, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def search(model: Estimator, *, ax: Axes | None = None) -> Axes:
    """The score at each point that a search tried, and the point that it chose.

    Of `BlockCholeskyAuto`, it shows the points with the chosen penalty and weights, each at its
    best number of factors.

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
        raise ValueError("BlockCholesky has no search to plot; the other estimators do.")
    if "penalty" in results:
        recipe = model._model.recipe
        kinds = zip(results["penalty"], results["reweighting"], results["n_passes"], strict=True)
        alike = [kind == (*recipe.last[:2], len(recipe.passes)) for kind in kinds]
        # Of points that differ only in their factors or earlier passes, the best is seen.
        results = results[alike].sort_values("score").drop_duplicates(["lambda1", "lambda2"])
    ax = get_axes(ax)
    from matplotlib.colors import PowerNorm

    scored = results["score"].notna()
    usable, unusable = results[scored], results[~scored]
    colours: dict[str, Any] = {"cmap": "viridis", "norm": PowerNorm(0.5)}
    points = ax.scatter("lambda1", "lambda2", c="score", data=usable, s=45, label=None, **colours)
    for (status, rows), marker in zip(unusable.groupby("status"), "x+12", strict=False):
        ax.scatter(rows["lambda1"], rows["lambda2"], marker=marker, color="0.5", label=status)
    ax.plot(model.lambda1_, model.lambda2_, "r*", markersize=14, mec="white", label="chosen")
    for set_scale, values in ((ax.set_xscale, results.lambda1), (ax.set_yscale, results.lambda2)):
        if values.min() > 0:
            set_scale("log")
        elif values.max() > 0:
            set_scale("symlog", linthresh=values[values > 0].min())
    ax.set(xlabel="λ1 (across groups)", ylabel="λ2 (within groups)")
    ax.legend(**LEGEND_ABOVE)
    ax.figure.colorbar(points, ax=ax, label="score (lower is better)")
    return ax
