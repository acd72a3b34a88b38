"""One fit of each wide table and each large group, beside its X'X.

Each runs in a process of its own, so that the peak memory is its own.
"""

import argparse
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from bcd import BlockCholesky

from isolated import peak_gigabytes, print_table
from suites.oracles.real_tables import WIDE, load_table
from suites.workloads import LARGE_GROUPS, TWO_CHAINS, two_chains

CASES = (*WIDE, *LARGE_GROUPS, "two-chains")
TITLES = ("case", "rows and columns", "seconds", "over X'X", "peak GB", "objective")
PANEL = 2048


def gram_seconds(X: np.ndarray) -> float:
    """The lower triangle in double precision, a panel at a time, since it may not fit in memory."""
    columns, out = np.ascontiguousarray(X.T), np.empty(PANEL**2)
    start = time.perf_counter()
    for top in range(0, len(columns), PANEL):
        for left in range(0, top + 1, PANEL):
            own, others = columns[top : top + PANEL], columns[left : left + PANEL]
            np.matmul(own, others.T, out=out[: len(own) * len(others)].reshape(len(own), -1))
    return time.perf_counter() - start


def measure(name: str, penalty: str, n_threads: int) -> list[str]:
    if name in WIDE:
        table = load_table(name).fold(2)
        X, model = table.train, BlockCholesky(table.groups, penalty=penalty, n_jobs=n_threads)
    elif name == "two-chains":
        X, model = two_chains(), BlockCholesky(**TWO_CHAINS, n_jobs=n_threads)
    else:
        make, lambda2 = LARGE_GROUPS[name]
        X, model = make(), BlockCholesky(lambda2=lambda2, n_jobs=n_threads)
    with threadpool_limits(n_threads):
        start = time.perf_counter()
        model.fit(X)
        seconds = time.perf_counter() - start
        peak = peak_gigabytes()
        gram = gram_seconds(X)
    return [
        name,
        "{:,} x {:,}".format(*X.shape),
        f"{seconds:.3g}" + ("" if model.converged_ else ", not converged"),
        f"{seconds / gram:.3g}",
        f"{peak:.2f}",
        f"{model.objective_:.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--penalty", default="scaled", help="for the wide tables")
    arguments = parser.parse_args()
    print_table(
        TITLES,
        partial(measure, penalty=arguments.penalty, n_threads=arguments.threads),
        arguments.cases,
    )


if __name__ == "__main__":
    main()
