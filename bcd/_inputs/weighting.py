"""Checks on the weights of a table's rows."""

from typing import Any

import numpy as np

from .._common.arrays import Floats
from .tables import CheckedTable, check_table, match_rows, refuse_cells, with_masks


def check_weighted_table(
    X: Any, sample_weight: Any, allow_nan: bool, min_rows: int = 1, nan_remedy: str = ""
) -> tuple[CheckedTable, Floats | None]:
    """None stands for equal weights. A row without weight may have NaN in any case."""
    if sample_weight is None:
        return check_table(X, "X", allow_nan, min_rows, nan_remedy), None
    table = check_table(X, "X", True, min_rows)
    weights = match_rows(sample_weight, table.index, "sample_weight")
    weights = _check_weights(weights, len(table.values), min_rows)
    if not allow_nan:
        holes = np.isnan(table.values)
        holes[weights == 0] = False
        refuse_cells(table, holes, "X", nan_remedy)
    return table, None if weights.min() == weights.max() else weights / weights.max()


def _check_weights(sample_weight: Any, n_rows: int, min_rows: int) -> Floats:
    if np.ma.is_masked(with_masks(sample_weight)):
        raise ValueError("sample_weight has masked entries. To leave a row out, give it a 0.")
    try:
        weights = np.asarray(sample_weight, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError("sample_weight must hold numbers.") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight must have shape ({n_rows},); its shape is {weights.shape}."
        )
    if not np.all((weights >= 0) & (weights < np.inf)):
        raise ValueError("sample_weight must be finite and not negative.")
    if np.count_nonzero(weights) < min_rows:
        rows = "2 rows (more than 1 sample)" if min_rows > 1 else "one row"
        raise ValueError(f"sample_weight must be above zero for at least {rows}.")
    return weights
