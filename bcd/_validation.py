"""Checks on what users pass in. Everything below the estimators trusts its input."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from ._arrays import Floats, Ints
from ._errors import warn
from ._groups import describe_columns, label_key, list_some
from ._kernels import glasso
from ._solver.design import Covariance
from ._solver.threads import run_cancellable

# Beyond these, squares and their reciprocals leave the range of a double.
_SCALE_RANGE = (1e-140, 1e140)


@dataclass(frozen=True)
class Table:
    """Numbers, with the labels of the DataFrame that they came from, if they did."""

    values: Floats
    labels: list[Hashable] | None
    index: pd.Index | None

    def like(self, values: Floats, columns: Any) -> Floats | pd.DataFrame:
        """A result for each row of the table, labelled if the table is."""
        if self.labels is None:
            return values
        return pd.DataFrame(values, index=self.index, columns=columns)


def check_table(X: Any, name: str = "X", allow_nan: bool = False, min_rows: int = 1) -> Table:
    labels = list(X.columns) if hasattr(X, "columns") else None
    if labels is not None:
        repeated = [label for label, count in Counter(map(label_key, labels)).items() if count > 1]
        if repeated:
            raise ValueError(f"{name} has more than one column named {list_some(repeated)}.")
    index = X.index if isinstance(X, pd.DataFrame) else None

    def place(row: int, column: int) -> str:
        named = index is not None and not isinstance(index, pd.RangeIndex)
        label = f" ({index[row]!s})" if named and index is not None else ""
        return f"{describe_columns([column], labels)}, first in row {row}{label}"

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
        raise ValueError(
            f"{name} has text that is not a number ({shown[:40]!r}) in {place(row, column)}."
        ) from None

    with np.errstate(over="ignore", invalid="ignore"):
        surely_finite = np.isfinite(values.sum())
    if not surely_finite:
        bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
        if bad.any():
            row, column = divmod(int(bad.argmax()), values.shape[1])
            what = "NaN (a missing value)" if np.isnan(values[row, column]) else "infinity"
            raise ValueError(f"{name} has {what} in {place(row, column)}.")
    return Table(values, labels, index)


def _cells(X: Any) -> Any:
    """Unpack the containers whose missing values or types NumPy would misread."""
    if isinstance(X, np.ma.MaskedArray):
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


def check_scales(scale: Floats, order: Ints, labels: Sequence[Hashable] | None) -> None:
    """`scale` has the standard deviations of the columns listed in `order`."""
    if (scale == 0).any():
        raise ValueError(
            f"A constant column (or one with a spread below 1e-160) has no finite precision: drop "
            f"{describe_columns(np.sort(order[scale == 0]), labels)}."
        )
    extreme = ~((scale > _SCALE_RANGE[0]) & (scale < _SCALE_RANGE[1]))
    if extreme.any():
        raise ValueError(
            f"The spread of {describe_columns(order[extreme], labels)} is outside "
            f"{_SCALE_RANGE[0]:g} to {_SCALE_RANGE[1]:g}; change the unit."
        )


def check_covariance(S: Any, name: str, n_threads: int) -> tuple[Covariance, list[Hashable] | None]:
    """The checked matrix, and its column names if it has any."""
    table = check_table(S, name)
    values, labels, p = table.values, table.labels, table.values.shape[1]
    if values.shape != (p, p):
        raise ValueError(f"{name} must be a square covariance matrix; its shape is {values.shape}.")
    variances = values.diagonal()
    if (variances < 0).any():
        negative = describe_columns(np.flatnonzero(variances < 0), labels)
        raise ValueError(f"{name} has a negative variance in {negative}.")
    scale = np.sqrt(variances)
    check_scales(scale, np.arange(p), labels)

    rounding = 1e-7 if np.asarray(S).dtype == np.float32 else 1e-14
    correlation = np.outer(1 / scale, 1 / scale)
    correlation *= values
    correlation = _symmetrised(correlation, max(100 * rounding, 1e-8), name, labels)
    np.fill_diagonal(correlation, 1)

    slack = rounding * max(p, 10)
    shifted = correlation.copy()
    np.fill_diagonal(shifted, 1 + slack)
    if not run_cancellable(lambda team: glasso.factor_in_place(shifted, team.stop), n_threads):
        raise ValueError(
            f"{name} is indefinite (not positive semidefinite), so no data have this covariance. "
            "Rounded entries and pairwise deletion of missing values are the usual causes."
        )
    return Covariance(correlation, scale, slack), labels


def _symmetrised(
    matrix: Floats, tolerance: float | Floats, name: str, labels: Sequence[Hashable] | None
) -> Floats:
    mirrored = matrix.T.copy()
    with np.errstate(invalid="ignore"):
        uneven = matrix - mirrored > tolerance
    if uneven.any():
        pair = sorted(divmod(int(uneven.argmax()), len(matrix)))
        raise ValueError(
            f"{name} is not symmetric: its two entries for {describe_columns(pair, labels)} differ."
        )
    mirrored += matrix
    mirrored *= 0.5
    return mirrored


def check_weights(weights: Any, name: str, p: int, labels: Sequence[Hashable] | None) -> Floats:
    """A symmetric p x p matrix of numbers from 0 to infinity. A DataFrame is matched by name."""
    if hasattr(weights, "columns") and labels is not None:
        if not isinstance(weights, pd.DataFrame):  # polars has no row labels
            weights = pd.DataFrame(weights.to_numpy(), weights.columns, weights.columns)
        if set(weights.columns) != set(labels) or set(weights.index) != set(labels):
            raise ValueError(f"The rows and columns of {name} must have the data's column names.")
        weights = weights.loc[labels, labels]
    try:
        matrix = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a dense matrix of numbers.") from None
    if matrix.shape != (p, p):
        raise ValueError(f"{name} must have shape ({p}, {p}); its shape is {matrix.shape}.")
    if not (matrix >= 0).all():
        raise ValueError(f"{name} must not have negative or NaN entries.")
    return _symmetrised(matrix, 1e-8 * np.minimum(matrix, matrix.T), name, labels)


def check_number(value: Any, name: str, positive: bool = False) -> float:
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and 0 <= value < np.inf) or (positive and value == 0):
        kind = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {kind}; got {value!r}.")
    return float(value)


def check_integer(value: Any, name: str, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def check_choice(value: Any, name: str, choices: Sequence[Any]) -> None:
    if not isinstance(value, Hashable) or value not in choices:
        raise ValueError(f"{name} must be one of {list_some(choices)}; got {value!r}.")


def check_n_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")


def check_grid(values: Any, name: str) -> list[float] | None:
    """The distinct values from the largest down, or None for the default grid."""
    if values is None:
        return None
    if np.ndim(values) != 1 or len(values) == 0:
        raise ValueError(f"{name} must be None or a non-empty sequence; got {values!r}.")
    return sorted({check_number(value, f"Each of {name}") for value in values}, reverse=True)
