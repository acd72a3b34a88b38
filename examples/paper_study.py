"""Rerun Tables 1 and 2 of Kang, Lian and Deng, and print our losses beside theirs."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.exceptions import ConvergenceWarning
from tqdm import tqdm

from bcd import BlockCholeskyCV, BlockCholeskyIC, baselines, metrics
from bcd.datasets import make_scenario

GROUPS = {1: [40, 40, 40, 40, 40], 2: [30, 60, 40, 70]}
# Only in these cells are our matrices known to be those behind the printed numbers.
PINNED = [(1, 1), (1, 2), (1, 3), (1, 5), (1, 6), (2, 1), (2, 2), (2, 5), (2, 6)]
LOSSES = {
    "l1": metrics.l1_loss,
    "l2": metrics.l2_loss,
    "frobenius": metrics.frobenius_loss,
    "kl": metrics.kl_loss,
    "ql": metrics.quadratic_loss,
    "fsl": metrics.false_selection_loss,
}


def replicate(table: int, scenario: int, number: int) -> list[dict[str, object]]:
    """Every method's losses on one draw."""
    groups = GROUPS[table]
    X, truth = make_scenario(
        scenario,
        groups,
        block_correlation=0.5 if table == 1 else 0.8,
        random_state=np.random.default_rng([table, scenario, number]),
    )
    methods = {
        "scaled, BIC": BlockCholeskyIC(groups),
        "plain, BIC": BlockCholeskyIC(groups, penalty="plain"),
        "scaled, CV": BlockCholeskyCV(groups),
        "MCD": baselines.MCD(),
        "Glasso": baselines.Glasso(),
        "SCIO": baselines.SCIO(),
        "CSCS": baselines.CSCS(),
    }
    rows = []
    for name, method in methods.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate = method.set_params(n_jobs=1).fit(X).precision_
        losses = {loss: measure(truth, estimate) for loss, measure in LOSSES.items()}
        cell = {"table": table, "scenario": scenario, "method": name}
        rows.append(
            {**cell, **losses, "warned": ConvergenceWarning in (w.category for w in caught)}
        )
    return rows


def printed_tables() -> pd.DataFrame:
    paper = pd.read_csv(Path(__file__).with_name("paper_tables.csv"), comment="#")
    numbers = {" ".join(map(str, sizes)): table for table, sizes in GROUPS.items()}
    paper["table"] = paper["groups"].map(numbers)
    return paper.set_index(["table", "scenario", "method"]).sort_index()


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|")


def print_header(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_cell(table: int, scenario: int, ours: pd.DataFrame, paper: pd.DataFrame) -> None:
    pinned = " (pinned)" if (table, scenario) in PINNED else ""
    print_header(f"Table {table}, scenario {scenario}{pinned}", "method", *LOSSES)
    for source, results in (("", ours), ("paper: ", paper)):
        for method, row in results.loc[table, scenario].iterrows():
            cells = (f"{row[loss]:.3f} ({row[f'{loss}_se']:.3f})" for loss in LOSSES)
            print_row(f"{source}{method}", *cells)


def print_ratios(cells: list[tuple[int, int]], ours: pd.DataFrame, paper: pd.DataFrame) -> None:
    losses = ["l2", "frobenius", "kl"]
    columns = [f"BIC / Prop: {loss}" for loss in losses]
    print_header("Pinned cells", "table", "scenario", *columns, "CV / best printed: kl")
    gains = []
    for cell in cells:
        ratios = ours.loc[(*cell, "scaled, BIC"), losses] / paper.loc[(*cell, "Prop"), losses]
        gains.append(ours.loc[(*cell, "scaled, CV"), "kl"] / paper.loc[cell, "kl"].min())
        print_row(*cell, *(f"{ratio:.2f}" for ratio in [*ratios, gains[-1]]))
    print(f"\nThe last column has a geometric mean of {np.exp(np.mean(np.log(gains))):.3f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 replicates in place of 50")
    parser.add_argument("--scenarios", type=int, nargs="+", default=range(1, 8))
    parser.add_argument("--tables", type=int, nargs="+", default=GROUPS, choices=GROUPS)
    arguments = parser.parse_args()
    cells = [(table, scenario) for table in arguments.tables for scenario in arguments.scenarios]
    draws = [(*cell, number) for cell in cells for number in range(2 if arguments.quick else 50)]

    finished = Parallel(-1, return_as="generator")(delayed(replicate)(*draw) for draw in draws)
    results = pd.DataFrame(row for rows in tqdm(finished, total=len(draws)) for row in rows)
    grouped = results.groupby(["table", "scenario", "method"])[list(LOSSES)]
    ours, paper = grouped.mean().join(grouped.sem().add_suffix("_se")), printed_tables()

    if pinned := [cell for cell in cells if cell in PINNED]:
        print_ratios(pinned, ours, paper)
    print(f"{results['warned'].sum()} of {len(results):,} searches did not converge.")
    for cell in cells:
        print_cell(*cell, ours, paper)


if __name__ == "__main__":
    main()
