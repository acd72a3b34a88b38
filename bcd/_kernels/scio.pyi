from .._common.arrays import Floats, Indices

def solve_columns(
    emp_cov: Floats, penalty: Floats, columns: Floats, tol: float, stop: Indices
) -> bool: ...
