from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._common.arrays import Floats, Indices, Singles

_Rows = tuple[Floats, Indices, Indices]

class Degenerate(Exception): ...

class Table:
    def __init__(
        self, rows: Floats, single_rows: Singles, gram: Singles | None = ..., gram_terms: int = ...
    ) -> None: ...

class Regressions:
    def __init__(self, table: Table, first: int, size: int, stop: Indices) -> None: ...

class Predictors:
    def __init__(
        self,
        since: Indices,
        until: Indices,
        weights: Floats,
        budget: float,
        require_room: Callable[[float, int], None],
    ) -> None: ...

class Screen:
    def __init__(self, predictors: Predictors, regressions: Regressions) -> None: ...
    def copy(self) -> Screen: ...

class Pilot:
    def __init__(self, screen: Screen, lambda1: float, start: _Rows | None = ...) -> None: ...
    def run(self, tol: float, max_iter: int, budget: float, nearest: int) -> float: ...
    def n_operations(self) -> float: ...
    def coef(self) -> _Rows: ...
    def variances(self) -> Floats: ...
    def penalties(self) -> Floats: ...

class Alternation:
    def __init__(
        self,
        screen: Screen,
        bounds: Indices,
        rooted: float,
        linear: Floats,
        variances: Floats,
        lambda2: float,
        factors: Floats,
        weights: Floats | None,
        hold_theta: bool,
    ) -> None: ...
    def load(self, links: _Rows, theta: _Rows) -> None: ...
    def run(self, tol: float, max_iter: int, budget: float = ...) -> int: ...
    def n_operations(self) -> float: ...
    def coef(self) -> _Rows: ...
    def precision(self) -> _Rows: ...
    def links(self) -> _Rows | None: ...
    def totals(self) -> tuple[float, float, float, float]: ...

class Convex:
    def __init__(
        self,
        screen: Screen,
        bounds: Indices,
        lambda1: float,
        sigma: Floats,
        lambda2: float,
        weights: Floats | None,
    ) -> None: ...
    def load(self, links: _Rows, theta: _Rows) -> None: ...
    def run(self, tol: float, max_iter: int, budget: float = ...) -> int: ...
    def n_operations(self) -> float: ...
    def coef(self) -> _Rows: ...
    def precision(self) -> _Rows: ...
    def links(self) -> _Rows | None: ...
    def totals(self) -> tuple[float, float, float, float]: ...

class SparseGlasso:
    n_bytes: float
    step_cost: float
    violation: float
    def __init__(
        self, q: int, left: Indices, right: Indices, room: float, stop: Indices
    ) -> None: ...
    def run(
        self,
        emp_cov: Floats,
        penalty: Floats,
        theta: Floats,
        tol: float,
        max_steps: int,
        budget: float,
    ) -> tuple[float, float]: ...
    def n_operations(self) -> float: ...
    def inspection_cost(self) -> float: ...
    def places(self) -> Indices: ...
    def variances(self) -> Floats: ...

def substitute(
    coef: tuple[Floats, Indices, Indices], values: Floats, first: int, transposed: bool
) -> None: ...

class SparseSolver:
    n_bytes: float
    cost: float
    def __init__(
        self, q: int, left: Indices, right: Indices, room: float, stop: Indices
    ) -> None: ...
    def factorise(self, vector: Floats) -> float | None: ...
    def invert(self) -> Floats: ...
    def solve(self, values: Floats) -> Floats: ...

def inspect_inverse(
    fit: SparseGlasso,
    rows: Indices,
    columns: Indices,
    entries: Floats,
    limits: Floats,
    share: int,
    n_shares: int,
) -> tuple[Indices, Indices, Floats]: ...
def write_inverse(
    fit: SparseGlasso, members: Indices, scales: Floats, out: Floats, share: int, n_shares: int
) -> None: ...
def count_precision_entries(
    coef_starts: NDArray[np.int64],
    coef_columns: Indices,
    theta_starts: NDArray[np.int64],
    theta_columns: Indices,
) -> int: ...
def rescale_entries(rows: _Rows, left: Floats, right: Floats, first: int) -> Floats: ...
def find_residuals(coef: _Rows, first: int, variables: Floats) -> Floats: ...
def held_out_noise(
    coef: _Rows, theta: _Rows, first: int, variables: Floats
) -> tuple[Floats, Floats]: ...
def count_pairs(lags: Indices, offsets: Indices, sizes: Indices, spans: Indices) -> Floats: ...
def spread_pooled(
    table: tuple[Indices, Indices, Floats],
    groups: Indices,
    positions: Indices,
    starts: Indices,
    targets: Indices,
    block: Floats,
) -> None: ...
def expect_holes(
    precision: Floats,
    missing: NDArray[np.uint8],
    shares: Floats,
    centred: Floats,
    spread: Floats,
    stop: Indices,
) -> bool: ...
def complete_holes(
    precision: Floats,
    missing: NDArray[np.uint8],
    centred: Floats,
    normals: Floats,
    variances: Floats,
    stop: Indices,
) -> bool: ...
def factor_in_place(matrix: Floats, stop: Indices) -> bool: ...
def asymmetry(matrix: Floats, unit: Floats) -> float: ...
def find_components(
    emp_cov: Floats, alpha: float, weights: Floats | None
) -> tuple[Indices, Indices, Indices]: ...
def solve_components(
    emp_cov: Floats,
    unit: Floats,
    alpha: float,
    weights: Floats | None,
    members: Indices,
    spans: Indices,
    tol: float,
    max_sweeps: int,
    covariance: Floats,
    precision: Floats,
    stop: Indices,
) -> tuple[float, int]: ...
def solve_groups(
    rows: Floats,
    bounds: Indices,
    first: int,
    alpha: float,
    factors: Floats,
    weights: Floats | None,
    start: _Rows | None,
    tol: float,
    max_iter: int,
    budget: float,
    stop: Indices,
) -> tuple[_Rows, float, float, float, float, int, float]: ...
def shifted_forms(matrix: Floats, vectors: Floats, shifts: Floats) -> tuple[Floats, Floats]: ...
def solve_scio_columns(
    emp_cov: Floats, penalty: Floats, columns: Floats, tol: float, stop: Indices
) -> bool: ...
