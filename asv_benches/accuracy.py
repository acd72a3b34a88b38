"""Held-out accuracy on the nine real tables, beside the best of four peers."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from bcd import BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC

from suites.oracles.real_tables import NINE, load_table

METHODS = {"Auto": BlockCholeskyAuto, "CV": BlockCholeskyCV, "BIC": BlockCholeskyIC}


def measure(name: str, method: str, remainder: int) -> dict[str, object]:
    table = load_table(name).fold(remainder)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = METHODS[method](table.groups, n_jobs=1).fit(table.train)
    return {
        "table": name,
        "method": method,
        "deviance": table.deviance(model),
        "step_error": table.step_error(model),
    }


def main() -> None:
    jobs = [
        (name, method, remainder) for name in NINE for method in METHODS for remainder in range(3)
    ]
    results = pd.DataFrame(Parallel(-1)(delayed(measure)(*job) for job in jobs))
    means = results.groupby(["table", "method"]).mean()
    peers = pd.read_csv(Path(__file__).with_name("peer_accuracy.csv"), comment="#", index_col=0)
    ratios = means["step_error"].unstack().div(peers["step_error"][list(NINE)], axis=0)
    titles = ["deviance: best peer", *METHODS, *(f"step error ratio: {name}" for name in METHODS)]
    print("| table |", " | ".join(titles), "|\n" + "| --- " * (1 + len(titles)) + "|")
    for name in NINE:
        deviances = [peers["deviance"][name], *(means["deviance"][name, own] for own in METHODS)]
        cells = [*(f"{x:.3f}" for x in deviances), *(f"{ratios[own][name]:.2f}" for own in METHODS)]
        print(f"| {name} |", " | ".join(cells), "|")
    for method in METHODS:
        ratio = np.exp(np.log(ratios[method]).mean())
        print(f"{method}: geometric mean ratio {ratio:.2f}")


if __name__ == "__main__":
    main()
