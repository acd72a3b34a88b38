import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Floats, Indices

class Screen:
    def __init__(
        self,
        design: NDArray[np.float32],
        residuals: Floats,
        leniency: Floats,
        most_lenient: Floats,
        offset: int,
        stop: Indices,
    ) -> None: ...
    def forget(self) -> None: ...
    def find_stale(
        self,
        theta: Floats,
        threshold: Floats,
        bounds: Indices,
        groups: Indices,
        since: Indices,
        until: Indices,
    ) -> Indices: ...
    def renew(
        self,
        since: Indices,
        until: Indices,
        quota: Indices,
        columns: Indices,
        used: Indices,
        weight: Floats,
        coef: Floats,
        pinned: Floats,
        complete: NDArray[np.uint8],
    ) -> None: ...
