"""Auto on real tables with a tenth of their cells hidden, beside other imputers, on one thread."""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from threadpoolctl import threadpool_limits

from bcd import BlockCholeskyAuto
from bcd.datasets import make_staged

from isolated import peak_gigabytes, print_table
from suites.oracles.real_tables import INCOMPLETE, load_table

TABLES = (*INCOMPLETE, "stocks", "raman", "weather", "eeg")
TITLES = (
    *("table", "cells hidden", "error", "95% bands cover", "KNN", "components", "Iterative"),
    *("fit, s", "without holes, s", "GB", "impute, s", "with std, s", "a draw, s", "scores, s"),
)
# Rows x columns, in groups of 50 with a bandwidth of 3.
SHAPES = ("100x3000", "1000x3000", "100x30000", "2000x100", "20000x100")


def once(function: Callable[[np.ndarray], Any], X: np.ndarray) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(X)
    return time.perf_counter() - start, result


def fill_by_components(standardised: np.ndarray, rank: int, n_steps: int = 30) -> np.ndarray:
    missing, filled = np.isnan(standardised), np.nan_to_num(standardised)
    for _ in range(n_steps):
        centred = filled - (mean := filled.mean(axis=0))
        scores = np.linalg.eigh(centred @ centred.T)[1][:, -rank:]
        filled[missing] = (mean + scores @ (scores.T @ centred))[missing]
    return filled


def peer_errors(table: Any, hidden: np.ndarray, is_narrow: bool) -> list[str]:
    """Iterated principal components get the best of four ranks, in hindsight."""
    mean, scale = np.nanmean(hidden, axis=0), np.nanstd(hidden, axis=0)

    def error(fill: Callable[[np.ndarray], np.ndarray]) -> float:
        return table.imputation_error(hidden, mean + scale * fill((hidden - mean) / scale))

    components = min(error(partial(fill_by_components, rank=rank)) for rank in (5, 10, 20, 40))
    errors = [f"{error(KNNImputer().fit_transform):.3f}", f"{components:.3f}"]
    return [*errors, f"{error(IterativeImputer().fit_transform):.3f}" if is_narrow else ""]


def measure(name: str) -> list[str]:
    table, is_narrow = load_table(name), name in INCOMPLETE
    table.train, hidden = table.whole, table.hide_a_tenth()
    fit = BlockCholeskyAuto(table.groups, cv=table.cv, n_jobs=1).fit
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        seconds, model = once(fit, hidden)
        with_std, (filled, std) = once(partial(model.impute, return_std=True), hidden)
        methods = model.impute, partial(model.sample_missing, n_draws=1), model.score_samples
        means, draw, scores = (once(method, hidden)[0] for method in methods)
        peak, known = peak_gigabytes(), ~np.isnan(table.whole)
        without, _ = once(fit, filled if is_narrow else np.where(known, table.whole, filled))
        peers = peer_errors(table, hidden, is_narrow)
    covered = (np.abs(filled - table.whole) < 1.96 * std)[known & np.isnan(hidden)]
    errors = f"{table.imputation_error(hidden, filled):.3f}", f"{covered.mean():.1%}", *peers
    costs = seconds, without, peak, means, with_std, draw, scores
    return [name, f"{len(covered):,}", *errors, *(f"{own:.3g}" for own in costs)]


def measure_growth(shape: str) -> list[str]:
    """The memory is what NumPy allocates, in a second run."""
    n, p = map(int, shape.split("x"))
    X = make_staged([50] * (p // 50), n, random_state=0)[0]
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    fit = BlockCholeskyAuto([50] * (p // 50), bandwidth=3, n_jobs=1).fit
    with threadpool_limits(1):
        seconds, model = once(fit, X)
        imputing, _ = once(partial(model.impute, return_std=True), X)
        tracemalloc.start()
        fit(X).impute(X, return_std=True)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    return [shape, *(f"{own:.3g}" for own in (seconds, imputing, peak))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=TABLES)
    parser.add_argument("--growth", action="store_true", help="simulated tables of growing size")
    arguments = parser.parse_args()
    if arguments.growth:
        print_table(("shape", "fit, s", "impute with std, s", "MB"), measure_growth, SHAPES)
    else:
        print_table(TITLES, measure, arguments.tables)


if __name__ == "__main__":
    main()
