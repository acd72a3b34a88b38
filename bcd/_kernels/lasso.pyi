from .._common.arrays import Floats, Indices

class Regressions:
    def __init__(self, design: Floats, first: int, residuals: Floats, stop: Indices) -> None: ...
    def attach(self, columns: Indices, used: Indices, weight: Floats, coef: Floats) -> None: ...
    def solve(
        self,
        theta: Floats,
        threshold: Floats,
        bounds: Indices,
        groups: Indices,
        reduction: float,
        tol: float,
        max_sweeps: int,
        relaxation: float,
        violation: Floats,
    ) -> None: ...
    def measure(
        self, theta: Floats, threshold: Floats, bounds: Indices, groups: Indices, violation: Floats
    ) -> None: ...
    def refresh(self, bounds: Indices, groups: Indices) -> None: ...
    def extrapolate(
        self, previous: Floats, momentum: Floats, bounds: Indices, groups: Indices
    ) -> None: ...
    def norms(self, out: Floats) -> None: ...
