"""Fit random hard problems at the defaults, and check every certificate independently."""

import argparse
import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.covariance import graphical_lasso
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from bcd import BlockCholesky

from suites.oracles.checker import certify, glasso_violation
from suites.oracles.random_problems import random_problem


def our_outcome(X: np.ndarray, sizes: list[int], lambda1: float, lambda2: float) -> str:
    model = BlockCholesky(sizes, lambda1=lambda1, lambda2=lambda2, n_jobs=1)
    try:
        model.fit(X)
    except ValueError as error:
        return f"raised {type(error).__name__}"
    if not model.converged_:
        return "warned"
    return "converged" if certify(model, X)[1] <= 1.01 * model.tol else "false certificate"


def sklearn_outcome(X: np.ndarray, alpha: float) -> str:
    """At its defaults, on the correlation matrix: the same problem as ours."""
    correlation = np.corrcoef(X.T)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            _, precision = graphical_lasso(correlation, alpha)
        except (FloatingPointError, ValueError):
            return "raised"
    if any(issubclass(warning.category, ConvergenceWarning) for warning in caught):
        return "warned"
    wrong = not glasso_violation(correlation, precision, alpha) <= 1e-2
    return "silent, violation above 0.01" if wrong else "converged"


def trial(seed: int) -> dict[str, object]:
    X, sizes, lambda1, lambda2 = random_problem(seed)
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    ours = our_outcome(X, sizes, lambda1, lambda2)
    seconds = time.perf_counter() - start
    peer = sklearn_outcome(X, lambda2) if len(sizes) == 1 < X.shape[1] else None
    return {"bcd": ours, "seconds": seconds, "scikit-learn": peer}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=5000)
    count = parser.parse_args().problems
    trials = Parallel(-1, return_as="generator")(delayed(trial)(seed) for seed in range(count))
    results = pd.DataFrame(tqdm(trials, total=count, disable=None))

    print(results["bcd"].value_counts().to_string())
    print(f"slowest: {results['seconds'].max():.1f} s, at seed {results['seconds'].idxmax()}")
    print("seeds that did not converge:", results.index[results["bcd"] != "converged"].tolist())
    one_group = results.dropna()
    print(f"\nOn the {len(one_group)} problems with one group")
    for solver in ("bcd", "scikit-learn"):
        print(one_group[solver].value_counts().to_string())
    return int(not results["bcd"].isin(["converged", "warned"]).all())


if __name__ == "__main__":
    sys.exit(main())
