"""The graphical lasso of a whole matrix, one connected component at a time."""

import math
from functools import partial

import numpy as np

from .._common.arrays import Floats, Indices, Ints, Singles
from .._common.memory import require_memory
from .._kernels import solver
from .._parallel.threads import Team, count_threads, run_cancellable
from . import sparsity
from .pairs import PairSource, screen_pairs
from .problem import Stopping, group_bytes, has_dense_room
from .sparse_glasso import (
    STEPS_PER_ITERATION,
    Component,
    SparseFit,
    solve_sparse,
    split_component,
)
from .workers import SHARED_SIZE

# Up to this many columns and sweeps, a problem is solved directly in the calling thread: it ends
# too soon to need Ctrl-C, and BLAS would not use threads for it.
_TINY_SIZE, _TINY_SWEEPS = 32, 1000

Outcome = tuple[float, int]  # the violation, or NaN if there is no minimum; and the sweeps


class _MatrixSource(PairSource):
    """The pairs of a covariance matrix that is given in full.

    `unit` is 1 / sqrt of its diagonal. A pair's penalty is its entry of `weights`, or else the
    level.
    """

    rounding = 4 * float(np.finfo(np.float32).eps)

    def __init__(self, emp_cov: Floats, unit: Floats, weights: Floats | None) -> None:
        self._emp_cov, self.factors, self._weights = emp_cov, unit, weights

    def tile(self, rows: slice, columns: slice) -> Singles:
        scaled = self._emp_cov[rows, columns] * self.factors[columns]
        out = np.empty(scaled.shape, dtype=np.float32)
        return np.multiply(scaled, self.factors[rows, None], out=out)

    def tile_weights(self, rows: slice, columns: slice) -> Floats | None:
        return None if self._weights is None else self._weights[rows, columns]

    def correlations(self, left: Ints, right: Ints) -> Floats:
        return self._emp_cov[left, right] * (self.factors[left] * self.factors[right])

    def weights(self, left: Ints, right: Ints) -> Floats | None:
        return None if self._weights is None else self._weights[left, right]


def solve_graphical_lasso(
    emp_cov: Floats,
    unit: Floats,
    alpha: float,
    weights: Floats | None,
    tol: float,
    max_sweeps: int,
    n_jobs: int | None,
) -> tuple[Floats, Floats, float, int]:
    """Return the covariance, the precision, the violation (NaN if no minimum) and the sweeps."""
    p = len(unit)
    members, spans, counts = solver.find_components(emp_cov, alpha, weights)
    if p >= SHARED_SIZE:
        require_memory(16 * p**2, f"A result at p = {p:,}", "Use BlockCholesky, which is sparse.")
    results = np.zeros((p, p)), np.zeros((p, p))

    def solve_dense(team: Team, share: Indices) -> Outcome:
        problem = emp_cov, unit, alpha, weights, members, share
        return solver.solve_components(*problem, tol, max_sweeps, *results, team.stop)

    def solve_all(team: Team) -> Outcome:
        sizes = np.diff(spans).ravel()
        outcomes = {}
        degrees = 2 * np.add.reduceat(counts[members], spans[:, 0]) / sizes
        if alpha > 0 and (chosen := _suited_to_sparse(sizes, degrees)):
            source = _MatrixSource(emp_cov, unit, weights)
            labels = np.empty(p, dtype=int)
            labels[members] = np.repeat(np.arange(len(spans)), sizes)
            whole = Component(source, alpha, np.arange(p), screen_pairs(source, alpha, team))
            stopping = Stopping(tol, math.ceil(max_sweeps / STEPS_PER_ITERATION))
            for i, component in zip(chosen, split_component(whole, labels, chosen), strict=True):
                if outcome := _try_sparse(component, stopping, *results, team):
                    outcomes[i] = outcome
        shares = _divide_among_threads(np.delete(spans, list(outcomes), axis=0), team.size)
        dense = team.run(partial(solve_dense, team), shares)
        violations, sweeps = zip(*outcomes.values(), *dense, strict=True)
        return float(np.max(violations)), max(sweeps)

    if p <= _TINY_SIZE and max_sweeps <= _TINY_SWEEPS:
        return *results, *solve_dense(Team(), spans)
    return *results, *run_cancellable(solve_all, count_threads(n_jobs) if p >= SHARED_SIZE else 1)


def _suited_to_sparse(sizes: Ints, degrees: Floats) -> list[int]:
    """Return the large components that are sparse, or too large in memory for the dense solver."""
    large = np.flatnonzero(sizes >= sparsity.FEWEST_COLUMNS).tolist()
    return [
        i for i in large if sparsity.is_sparse(sizes[i], degrees[i]) or not has_dense_room(sizes[i])
    ]


def _try_sparse(
    component: Component, stopping: Stopping, covariance: Floats, precision: Floats, team: Team
) -> Outcome | None:
    """Solve a component sparsely into the two matrices, or return None if that is abandoned."""
    fit, _ = solve_sparse(component, stopping, team)
    members = component.members
    if not isinstance(fit, SparseFit):
        return None
    unit, theta = component.source.factors[members], fit.theta.tocoo()
    entries = members[theta.row], members[theta.col]
    precision[entries] = theta.data * (unit[theta.row] * unit[theta.col])
    write = partial(solver.write_inverse, fit.kernel, members.astype(np.intc), 1 / unit, covariance)
    team.run(lambda share: write(share, team.size), range(team.size))
    return fit.violation, STEPS_PER_ITERATION * fit.n_iter


def _divide_among_threads(spans: Indices, n_threads: int) -> list[Indices]:
    """Divide components among the dense solver's threads; raise MemoryError if one is too large."""
    sizes = np.diff(spans).ravel().astype(float)
    largest = int(sizes.max(initial=0))
    require_memory(group_bytes(largest), f"A component of {largest:,} columns", "Raise alpha.")
    spans = spans[np.argsort(-sizes, kind="stable")]
    # A component that outweighs all the others is better served by threaded BLAS.
    if sizes.sum() < SHARED_SIZE or 2 * largest**3 > np.sum(sizes**3):
        return [spans]
    return [spans[i::n_threads] for i in range(min(n_threads, len(spans)))]
