import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Indices

def count_precision_entries(
    coef_starts: NDArray[np.int64],
    coef_columns: Indices,
    theta_starts: NDArray[np.int64],
    theta_columns: Indices,
) -> int: ...
