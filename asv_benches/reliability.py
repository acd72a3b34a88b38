"""Solve random hard problems at the defaults, and check every certificate independently.

With --searches, run whole searches of dirty tables instead, and use each model that comes of them.
"""

import argparse
import signal
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import sklearn.covariance
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

import bcd
from bcd._solver import sparse_glasso, sparsity

from suites.oracles.checker import certify, glasso_violation
from suites.oracles.random_problems import random_problem
from suites.oracles.random_searches import outcome_of_search, random_search

FEWEST_ROWS_TO_SEARCH = 5
TIME_LIMIT = 10  # seconds for a fit; a convex one of copied columns can take many minutes
SIZE_STEP = 20  # columns; problems within a step count as of one size


def fit(seed: int, lowest: float = -6, **settings: Any) -> Callable[[], float]:
    X, sizes, lambda1, lambda2 = random_problem(seed, lowest)
    model = bcd.BlockCholesky(sizes, lambda1=lambda1, lambda2=lambda2, n_jobs=1, **settings)
    return lambda: certify(model.fit(X), X)[1]


def sparse_fit(seed: int) -> Callable[[], float]:
    """As one group, which starts in the sparse solver however small or dense it is."""
    X, _, _, lambda2 = random_problem(seed, lowest=-6)

    def solve() -> float:
        with (
            patch.multiple(sparsity, FEWEST_COLUMNS=2, is_sparse=lambda *_: True),
            patch.object(sparse_glasso, "_dense_cost", lambda *_: 1e10),
        ):
            return certify(bcd.BlockCholesky(lambda2=lambda2, n_jobs=1).fit(X), X)[1]

    return solve


def search(kind: Any, seed: int) -> Callable[[], float] | None:
    X, sizes, *_ = random_problem(seed)
    if len(X) < FEWEST_ROWS_TO_SEARCH:
        return None
    return lambda: certify(kind(sizes, n_jobs=1).fit(X), X)[1]


def glasso(solver: Any, seed: int) -> Callable[[], float] | None:
    X, _, _, alpha = random_problem(seed, lowest=-6)
    if X.shape[1] == 1:
        return None
    correlation = np.corrcoef(X.T)
    return lambda: glasso_violation(correlation, solver(correlation, alpha)[1], alpha)


# The share of the problems that each gets, how to pose one, and the violation that it may hide.
SOLVERS = {
    "`BlockCholesky`": (1, fit, 1.01e-4),
    "the same, convex": (0.3, partial(fit, lowest=-4, penalty="convex"), 1.01e-4),
    "the same, two-step": (0.5, partial(fit, penalty="two-step"), 1.01e-4),
    "as one group, sparse first": (0.3, sparse_fit, 1.01e-4),
    "`BlockCholeskyIC`": (0.06, partial(search, bcd.BlockCholeskyIC), 1.01e-4),
    "`BlockCholeskyCV`": (0.06, partial(search, bcd.BlockCholeskyCV), 1.01e-4),
    "`graphical_lasso`": (0.5, partial(glasso, partial(bcd.graphical_lasso, n_jobs=1)), 1.01e-4),
    "scikit-learn": (0.02, partial(glasso, sklearn.covariance.graphical_lasso), 1e-2),
}
COLUMNS = ["solver", "seed", "outcome", "seconds"]
OUTCOMES = ["converged", "warned", "raised", "stopped", "wrong in silence"]


def stop(*_: object) -> None:
    raise TimeoutError


def trial(solver: str, seed: int) -> tuple[str, int, str | None, float]:
    _, pose, allowed = SOLVERS[solver]
    if (solve := pose(seed)) is None:
        return solver, seed, None, 0
    bcd.BlockCholesky()  # the first use imports it
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        signal.signal(signal.SIGALRM, stop)
        signal.alarm(TIME_LIMIT)
        try:
            outcome = "converged" if solve() <= allowed else "wrong in silence"
        except TimeoutError:
            outcome = "stopped"
        except (FloatingPointError, ValueError):
            outcome = "raised"
        finally:
            signal.alarm(0)
    if outcome not in ("raised", "stopped") and any(
        w.category is ConvergenceWarning for w in caught
    ):
        outcome = "warned"
    return solver, seed, outcome, time.perf_counter() - start


def dirty_search(seed: int) -> tuple[str, int, str, float]:
    name, start = f"`{type(random_search(seed)[0]).__name__}`", time.perf_counter()
    try:
        outcome = outcome_of_search(seed)
    except Exception as error:
        print(f"seed {seed}: {error!r}")
        outcome = "bare error"
    return name, seed, outcome, time.perf_counter() - start


def sweep_searches(count: int) -> int:
    trials = Parallel(-1, return_as="generator")(map(delayed(dirty_search), range(count)))
    results = pd.DataFrame(tqdm(trials, total=count, disable=None), columns=COLUMNS)
    outcomes = ["converged", "warned", "named a cause", "bare error"]
    table = pd.crosstab(results["solver"], results["outcome"]).reindex(
        columns=outcomes, fill_value=0
    )
    print(table.assign(slowest=results.groupby("solver")["seconds"].max().round()).to_string())
    return int(table["bare error"].any())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=5000)
    parser.add_argument("--only", default="", help="the solvers whose name has this in it")
    parser.add_argument("--searches", type=int, help="the number of dirty tables to search")
    arguments = parser.parse_args()
    if arguments.searches:
        return sweep_searches(arguments.searches)
    jobs = [
        (name, i)
        for name, (share, *_) in SOLVERS.items()
        for i in range(int(share * arguments.problems) if arguments.only in name else 0)
    ]
    trials = Parallel(-1, return_as="generator")(delayed(trial)(*job) for job in jobs)
    results = pd.DataFrame(tqdm(trials, total=len(jobs), disable=None), columns=COLUMNS).dropna()
    sizes = [random_problem(seed)[0].shape[1] // SIZE_STEP for seed in results["seed"]]
    medians = results.groupby(["solver", sizes])["seconds"].transform("median")
    results["ratio"] = results["seconds"] / medians

    titles = "solver", *OUTCOMES, "slowest, seconds", "over 100 times the median of their size"
    print("|", " | ".join(titles), "|\n" + "| --- " * len(titles) + "|")
    for solver, own in results.groupby("solver", sort=False):
        counts = (f"{(own['outcome'] == outcome).sum():,}" for outcome in OUTCOMES)
        slow = f"{own['seconds'].max():.1f}", str((own["ratio"] > 100).sum())
        print("|", " | ".join([solver, *counts, *slow]), "|")
    ours = results.query("solver != 'scikit-learn' and outcome != 'converged'")
    print("" if ours.empty else ours.to_string(index=False))
    return int(not ours["outcome"].isin(["warned", "stopped"]).all())


if __name__ == "__main__":
    sys.exit(main())
