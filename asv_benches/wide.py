"""Time, memory and held-out accuracy of BlockCholeskyAuto on the eight wide tables.

Each table is fitted in a process of its own, so that the peak memory is its own.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from bcd import BlockCholeskyAuto

from isolated import peak_gigabytes, print_table
from suites.oracles.real_tables import WIDE, load_table

TITLES = ("table", "training shape", "seconds", "peak GB", "factors")
TITLES += ("deviance", "best peer's", "step error over the best peer's")


def measure(name: str, goal: str, n_threads: int) -> list[str]:
    table = load_table(name).fold(2)
    model = BlockCholeskyAuto(table.groups, goal=goal, cv=table.cv, n_jobs=n_threads)
    with threadpool_limits(n_threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The rows are autocorrelated")
        start = time.perf_counter()
        model.fit(table.train)
        seconds = time.perf_counter() - start
        peak = peak_gigabytes()
        deviance, step_error = table.deviance(model), table.step_error(model)
    peers = pd.read_csv(Path(__file__).with_name("peer_accuracy.csv"), comment="#", index_col=0)
    return [
        name,
        "{:,} x {:,}".format(*table.train.shape),
        f"{seconds:.3g}" + ("" if model.converged_ else ", not converged"),
        f"{peak:.2f}",
        str(model.n_factors_),
        f"{deviance:.3f}",
        f"{peers['deviance'][name]:.3f}",
        f"{step_error / peers['step_error'][name]:.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=WIDE, default=WIDE)
    parser.add_argument("--goal", choices=["predict", "graph"], default="predict")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    print_table(
        TITLES, partial(measure, goal=arguments.goal, n_threads=arguments.threads), arguments.tables
    )


if __name__ == "__main__":
    main()
