"""Gaussian tables of several kinds, each with its true precision."""

from itertools import pairwise

import numpy as np

from bcd.datasets import make_scenario, make_staged

FAMILIES = ("noise", "chain", "staged", "factors")
SCENARIOS = tuple(f"scenario {number}" for number in range(1, 8))


def even_groups(p):
    return [p // 5] * 5


def has_effect(precision, sizes):
    """Return where A[target, source] is not 0, by regressing each group on those before it."""
    covariance, coef = np.linalg.inv(precision), np.zeros(precision.shape)
    for first, end in pairwise(np.cumsum(sizes)):
        before = covariance[:first]
        coef[first:end, :first] = np.linalg.solve(before[:, :first], before[:, first:end]).T
    return np.abs(coef) > 1e-9


def gaussian_rows(family, n, p, seed):
    rng = np.random.default_rng(seed)
    if family in SCENARIOS:
        return make_scenario(1 + SCENARIOS.index(family), even_groups(p), n, random_state=rng)
    if family == "staged":
        X, precision = make_staged(even_groups(p), n, random_state=rng)
        return X, precision.toarray()
    precision = np.eye(p)
    if family == "chain":
        precision = 1.25 * precision - 0.5 * (np.eye(p, k=1) + np.eye(p, k=-1))
    if family == "factors":
        loadings = rng.standard_normal((p, 3))
        precision = np.linalg.inv(precision + loadings @ loadings.T)
    root = np.linalg.cholesky(precision)
    return np.linalg.solve(root.T, rng.standard_normal((p, n))).T.copy(), precision
