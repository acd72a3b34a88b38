"""Checks on symmetric matrices: covariances and weights."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._common.arrays import Floats
from .._kernels import glasso
from .._parallel.threads import run_cancellable
from .._solver.design import Covariance
from .groups import describe_columns
from .tables import check_scales, check_table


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
