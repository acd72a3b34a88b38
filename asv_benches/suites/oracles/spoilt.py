"""Tables with known faults: gross cells, common factors, and edges that have changed."""

import numpy as np


def move_cells(X, share, deviations, seed):
    """Return X with a share of its cells moved up or down by so many deviations, and which."""
    rng = np.random.default_rng(seed)
    is_moved = rng.random(X.shape) < share
    return X + is_moved * rng.choice([-deviations, deviations], X.shape) * X.std(axis=0), is_moved


def listed_cells(model, shape):
    """Return `gross_cells_` of a fit to an array, as a mask."""
    is_listed = np.zeros(shape, dtype=bool)
    is_listed[model.gross_cells_["row"], model.gross_cells_["column"]] = True
    return is_listed


def add_factors(X, count, rng):
    loadings = 0.7 * X.std(axis=0) * rng.standard_normal((count, X.shape[1]))
    return X + rng.standard_normal((len(X), count)) @ loadings


def two_chains(n, p, n_changed, kept, seed):
    """Return rows of two chains, and the first columns of the links that differ.

    The partial correlations are 0.4. In the second chain, some keep only a share of that.
    """
    rng, tables = np.random.default_rng(seed), []
    changed = rng.choice(p - 1, n_changed, replace=False)
    for share in (1, kept):
        links = np.full(p - 1, -0.4)
        links[changed] *= share
        root = np.linalg.cholesky(np.eye(p) + np.diag(links, 1) + np.diag(links, -1))
        tables.append(np.linalg.solve(root.T, rng.standard_normal((p, n))).T)
    return *tables, changed
