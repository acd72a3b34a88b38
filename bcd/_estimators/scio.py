"""SCIO (Liu and Luo): a lasso for each column of the precision matrix."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from .._common.arrays import Floats
from .._kernels import solver
from .._parallel.threads import Team
from .._search.axes import GivenAxis, OpenAxis
from .._search.path import IN_SAMPLE_STEPS, Point, Surface, search_path
from .._search.scoring import SATURATION

_TOL, _SMALLEST_ALPHA = 1e-8, 1e-7


def scio_columns(emp_cov: Floats, alpha: float, team: Team) -> Floats | None:
    """Return as row k the minimiser of β' S β / 2 - β_k + alpha |β|; None if a row has none."""
    columns = np.zeros_like(emp_cov)
    solved = solver.solve_scio_columns(
        emp_cov, np.full(len(emp_cov), alpha), columns, _TOL, team.stop
    )
    return columns if solved else None


def symmetrise(columns: Floats) -> Floats:
    """Of the two estimates of each entry, keep the smaller in size."""
    upper = np.triu(np.where(np.abs(columns) <= np.abs(columns.T), columns, columns.T))
    return upper + np.triu(upper, 1).T


def choose_alpha(emp_cov: Floats, n_samples: int, team: Team) -> float | None:
    """Return the penalty with the lowest BIC among those whose estimate is positive definite."""
    scores: dict[float, float] = {}
    price = np.log(n_samples) / n_samples

    @cache
    def bic(alpha: float) -> float:
        columns = scio_columns(emp_cov, alpha, team)
        if columns is None or (columns != 0).sum(axis=1).max() - 1 >= SATURATION * (n_samples - 1):
            return np.nan
        precision = symmetrise(columns)
        try:
            log_det = 2 * np.log(np.linalg.cholesky(precision).diagonal()).sum()
        except np.linalg.LinAlgError:
            return np.nan
        cost = price * np.count_nonzero(np.tril(precision))
        scores[alpha] = float(np.sum(precision * emp_cov) - log_det + cost)
        return scores[alpha]

    def evaluate(points: Sequence[Point], _depth: int) -> Floats:
        return np.array([[bic(alpha)] for alpha, _ in points])

    # At 1 every column is zero, so the scale starts just below.
    axes = OpenAxis(0.99, 1.5, _SMALLEST_ALPHA), GivenAxis([0])
    search_path(Surface(axes, evaluate, lambda _: price), IN_SAMPLE_STEPS)
    return min(scores, key=scores.__getitem__, default=None)
