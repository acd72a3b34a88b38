"""Checks on tables of observations, in whatever container they come."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from .._common.arrays import Floats, Ints, Mask
from .._common.errors import warn
from .groups import describe_columns, label_key, list_some

# Beyond these, squares and their reciprocals leave the range of a double.
_SCALE_RANGE = (1e-140, 1e140)


@dataclass(frozen=True)
class CheckedTable:
    """Numbers, with the labels of the DataFrame that they came from, if they did."""

    values: Floats
    labels: list[Hashable] | None
    index: pd.Index | None
    columns: pd.Index | None = None  # the labels as pandas had them, with any levels

    def like(self, values: Floats, columns: Any = None) -> Floats | pd.DataFrame:
        """A result for each row, labelled if the table is: by its own columns, or by these."""
        if self.labels is None:
            return values
        if columns is None:
            columns = self.labels if self.columns is None else self.columns
        return pd.DataFrame(values, index=self.index, columns=columns)

    def per_row(self, values: Floats, name: str) -> Floats | pd.Series:
        """Return a number for each row, as a Series if the table is labelled."""
        return values if self.labels is None else pd.Series(values, index=self.index, name=name)

    def with_levels(self, labels: pd.Index) -> pd.Index:
        """Other columns of the same model, in as many levels as the table's."""
        if not (isinstance(self.columns, pd.MultiIndex) and isinstance(labels[0], tuple)):
            return labels
        return pd.MultiIndex.from_tuples(labels, names=self.columns.names)

    def labels_of(self, rows: Ints) -> pd.Index:
        """Return the labels of these rows, or their positions if they have none."""
        return pd.Index(rows) if self.index is None else self.index[rows].to_flat_index()

    def place(self, row: int, column: int) -> str:
        name = describe_columns([column], self.labels)
        return f"{name}, first in {describe_row(row, self.index)}"


def describe_row(row: int, index: pd.Index | None) -> str:
    """Name a row by its position, and by its label if that says more."""
    if index is None or index.equals(pd.RangeIndex(len(index))):
        return f"row {row}"
    return f"row {row} ({index[row]!s})"


def as_pandas(table: Any) -> pd.DataFrame:
    """From Arrow, polars or a mapping of columns. Ordered categories keep their order."""
    if isinstance(table, pd.DataFrame):
        return table
    if hasattr(table, "column_names"):
        return table.to_pandas()
    if not hasattr(table, "schema"):
        return pd.DataFrame(table)
    # Its own `to_pandas` would need pyarrow.
    frame = pd.DataFrame(table.to_dict(as_series=False))
    for name, dtype in table.schema.items():
        if type(dtype).__name__ == "Enum":
            frame[name] = pd.Categorical(frame[name], list(dtype.categories), ordered=True)
    return frame


def check_table(
    X: Any,
    name: str = "X",
    allow_nan: bool = False,
    min_rows: int = 1,
    nan_remedy: str = "",
    text_remedy: str = "",
) -> CheckedTable:
    if hasattr(X, "column_names") and hasattr(X, "to_pandas"):  # Arrow's `columns` are the data
        X = X.to_pandas()
    labels = list(X.columns) if hasattr(X, "columns") else None
    if labels is not None:
        repeated = [label for label, count in Counter(map(label_key, labels)).items() if count > 1]
        if repeated:
            raise ValueError(f"{name} has more than one column named {list_some(repeated)}.")
    index, columns = (X.index, X.columns) if isinstance(X, pd.DataFrame) else (None, None)

    cells = _cells(X)
    cells = check_array(
        cells, dtype=None, ensure_all_finite=False, ensure_min_samples=min_rows, input_name=name
    )
    if cells.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations; convert them to numbers.")
    if cells.dtype.kind == "O":
        cells = np.where(pd.isna(cells), np.nan, cells)
    try:
        values = cells.astype(np.float64, copy=False)
    except (OverflowError, TypeError, ValueError):
        row, column = _first_non_number(cells)
        shown = str(cells[row, column])
        place = CheckedTable(cells, labels, index).place(row, column)
        raise ValueError(
            f"{name} has text that is not a number ({shown[:40]!r}) in {place}.{text_remedy}"
        ) from None

    table = CheckedTable(values, labels, index, columns)
    with np.errstate(over="ignore", invalid="ignore"):
        surely_finite = np.isfinite(values.sum())
    if not surely_finite:
        refuse_cells(
            table, np.isinf(values) if allow_nan else ~np.isfinite(values), name, nan_remedy
        )
    return table


