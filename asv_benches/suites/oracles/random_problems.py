"""Small tables of the kinds that make solvers fail."""

import numpy as np

KINDS = ("normal", "factor", "cumulative", "repeated", "binary", "heavy")


def random_columns(rng, kind, n, p):
    normal = rng.standard_normal((n, p))
    if kind == "factor":
        rank = rng.integers(1, 6)
        common = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, p))
        return common + rng.choice([0.03, 0.1, 0.5]) * normal
    if kind == "cumulative":
        return np.cumsum(normal if rng.random() < 0.5 else rng.exponential(size=(n, p)), axis=1)
    if kind == "repeated":
        return normal[:, rng.integers(max(2 * p // 3, 1), size=p)]
    if kind == "binary":
        ones = rng.random((n, p)) < rng.uniform(0.05, 0.5)
        ones[0] ^= ones.all(axis=0) | ~ones.any(axis=0)
        return ones.astype(float)
    return rng.standard_t(1.5, (n, p)) if kind == "heavy" else normal


def random_sizes(rng, p):
    """One group, one column a group, or cuts at random."""
    n_groups = rng.choice([1, p, rng.integers(2, 7), rng.integers(2, 30)], p=[0.25, 0.1, 0.45, 0.2])
    cuts = np.sort(rng.permutation(np.arange(1, p))[: n_groups - 1])
    return np.diff([0, *cuts, p]).tolist()


def random_problem(seed, lowest=-2):
    """Return X, the group sizes, λ1 and λ2. One table in four mixes all the kinds.

    `lowest` is the logarithm of the smallest penalty. Below -2, they also reach the empty fit.
    """
    rng = np.random.default_rng(seed)
    n, p = int(rng.integers(2, 201)), int(rng.integers(1, 121))
    kinds = rng.choice(len(KINDS), size=p if rng.random() < 0.25 else 1)
    tables = np.array([random_columns(rng, kind, n, p) for kind in KINDS])
    X = tables[kinds, :, np.arange(p)].T
    lambda1, lambda2 = 10 ** rng.uniform(lowest, 0.3 if lowest < -2 else 0, 2)
    return X * 10 ** rng.uniform(-3, 3, p), random_sizes(rng, p), lambda1, lambda2


def dirty_table(seed):
    """Return X and its group sizes. Each way to spoil it is taken with a chance of about a third.

    They are smooth columns, spikes, constant columns, copies and totals, holes and extreme units.
    """
    rng = np.random.default_rng([seed, 1])
    n, p = int(rng.integers(6, 101)), int(rng.integers(2, 201 if rng.random() < 0.1 else 41))
    X = random_columns(rng, rng.choice(KINDS), n, p)
    is_smooth, has_spikes, has_constants, has_copies, has_holes, is_extreme = rng.random(6) < 0.35
    if is_smooth:
        X = X.cumsum(axis=1).cumsum(axis=1)
        X /= np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    if has_spikes:
        X += rng.choice([20, 1000]) * (rng.random(X.shape) < 0.01)
    if has_constants:
        X[:, rng.integers(p, size=2)] = rng.choice([0, 1, 7.3], 2)
    for column in rng.integers(1, p, size=3 * has_copies):
        X[:, column] = rng.choice([1, -2.5]) * X[
            :, rng.integers(column, size=rng.choice([1, 3]))
        ].sum(1)
    if has_holes:
        X[rng.random(X.shape) < rng.choice([0.01, 0.1, 0.4]) * rng.uniform(0, 2, p)] = np.nan
    return X * 10 ** ((60 if is_extreme else 3) * rng.uniform(-1, 1, p)), random_sizes(rng, p)
