"""What the solver returns."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from .._common.arrays import Floats


@dataclass(frozen=True)
class Solution:
    """Consecutive rows of a fit, or all of them, for the standardised variables."""

    coef: csr_array
    theta: csr_array
    noise_scale: Floats
    log_det: float
    trace: float  # of Θ S_e
    objective: float
    violation: float
    n_iter: int


@dataclass(frozen=True)
class NoSolution:
    """The objective has no finite minimum; `row` of the design is in a group that shows it."""

    row: int


Fit = Solution | NoSolution


def join(fits: list[Fit]) -> Fit:
    """The fit of a problem, from those of its batches in order."""
    parts = [fit for fit in fits if isinstance(fit, Solution)]
    if len(parts) < len(fits):
        return next(fit for fit in fits if isinstance(fit, NoSolution))
    if len(parts) == 1:
        return parts[0]
    return Solution(
        coef=vstack([part.coef for part in parts], format="csr"),
        theta=vstack([part.theta for part in parts], format="csr"),
        noise_scale=np.concatenate([part.noise_scale for part in parts]),
        log_det=sum(part.log_det for part in parts),
        trace=sum(part.trace for part in parts),
        objective=sum(part.objective for part in parts),
        violation=max(part.violation for part in parts),
        n_iter=max(part.n_iter for part in parts),
    )