def match_rows(given: Any, index: pd.Index | None, name: str) -> Any:
    """Return a Series or DataFrame in the order of a table's rows, if its labels name them."""
    if (
        not isinstance(given, pd.Series | pd.DataFrame)
        or index is None
        or given.index.equals(index)
    ):
        return given
    if given.index.is_unique and (places := given.index.get_indexer(index)).min() >= 0:
        return given.iloc[places]
    is_labelled = not any(rows.equals(pd.RangeIndex(len(rows))) for rows in (given.index, index))
    if is_labelled and len(given) == len(index):
        warn(f"The labels of {name} do not match the rows of X, so it is used by position.")
    return given


def refuse_cells(table: CheckedTable, bad: Mask, name: str, nan_remedy: str) -> None:
    """Name the first of these cells, which are infinite or NaN, if there is any."""
    if bad.any():
        row, column = divmod(int(bad.argmax()), bad.shape[1])
        if np.isinf(table.values[row, column]):
            raise ValueError(f"{name} has infinity in {table.place(row, column)}.")
        raise ValueError(
            f"{name} has NaN (a missing value) in {table.place(row, column)}.{nan_remedy}"
        )


def with_masks(X: Any) -> Any:
    """Return a list of masked rows or cells as one masked array, and all else as it is."""
    if isinstance(X, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in X):
        return np.ma.stack(X)
    return X


def _cells(X: Any) -> Any:
    """Unpack the containers whose missing values or types NumPy would misread."""
    if isinstance(X := with_masks(X), np.ma.MaskedArray):
        return np.ma.filled(X.astype(np.float64), np.nan)
    if isinstance(X, pd.DataFrame):
        if all(dtype.kind in "biuf" for dtype in set(X.dtypes)):
            return X.to_numpy(dtype=np.float64, na_value=np.nan)
        return X.to_numpy(dtype=object)
    if hasattr(X, "columns") and hasattr(X, "to_numpy"):
        numeric = all(getattr(dtype, "is_numeric", lambda: True)() for dtype in X.dtypes)
        return X.to_numpy() if numeric else np.array(X.rows(), dtype=object)
    return X


def _first_non_number(cells: np.ndarray) -> tuple[int, int]:
    for (row, column), cell in np.ndenumerate(cells):
        try:
            float(cell)
        except (OverflowError, TypeError, ValueError):
            if isinstance(cell, dict):
                raise  # scikit-learn's conventions ask for this TypeError
            return row, column
    raise AssertionError("every cell is a number")


def warn_if_covariance(X: Floats) -> None:
    square = X.shape[0] == X.shape[1] > 1
    if square and np.allclose(X[0], X[:, 0], atol=0) and np.allclose(X, X.T, atol=0):
        warn(
            "X is square and symmetric, like a covariance matrix, but fit takes one observation "
            "a row. For a covariance, use fit_covariance(S, n_samples)."
        )


def in_range(spreads: Floats, power: int) -> bool:
    """Whether `check_scales` would pass these standard deviations, raised to this power."""
    return bool(
        _SCALE_RANGE[0] ** power < spreads.min() <= spreads.max() < _SCALE_RANGE[1] ** power
    )


def check_scales(scale: Floats, order: Ints, labels: Sequence[Hashable] | None) -> None:
    """`scale` has the standard deviations of the columns listed in `order`."""
    if (scale == 0).any():
        raise ValueError(
            f"A constant column (or one with a spread below 1e-160) has no finite precision. "
            "BlockCholeskyAuto (--select predict) sets such columns aside; or else drop "
            f"{describe_columns(np.sort(order[scale == 0]), labels)}."
        )
    extreme = ~((scale > _SCALE_RANGE[0]) & (scale < _SCALE_RANGE[1]))
    if extreme.any():
        raise ValueError(
            f"The spread of {describe_columns(order[extreme], labels)} is outside "
            f"{_SCALE_RANGE[0]:g} to {_SCALE_RANGE[1]:g}; change the unit."
        )
