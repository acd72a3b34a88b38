"""The graphical lasso of a whole matrix, with its connected components shared among threads."""

from functools import partial

import numpy as np

from .._common.arrays import Floats, Indices
from .._common.memory import require_memory
from .._kernels import solver
from .._parallel.threads import Team, count_threads, run_cancellable
from .problem import require_room_for_group
from .workers import SHARED_SIZE

# A problem this small, in this few sweeps, ends too soon to need Ctrl-C, and BLAS would not thread.
_TINY_SIZE, _TINY_SWEEPS = 32, 1000


def solve_graphical_lasso(
    emp_cov: Floats,
    unit: Floats,
    alpha: float,
    weights: Floats | None,
    tol: float,
    max_sweeps: int,
    n_jobs: int | None,
) -> tuple[Floats, Floats, float, int]:
    """The covariance, the precision, the violation (NaN if there is no minimum) and the sweeps."""
    p = len(unit)
    tiny = p <= _TINY_SIZE and max_sweeps <= _TINY_SWEEPS
    members, spans = solver.find_components(emp_cov, alpha, weights)
    if not tiny:
        require_memory(16 * p**2, f"A result at p = {p:,}", "Use BlockCholesky, which is sparse.")
        require_room_for_group(int(np.diff(spans).max()))
    covariance, precision = np.zeros((p, p)), np.zeros((p, p))

    def solve(team: Team, share: Indices) -> tuple[float, int]:
        problem = emp_cov, unit, alpha, weights, members, share
        results = covariance, precision, len(share) == len(spans)
        return solver.solve_components(*problem, tol, max_sweeps, *results, team.stop)

    def solve_all(team: Team) -> tuple[float, int]:
        violations, sweeps = zip(
            *team.run(partial(solve, team), _share_out(spans, team.size)), strict=True
        )
        return float(np.max(violations)), max(sweeps)

    n_threads = count_threads(n_jobs) if p >= SHARED_SIZE else 1
    outcome = solve(Team(), spans) if tiny else run_cancellable(solve_all, n_threads)
    return covariance, precision, *outcome


def _share_out(spans: Indices, n_threads: int) -> list[Indices]:
    sizes = np.diff(spans).ravel().astype(float)
    spans = spans[np.argsort(-sizes, kind="stable")]
    # A component that outweighs all the others is better served by threaded BLAS.
    if sizes.sum() < SHARED_SIZE or 2 * sizes.max() ** 3 > np.sum(sizes**3):
        return [spans]
    return [spans[i::n_threads] for i in range(min(n_threads, len(spans)))]
