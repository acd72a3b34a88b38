from .._common.arrays import Floats, Indices

def residual_covariance(
    residuals: Floats, bounds: Indices, groups: Indices, out: Floats, stop: Indices
) -> None: ...
def factor_in_place(matrix: Floats, stop: Indices) -> bool: ...
def find_components(
    emp_cov: Floats, penalty: Floats, theta: Floats, bounds: Indices, groups: Indices
) -> tuple[Indices, Indices]: ...
def solve_components(
    emp_cov: Floats,
    penalty: Floats,
    root: Floats,
    old_emp_cov: Floats,
    theta: Floats,
    covariance: Floats,
    log_pivots: Floats,
    members: Indices,
    spans: Indices,
    reduction: float,
    tol: float,
    max_sweeps: int,
    objective: Floats,
    violation: Floats,
    stop: Indices,
) -> None: ...
