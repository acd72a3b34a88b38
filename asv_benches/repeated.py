"""Auto beside the pooled ridge regression, on the tables whose measures repeat, on one thread."""

import argparse
import time
import tracemalloc
import warnings

from threadpoolctl import threadpool_limits

from bcd import BlockCholeskyAuto

from isolated import print_table
from suites.oracles.pooled_ridge import pooled_ridge_accuracy
from suites.oracles.real_tables import REPEATED, load_table
from suites.oracles.repeated_rows import repeated_rows

TITLES = ("table", "lags", "factors", "seconds", "the peer's", "deviance", "the peer's")
TITLES += ("step error", "over the peer's")
SHAPES = ("100x50x20", "100x500x20", "100x5000x20")  # rows, times and measures


def measure(name: str) -> list[str]:
    table = load_table(name).fold(2)
    model = BlockCholeskyAuto(table.groups, cv=table.cv, n_jobs=1)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        start = time.perf_counter()
        model.fit(table.train)
        middle = time.perf_counter()
        deviance, step_error = pooled_ridge_accuracy(table)
        times = middle - start, time.perf_counter() - middle
    error = table.step_error(model)
    return [
        name,
        str(len(model.lags_)) if model.shared_ else "separate",
        str(model.n_factors_),
        *(f"{seconds:.2g}" for seconds in times),
        *(f"{value:.3f}" for value in (table.deviance(model), deviance)),
        f"{error:#.3g}",
        f"{error / step_error:.3f}",
    ]


def measure_growth(shape: str) -> list[str]:
    """The memory is what NumPy allocates, in a second run."""
    n, n_times, q = map(int, shape.split("x"))
    X, model = repeated_rows(n, n_times, q), BlockCholeskyAuto([q] * n_times, n_jobs=1)
    with threadpool_limits(1):
        start = time.perf_counter()
        model.fit(X)
        seconds = time.perf_counter() - start
        tracemalloc.start()
        model.fit(X)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    return [shape, str(model.lags_), f"{seconds:.2g}", f"{peak:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=REPEATED, default=REPEATED)
    parser.add_argument("--growth", action="store_true", help="simulated tables with more times")
    arguments = parser.parse_args()
    if arguments.growth:
        print_table(("shape", "lags", "seconds", "MB"), measure_growth, SHAPES)
    else:
        print_table(TITLES, measure, arguments.tables)


if __name__ == "__main__":
    main()
