"""Time the default searches on the real tables, and print a Markdown table.

Each is fitted to the standardised rows whose index is no multiple of 5.
"""

import argparse
import time
import warnings

from sklearn.covariance import GraphicalLassoCV
from threadpoolctl import threadpool_limits

import bcd

from peer_solvers import timed
from suites.oracles.real_tables import NINE, load_table

ONE_GROUP = "tablets-as-one-group"
METHODS = {
    "IC": lambda groups: bcd.BlockCholeskyIC(groups, n_jobs=1),
    "CV": lambda groups: bcd.BlockCholeskyCV(groups, n_jobs=1),
    "CV, two threads": lambda groups: bcd.BlockCholeskyCV(groups, n_jobs=2),
    "Auto": lambda groups: bcd.BlockCholeskyAuto(groups, n_jobs=1),
    "GraphicalLassoCV": lambda _: GraphicalLassoCV(),
}


def seconds(name: str, method: str) -> str:
    table = load_table("tablets" if name == ONE_GROUP else name).fold(0)
    model = METHODS[method](None if name == ONE_GROUP else table.groups)
    start = time.perf_counter()
    try:
        with threadpool_limits(getattr(model, "n_jobs", None) or 1):
            elapsed, _ = timed(lambda: model.fit(table.train))
    except FloatingPointError:
        return f"raises after {time.perf_counter() - start:.0f}"
    return f"{elapsed:.3g}" + ("" if getattr(model, "converged_", True) else ", not converged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=[*NINE, "tecator", ONE_GROUP])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| table |", " | ".join(arguments.methods), "|")
    print("| --- " * (1 + len(arguments.methods)) + "|")
    for name in arguments.tables:
        cells = (seconds(name, method) for method in arguments.methods)
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
