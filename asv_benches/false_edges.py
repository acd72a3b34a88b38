"""The share of false edges among those with a q-value of at most 0.05, under `goal="graph"`."""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bcd

from suites.oracles.gaussian_rows import SCENARIOS, even_groups, gaussian_rows, has_effect
from suites.oracles.spoilt import add_factors

# The settings of each way to spoil a table, and of the fit that copes with it.
HARDSHIPS = {
    "3 factors": {"factors": 3},
    "3 factors, to predict": {"goal": "predict", "factors": 3},
    "10% missing": {},
    "30% missing": {},
}


def spoil(X: np.ndarray, hardship: str, rng: np.random.Generator) -> np.ndarray:
    if "factors" in hardship:
        return add_factors(X, 3, rng)
    return np.where(rng.random(X.shape) < int(hardship[:2]) / 100, np.nan, X)


def measure(family: str, n: int, p: int, seed: int, hardship: str = "") -> dict[str, object]:
    X, truth = gaussian_rows(family, n, p, [seed, n, p])
    X = spoil(X, hardship, np.random.default_rng(seed)) if hardship else X
    sizes = [5] * 3 if p == 15 else even_groups(p)
    settings = {"goal": "graph", "n_jobs": 1} | HARDSHIPS.get(hardship, {})
    with warnings.catch_warnings(action="ignore"):
        model = bcd.BlockCholeskyAuto(sizes, **settings).fit(X)
        edges = bcd.significance(model, X)
        effects = bcd.significance(model, X, of="effects").query("q_value <= 0.05")
    is_effect = has_effect(truth, sizes)[effects["target"], effects["source"]]
    is_real, is_kept = truth[edges["source"], edges["target"]] != 0, edges["q_value"] <= 0.05
    return {
        "case": f"{family}, {hardship}" if hardship else family,
        "n": n,
        "p": p,
        "false of all": 100 * np.sum(~is_real) / max(len(edges), 1),
        "false of kept": 100 * np.sum(~is_real & is_kept) / max(is_kept.sum(), 1),
        "found": 100 * np.sum(is_real & is_kept) / max(np.count_nonzero(np.triu(truth, 1)), 1),
        "any kept": 100 * is_kept.any(),
        "false of kept effects": 100 * np.sum(~is_effect) / max(len(effects), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__ + " Shares are in percent.")
    parser.add_argument("part", choices=["families", "hardships"])
    sizes = 100, 1000, 10_000
    cases = [
        *product(["chain", "staged"], sizes, [15], range(10)),
        *product(["chain", "staged", *SCENARIOS], sizes, [50, 200], range(3)),
        *product(["noise"], [100], [50, 200], range(20)),
    ]
    if parser.parse_args().part == "hardships":
        cases = list(product(["chain", "staged"], [200, 2000], [50, 200], range(3), HARDSHIPS))
    results = pd.DataFrame(Parallel(-1)(delayed(measure)(*case) for case in cases))
    for summary in (
        results.groupby(["case", "n", "p"]),
        results.drop(columns=["n", "p"]).groupby("case"),
    ):
        print(summary.mean().to_string(float_format="{:.1f}".format), end="\n\n")


if __name__ == "__main__":
    main()
