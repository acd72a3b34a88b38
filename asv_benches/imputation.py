"""EM on the four tables with missing cells, beside scikit-learn's imputers, on one thread."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from threadpoolctl import threadpool_limits

from bcd import BlockCholesky, BlockCholeskyAuto

from suites.oracles.real_tables import INCOMPLETE, load_table

TITLES = (
    *(f"error: {name}" for name in ("Auto", "KNN", "Iterative")),
    *(
        f"seconds: {name}"
        for name in ("one fit", "ten times the rows", "Iterative", "Auto", "Auto, filled in")
    ),
)


def once(function: Callable[[np.ndarray], Any], X: np.ndarray) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(X)
    return time.perf_counter() - start, result


def compare(name: str) -> list[float]:
    table = load_table(name)
    hidden = table.hide_a_tenth()
    search, model = once(BlockCholeskyAuto(table.groups, n_jobs=1).fit, hidden)
    filled = model.impute(hidden)
    on_filled, _ = once(BlockCholeskyAuto(table.groups, n_jobs=1).fit, filled)
    chosen = {"lambda1": model.lambda1_, "lambda2": model.lambda2_, "penalty": model.penalty_}
    fixed = BlockCholesky(table.groups, missing="em", n_jobs=1, **chosen)
    # Each copy of the rows loses other cells, so that few patterns repeat.
    taller = np.vstack([table.hide_a_tenth(seed) for seed in range(10)])
    fits = [once(fixed.fit, rows)[0] for rows in (hidden, taller)]

    mean, scale = np.nanmean(hidden, axis=0), np.nanstd(hidden, axis=0)
    with warnings.catch_warnings(action="ignore"):
        peers = [
            once(own.fit_transform, (hidden - mean) / scale)
            for own in (KNNImputer(), IterativeImputer())
        ]
    results = [filled, *(mean + scale * values for _, values in peers)]
    errors = [table.imputation_error(hidden, values) for values in results]
    return [*errors, *fits, peers[1][0], search, on_filled]


def main() -> None:
    print("| table |", " | ".join(TITLES), "|\n" + "| --- " * (1 + len(TITLES)) + "|")
    with threadpool_limits(1):
        for name in INCOMPLETE:
            print(f"| {name} |", " | ".join(f"{x:.3g}" for x in compare(name)), "|", flush=True)


if __name__ == "__main__":
    main()
