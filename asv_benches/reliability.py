"""Solve random hard problems at the defaults, and check every certificate independently."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import sklearn.covariance
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

import bcd

from suites.oracles.checker import certify, glasso_violation
from suites.oracles.random_problems import random_problem

FEWEST_ROWS_TO_SEARCH = 5


def fit(seed: int, lowest: float = -6, **settings: Any) -> Callable[[], float]:
    X, sizes, lambda1, lambda2 = random_problem(seed, lowest)
    model = bcd.BlockCholesky(sizes, lambda1=lambda1, lambda2=lambda2, n_jobs=1, **settings)
    return lambda: certify(model.fit(X), X)[1]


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
    "the same, convex": (0.3, partial(fit, lowest=-2, penalty="convex"), 1.01e-4),
    "`BlockCholeskyIC`": (0.06, partial(search, bcd.BlockCholeskyIC), 1.01e-4),
    "`BlockCholeskyCV`": (0.06, partial(search, bcd.BlockCholeskyCV), 1.01e-4),
    "`graphical_lasso`": (0.5, partial(glasso, partial(bcd.graphical_lasso, n_jobs=1)), 1.01e-4),
    "scikit-learn": (0.02, partial(glasso, sklearn.covariance.graphical_lasso), 1e-2),
}
OUTCOMES = ["converged", "warned", "raised", "wrong in silence"]


def trial(solver: str, seed: int) -> tuple[str, int, str | None, float]:
    _, pose, allowed = SOLVERS[solver]
    if (solve := pose(seed)) is None:
        return solver, seed, None, 0
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = "converged" if solve() <= allowed else "wrong in silence"
        except (FloatingPointError, ValueError):
            outcome = "raised"
    if outcome != "raised" and any(w.category is ConvergenceWarning for w in caught):
        outcome = "warned"
    return solver, seed, outcome, time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=5000)
    count = parser.parse_args().problems
    jobs = [(name, i) for name, (share, *_) in SOLVERS.items() for i in range(int(share * count))]
    trials = Parallel(-1, return_as="generator")(delayed(trial)(*job) for job in jobs)
    columns = ["solver", "seed", "outcome", "seconds"]
    results = pd.DataFrame(tqdm(trials, total=len(jobs), disable=None), columns=columns).dropna()

    print("| solver |", " | ".join(OUTCOMES), "| slowest, seconds |\n" + "| --- " * 6 + "|")
    for solver, own in results.groupby("solver", sort=False):
        counts = (f"{(own['outcome'] == outcome).sum():,}" for outcome in OUTCOMES)
        print(f"| {solver} |", " | ".join(counts), f"| {own['seconds'].max():.1f} |")
    ours = results.query("solver != 'scikit-learn' and outcome != 'converged'")
    print("" if ours.empty else ours.to_string(index=False))
    return int((ours["outcome"] != "warned").any())


if __name__ == "__main__":
    sys.exit(main())
