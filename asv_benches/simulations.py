"""The accuracy of BlockCholeskyAuto where the truth is known."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.sparse import csr_array, triu

from bcd import BlockCholeskyAuto, metrics
from bcd.datasets import make_scenario, make_staged

GROUPS = {1: [40] * 5, 2: [30, 60, 40, 70]}
PINNED = [(1, 1), (1, 2), (1, 3), (1, 5), (1, 6), (2, 1), (2, 2), (2, 5), (2, 6)]


def kl_loss(table: int, scenario: int, number: int) -> float:
    X, truth = make_scenario(
        scenario,
        GROUPS[table],
        block_correlation=0.5 if table == 1 else 0.8,
        random_state=np.random.default_rng([table, scenario, number]),
    )
    return metrics.kl_loss(truth, BlockCholeskyAuto(GROUPS[table], n_jobs=1).fit(X).precision_)


def f1_score(n: int, seed: int) -> float:
    X, truth = make_staged([50] * 10, n, random_state=seed)
    model = BlockCholeskyAuto([50] * 10, goal="graph", n_jobs=1).fit(X)
    return _f1(truth, model.sparse_precision_)


def f1_beyond_factors(factors: str | None, seed: int) -> float:
    X, truth = make_staged([50] * 10, 400, random_state=seed)
    rng = np.random.default_rng([seed, 1])
    X = X + rng.standard_normal((400, 3)) @ (0.7 * X.std(axis=0) * rng.standard_normal((3, 500)))
    model = BlockCholeskyAuto([50] * 10, goal="graph", factors=factors, n_jobs=1).fit(X)
    return _f1(truth, model.sparse_part_.sparse_precision_)


def _f1(truth: csr_array, estimate: csr_array) -> float:
    real, found = (triu(matrix != 0, 1) for matrix in (truth, estimate))
    return 2 * real.multiply(found).nnz / (real.nnz + found.nnz)


def edges_in_noise(seed: int) -> int:
    X = np.random.default_rng(seed).standard_normal((100, 200))
    return len(BlockCholeskyAuto([20] * 10, goal="graph", n_jobs=1).fit(X).edges())


def mean_of(function: object, count: int, *arguments: object) -> float:
    return float(np.mean(Parallel(-1)(delayed(function)(*arguments, i) for i in range(count))))


def density(replicates: int) -> None:
    paper = pd.read_csv(Path(__file__).parents[1] / "examples" / "paper_tables.csv", comment="#")
    best = paper.groupby(["groups", "scenario"])["kl"].min()
    ratios = [
        mean_of(kl_loss, replicates, table, scenario)
        / best[" ".join(map(str, GROUPS[table])), scenario]
        for table, scenario in PINNED
    ]
    print("KL over the paper's best:", *(f"{ratio:.2f}" for ratio in ratios))
    print(f"geometric mean: {np.exp(np.mean(np.log(ratios))):.3f}")


def graph(replicates: int) -> None:
    for n in (300, 100):
        print(f"F1 with {n} rows: {mean_of(f1_score, replicates // 2, n):.3f}")
    for factors in ("auto", None):
        f1 = mean_of(f1_beyond_factors, replicates // 2, factors)
        print(f"F1 beyond three hidden factors, with factors={factors!r}: {f1:.3f}")
    print(f"edges in pure noise: {mean_of(edges_in_noise, replicates):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--goals", nargs="+", choices=["predict", "graph"], default=["predict", "graph"]
    )
    parser.add_argument("--replicates", type=int, default=10)
    arguments = parser.parse_args()
    for goal in arguments.goals:
        (density if goal == "predict" else graph)(arguments.replicates)


if __name__ == "__main__":
    main()
