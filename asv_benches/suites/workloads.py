"""The problems that the benchmarks solve; docs/performance.md describes them."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import cholesky_banded, solve_banded
from scipy.linalg.lapack import dtbtrs

import bcd
from bcd.datasets import make_scenario, make_staged

from .oracles.real_tables import load_table, packaged_table

# CI sets this to run every benchmark once without waiting for it.
SMALL = os.environ.get("BCD_BENCH_SMALL") == "1"

PAPER_SETTINGS: dict[str, Any] = {
    "groups": [40] * 5,
    "penalty": "plain",
    "lambda1": 1.5,
    "lambda2": 0.6,
}


def paper() -> np.ndarray:
    """Workload P."""
    return make_scenario(5, random_state=0)[0]


def random_graph(p: int = 1000) -> tuple[np.ndarray, float]:
    """Workload G1: a correlation matrix and its penalty."""
    rng = np.random.default_rng(0)
    precision = np.zeros((p, p))
    rows, columns = rng.integers(p, size=(2, 2 * p))
    precision[rows, columns] = rng.uniform(0.3, 0.7, 2 * p) * rng.choice([-1, 1], 2 * p)
    np.fill_diagonal(precision, 0)
    precision = precision + precision.T
    precision += (0.3 - np.linalg.eigvalsh(precision)[0]) * np.eye(p)
    draws = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal((p, 500)))
    return np.corrcoef(draws), 0.1


def air_quality() -> tuple[np.ndarray, float]:
    """Workload G2: a correlation matrix and its penalty."""
    return np.corrcoef(load_table("beijing").whole[:, :432].T), 0.3


def gene_rows() -> np.ndarray:
    return packaged_table("ISLR", "NCI60").filter(like="data").to_numpy(dtype=float)


def genes() -> tuple[np.ndarray, float]:
    """Workload G3: a correlation matrix and its penalty."""
    return np.corrcoef(gene_rows()[:, :3000].T), 0.55


def chain_rows(p: int, seed: int = 0) -> np.ndarray:
    factor = cholesky_banded([np.full(p, -0.5), np.full(p, 1.25)])
    return solve_banded((0, 1), factor, np.random.default_rng(seed).standard_normal((p, 200))).T


_CHAIN_WIDTH = 600 if SMALL else 20_000
TWO_CHAINS: dict[str, Any] = {
    "groups": [_CHAIN_WIDTH] * 2,
    "penalty": "two-step",
    "lambda1": 0.7,
    "lambda2": 0.4,
}


def two_chains() -> np.ndarray:
    """Two groups with a chain in each. A column of the second has one parent, drawn at random."""
    first, parents = chain_rows(_CHAIN_WIDTH), np.random.default_rng(2).permutation(_CHAIN_WIDTH)
    return np.hstack([first, 0.8 * first[:, parents] + chain_rows(_CHAIN_WIDTH, seed=1)])


def lattice_rows(side: int) -> np.ndarray:
    bands = np.zeros((side + 1, side**2))
    bands[0], bands[-2], bands[-1] = -0.22, -0.22 * (np.arange(side**2) % side > 0), 1
    normal = np.random.default_rng(0).standard_normal((1000, side**2))
    return dtbtrs(cholesky_banded(bands), normal.T)[0].T


def chain(p: int = 4000) -> tuple[np.ndarray, float]:
    """Workload G4: a correlation matrix and its penalty."""
    return np.corrcoef(chain_rows(p).T), 0.3


def raw_materials() -> tuple[np.ndarray, float]:
    """Workload G5: a correlation matrix and its penalty."""
    return np.corrcoef(load_table("tablets").whole[:, :20].T), 0.1


GRAPHS = {"G1": random_graph, "G2": air_quality, "G3": genes, "G4": chain, "G5": raw_materials}

# One large group: how to make its rows, and its λ2.
LARGE_GROUPS: dict[str, tuple[Callable[[], np.ndarray], float]] = {
    "chain-10000": (partial(chain_rows, 600 if SMALL else 10_000), 0.35),
    "chain-100000": (partial(chain_rows, 100_000), 0.4),
    "lattice": (partial(lattice_rows, 200), 0.2),
    "NCI60": (gene_rows, 0.65),
}


def staged(p: int, n: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Workload L(p, n): the data and the estimator's settings."""
    groups, rate = [100] * (p // 100), np.sqrt(500 / n)
    X, _ = make_staged(groups, n, random_state=0)
    return X, {"groups": groups, "lambda1": 0.35 * rate, "lambda2": 0.15 * rate}


def search_grid(settings: dict[str, Any]) -> dict[str, Any]:
    """10 x 5 points, from four times the workload's penalties down to two thirds of them."""
    return {
        "groups": settings["groups"],
        "lambda1s": settings["lambda1"] * np.geomspace(4, 2 / 3, 10),
        "lambda2s": settings["lambda2"] * np.geomspace(4, 2 / 3, 5),
    }


def model_with_factors(p: int, n_factors: int) -> "bcd.BlockCholeskyAuto":
    """A fit to a staged table with so many factors, whose loadings have just that rank."""
    rng, groups = np.random.default_rng(0), [100] * (p // 100)
    X = make_staged(groups, 200, random_state=0)[0]
    X += 0.3 * rng.standard_normal((200, n_factors)) @ rng.standard_normal((n_factors, p))
    settings = {"factors": n_factors, "shared": False, "bandwidth": 3, "n_jobs": 1}
    return bcd.BlockCholeskyAuto(groups, goal="graph", **settings).fit(X)


def noisy_cells(rows: np.ndarray, n_cells: int, noise_std: float) -> np.ndarray:
    """The rows with noise in some seeded columns, and NaN in all others."""
    rng, readings = np.random.default_rng(0), np.full(rows.shape, np.nan)
    seen = rng.choice(rows.shape[1], n_cells, replace=False)
    readings[:, seen] = rows[:, seen] + noise_std * rng.standard_normal((len(rows), n_cells))
    return readings
