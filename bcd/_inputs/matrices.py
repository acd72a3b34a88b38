"""Checks on symmetric matrices: covariances and weights."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._common.arrays import Floats
from .._kernels import solver
from .._parallel.threads import run_cancellable
from .._solver.design import Covariance
from .groups import describe_columns, positions_by_name
from .tables import as_pandas, check_scales, check_table, in_range

# Of correlations. Six decimals, or single precision, leave errors of about this size.
_ROUNDED = 1e-6
_EXACT = 1e-14
_UNEVEN = 1e-5

Labels = list[Hashable] | None


def check_symmetric(S: Any, name: str) -> tuple[Floats, Floats, Labels]:
    """The matrix, 1 / sqrt of its diagonal, and its column names if it has any."""
    plain = type(S) is np.ndarray and S.dtype == np.float64 and S.ndim == 2
    if plain and S.shape[0] == S.shape[1] > 0 and in_range(variances := S.diagonal(), power=2):
        # The usual case is settled in one pass, with no copy.
        matrix, unit = np.ascontiguousarray(S.T if S.flags.f_contiguous else S), variances**-0.5
        if solver.asymmetry(matrix, unit) <= _EXACT:
            return matrix, unit, None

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
    return _symmetrised(values, _UNEVEN * np.outer(scale, scale), name, labels), 1 / scale, labels


def check_covariance(S: Any, name: str, n_threads: int) -> tuple[Covariance, Labels]:
    """The checked matrix, and its column names if it has any."""
    matrix, unit, labels = check_symmetric(S, name)
    correlation = np.outer(unit, unit)
    correlation *= matrix
    np.fill_diagonal(correlation, 1)

    def is_semidefinite(slack: float) -> bool:
        shifted = correlation.copy()
        np.fill_diagonal(shifted, 1 + slack)
        return run_cancellable(lambda team: solver.factor_in_place(shifted, team.stop), n_threads)

    for rounding in (_EXACT, _ROUNDED):
        if is_semidefinite(slack := rounding * max(len(unit), 10)):
            return Covariance(correlation, 1 / unit, slack), labels
    raise ValueError(
        f"{name} is indefinite (not positive semidefinite), so no data have this covariance. "
        "Coarsely rounded entries and pairwise deletion of missing values are the usual causes. "
        'For the second, pass the rows themselves to fit, with missing="em".'
    )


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


def with_row_labels(matrix: Any) -> Any:
    """A polars or Arrow table has none, so its rows are in the order of its columns."""
    if isinstance(matrix, pd.DataFrame) or not hasattr(matrix, "columns"):
        return matrix
    frame = as_pandas(matrix)
    is_bare = len(frame) == frame.shape[1] and set(frame.index) != set(frame.columns)
    return frame.set_axis(frame.columns) if is_bare else frame


def match_by_name(matrix: Any, name: str, labels: Sequence[Hashable] | None) -> Any:
    """Put a DataFrame's rows and columns in the order of `labels`; leave an array as it is."""
    matrix = with_row_labels(matrix)
    if not isinstance(matrix, pd.DataFrame) or labels is None:
        return matrix
    rows, columns = (positions_by_name(axis, labels) for axis in matrix.axes)
    if rows is None or columns is None:
        raise ValueError(f"The rows and columns of {name} must have the data's column names.")
    return matrix.iloc[rows, columns]


def match_if_named(matrix: Any, name: str, labels: Sequence[Hashable] | None) -> Any:
    """As `match_by_name`, but a DataFrame that has none of the labels is taken by position."""
    if not isinstance(matrix := with_row_labels(matrix), pd.DataFrame) or labels is None:
        return matrix
    if set(labels).isdisjoint(matrix.columns):
        return matrix
    if set(labels).isdisjoint(matrix.index) and len(matrix) == matrix.shape[1]:
        matrix = matrix.set_axis(matrix.columns)  # its rows are in the order of its columns
    return match_by_name(matrix, name, labels)


def check_weights(weights: Any, name: str, p: int, labels: Sequence[Hashable] | None) -> Floats:
    """A symmetric p x p matrix of numbers from 0 to infinity. A DataFrame is matched by name."""
    weights = match_by_name(weights, name, labels)
    try:
        matrix = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a dense matrix of numbers.") from None
    if matrix.shape != (p, p):
        raise ValueError(f"{name} must have shape ({p}, {p}); its shape is {matrix.shape}.")
    if not (matrix >= 0).all():
        raise ValueError(f"{name} must not have negative or NaN entries.")
    return _symmetrised(matrix, 1e-8 * np.minimum(matrix, matrix.T), name, labels)
