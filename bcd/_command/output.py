"""What the command writes."""

from contextlib import ExitStack
from pathlib import Path

import pandas as pd
from scipy.io import mmwrite

from .. import plot
from .._common.errors import warn
from .._common.files import replacing
from .._estimators.base import Estimator

_PICTURES = ("matrix.png", "network.png", "search.png")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def to_csv(frame: pd.DataFrame) -> str:
    safe = pd.concat(
        [
            column if column.dtype.kind in "if" else column.map(_as_text)
            for _, column in frame.items()
        ],
        axis=1,
    )
    return str(safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n"))


def describe(model: Estimator, edges: pd.DataFrame, method: str) -> str:
    sizes = model._model.grouping.sizes
    shown = ", ".join(map(str, sizes[:12])) + (", ..." if len(sizes) > 12 else "")
    within = int((edges["link"] == "within").sum())
    p = model.n_features_in_
    full = (
        "\n  Every pair is linked. For a graph, try --select graph, or read the top of edges.csv."
        if len(edges) == p * (p - 1) // 2 > 3
        else ""
    )
    return (
        f"groups: {len(sizes):,}, of size {sizes[0] if sizes.min() == sizes.max() else shown}\n"
        f"penalties: lambda1 = {model.lambda1_:.4g}, lambda2 = {model.lambda2_:.4g} "
        f"({model.penalty}, {method})\n"
        f"edges: {len(edges):,} ({within:,} within groups, {len(edges) - within:,} across){full}\n"
        f"converged: {'yes' if model.converged_ else 'NO'} (violation "
        f"{model.kkt_violation_:.1e}, tolerance {model.tol:.0e})"
    )


def write_results(model: Estimator, edges: pd.DataFrame, folder: Path, pictures: bool) -> list[str]:
    """Write every file aside first, so that a failure leaves earlier results as they were."""
    folder.mkdir(parents=True, exist_ok=True)
    written = []
    with ExitStack() as stack:

        def scratch(name: str) -> Path:
            written.append(name)
            return stack.enter_context(replacing(folder / name))

        model.save(scratch("model.npz"))
        text = to_csv(edges)
        # Without the mark, Excel reads anything but ASCII in the wrong encoding.
        scratch("edges.csv").write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
        with scratch("precision.mtx").open("wb") as file:
            mmwrite(file, model.sparse_precision_, symmetry="symmetric", precision=17)
        if pictures:
            from matplotlib.figure import Figure

            searched = model._model.search_results is not None
            for draw in [plot.matrix, plot.network, *[plot.search] * searched]:
                figure = Figure(figsize=(8, 6.5), layout="constrained")
                draw(model, ax=figure.subplots())
                figure.savefig(scratch(f"{draw.__name__}.png"), dpi=150)
    stale = [name for name in _PICTURES if name not in written and (folder / name).exists()]
    if stale:
        warn(f"{folder} still has pictures of an earlier fit: {', '.join(stale)}.")
    return written
