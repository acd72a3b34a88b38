"""What the command writes."""

import csv
import io
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import IO, Any, TextIO

import numpy as np
import pandas as pd
from scipy.io import mmwrite
from scipy.sparse import csr_array

from .. import plot
from .._common.files import Writer
from .._estimators.base import Estimator
from .._estimators.cross_outliers import cross_val_outliers
from .._estimators.significance import links_with_z
from .._estimators.var import BlockCholeskyVAR
from .._model.labelled import Labelled
from .._model.model import Model
from .._tables.layout import FORMULA_STARTS
from .folder import write_folder

_FALSE_SHARE = 0.05  # among the links that count as significant
_UNUSUAL = 0.01  # a row's p-value
_CHUNK_CELLS = 2**16

_Fitted = Estimator | BlockCholeskyVAR
_Tables = dict[str, pd.DataFrame]
_Pictures = dict[str, Callable[..., object]]


def _as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def _as_cells(column: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    return np.fromiter([*map(_as_text, distinct.tolist()), None], dtype=object)[codes]


def write_csv(frame: pd.DataFrame, file: TextIO, with_header: bool = True) -> None:
    """pandas would take each column on its own, which is slow in a wide table."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerows([map(_as_text, frame.columns.tolist())] * with_header)
    is_float = np.array([dtype.kind == "f" for dtype in frame.dtypes])
    numbers = frame.iloc[:, is_float].to_numpy(float)
    others = {j: _as_cells(frame.iloc[:, j]) for j in np.flatnonzero(~is_float)}
    height = max(_CHUNK_CELLS // len(is_float), 1)
    for start in range(0, len(frame), height):
        own = numbers[rows := slice(start, start + height)]
        cells = np.empty((len(own), len(is_float)), dtype=object)
        cells[:, is_float] = np.where(np.isnan(own), None, own)
        for j, column in others.items():
            cells[:, j] = column[rows]
        writer.writerows(cells.tolist())


def _save_csv(frame: pd.DataFrame, file: IO[bytes]) -> None:
    write_csv(frame, buffer := io.StringIO())
    text = buffer.getvalue()
    # Without the mark, Excel reads anything but ASCII in the wrong encoding.
    file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def write_matrix(matrix: csr_array, file: IO[bytes]) -> None:
    """Write a symmetric matrix in Matrix Market format."""
    # SciPy's writer can abort the process if its stream fails, as on a full disk.
    mmwrite(buffer := io.BytesIO(), matrix, symmetry="symmetric", precision=17)
    file.write(buffer.getbuffer())


def _save_picture(draw: Callable[..., object], file: IO[bytes]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 6.5), layout="constrained")
    draw(ax=figure.subplots())
    figure.savefig(file, format="png", dpi=150)


def _list_columns(model: Model) -> pd.DataFrame:
    """The rows and columns of precision.mtx, in its order."""
    return model.by_column(np.empty((model.gaussian.p, 0)), []).rename_axis("column").reset_index()


def _list_loadings(model: Model) -> pd.DataFrame:
    loadings = pd.DataFrame(model.in_user_order(model.gaussian.loadings))
    loadings = loadings.rename(columns=lambda i: f"factor_{i + 1}")
    return pd.concat([_list_columns(model)["column"], loadings], axis=1)


def with_std(mean: Labelled, std: Labelled, is_wanted: bool) -> pd.DataFrame:
    """Return the means, and after them any standard deviations, as NAME_std."""
    deviations = [pd.DataFrame(std).rename(columns=lambda name: f"{name}_std")] * is_wanted
    return pd.concat([pd.DataFrame(mean), *deviations], axis=1)


def print_rows(result: pd.DataFrame, notes: list[str]) -> None:
    """Print a result as CSV, and the notes on how its table was read beside it."""
    print(*notes, sep="\n", file=sys.stderr)
    write_csv(result, sys.stdout)


def _significant(links: pd.DataFrame) -> pd.DataFrame | None:
    return links[links["q_value"] <= _FALSE_SHARE] if "q_value" in links else None


def _pictures(model: _Fitted, tables: _Tables) -> _Pictures:
    """Return how to draw each picture on some axes."""
    edges, effects = _significant(tables["edges"]), _significant(tables["effects"])
    pictures: _Pictures = {"matrix.png": partial(plot.matrix, model)}
    pictures["network.png"] = partial(plot.network, model, edges=edges)
    if isinstance(model, BlockCholeskyVAR):
        pictures["effects.png"] = partial(plot.effects, model, effects=effects)
    elif model._model.search_results is not None:
        pictures["search.png"] = partial(plot.search, model)
    return pictures


def write_results(model: _Fitted, X: Any, labels: pd.DataFrame, arguments: Namespace) -> list[str]:
    """Write the results of a fit to X, and return the lines that report on them.

    `labels` has the columns that name the rows of X, if there are any.
    """
    sparse_part, folder, lines = model._model.sparse_part, arguments.out, []
    if arguments.select == "graph":
        links = links_with_z(model, X, ["edges", "effects"])
        rate = f"up to about {_FALSE_SHARE:.0%} of those are false"
        lines += [
            f"significant {of}: {np.sum(table['q_value'] <= _FALSE_SHARE):,} of {len(table):,}, at "
            f"q_value <= {_FALSE_SHARE:g}; {rate}"
            for of, table in links.items()
            if len(table) or of == "edges"
        ]
    else:
        links = {"edges": sparse_part.edges(), "effects": sparse_part.effects()}
    tables, pictures = dict(links), _pictures(model, links)
    if arguments.robust:
        tables["gross_cells"] = cells = model._model.list_gross_cells()
        if isinstance(getattr(X, "index", labels.index), pd.RangeIndex):  # so `row` is a position
            tables["gross_cells"] = _side_by_side(labels.iloc[cells["row"]], cells)
    if arguments.outliers:
        found = cross_val_outliers(model, X)
        tables["outliers"] = _side_by_side(labels, found)
        named = found.set_axis(pd.MultiIndex.from_frame(labels)) if labels.shape[1] else found
        pictures["outliers.png"] = partial(plot.outliers, named)
        lines.append(
            f"unusual rows: {np.sum(found['p_value'] <= _UNUSUAL):,} of {len(found):,}, at p_value "
            f"<= {_UNUSUAL:g}; about {_UNUSUAL:.0%} of sound rows are that unusual"
        )
    written = _writers(model, tables, pictures if arguments.plot else {})
    write_folder(folder, written, arguments.table)
    if "loadings.csv" in written:
        lines.append(
            "effects.csv, edges.csv and precision.mtx are the sparse part's; loadings.csv has the "
            "factors"
        )
    return [*lines, f"wrote: {', '.join(written)} in {folder}"]


def _side_by_side(*tables: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table.reset_index(drop=True) for table in tables], axis=1)


def _writers(model: _Fitted, tables: _Tables, pictures: _Pictures) -> dict[str, Writer]:
    """Return what writes each file of results, by its name."""
    fitted = model._model
    tables = tables | {"columns": _list_columns(fitted.sparse_part)}
    if fitted.gaussian.has_factors:
        tables["loadings"] = _list_loadings(fitted)
    if fitted.validation:
        tables["validation"] = fitted.skill().rename_axis("column").reset_index()
    return {
        "model.npz": model._write,
        **{f"{name}.csv": partial(_save_csv, table) for name, table in tables.items()},
        "precision.mtx": partial(write_matrix, fitted.sparse_part.sparse_precision),
        **{name: partial(_save_picture, draw) for name, draw in pictures.items()},
    }
