"""Whether Auto's p-values, bands and `validation_` hold on rows that it never saw."""

import argparse
import time
import warnings
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from bcd import BlockCholeskyAuto
from bcd._search import selection

from suites.oracles.gaussian_rows import FAMILIES, even_groups, gaussian_rows
from suites.oracles.real_tables import NINE, REPEATED, WIDE, RealTable, load_table

N_NEW, MOVED_DEVIATIONS = 300, 8
MOST_HOLED_CELLS = 500_000  # a wide row with holes can take a second
N_SEEDS = {10: 10, 50: 6, 500: 2}  # by the number of columns; twice as many with 20 rows


def fit(table: RealTable) -> tuple[BlockCholeskyAuto, float]:
    """The model, and the time that its validation took over that of the rest."""
    validate, spent = selection.validate, []

    def timed(*arguments: object) -> object:
        start = time.process_time()
        found = validate(*arguments)
        spent.append(time.process_time() - start)
        return found

    with patch.object(selection, "validate", timed), warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        model = BlockCholeskyAuto(table.groups, cv=table.cv, n_jobs=1).fit(table.train)
        return model, sum(spent) / (time.process_time() - start - sum(spent))


def coverage(model: BlockCholeskyAuto, rows: np.ndarray, hidden: np.ndarray) -> float:
    hidden = np.broadcast_to(hidden, rows.shape)
    mean, std = model.impute(np.where(hidden, np.nan, rows), return_std=True)
    return np.mean((np.abs(rows - mean) <= 1.96 * std)[hidden])


def measure(table: RealTable) -> dict[str, float]:
    (model, added), rows, rng = fit(table), table.test, np.random.default_rng(0)
    (n, p), holes = rows.shape, rng.random(rows.shape) < 0.1
    columns, moved = rng.integers(p, size=n), rows.copy()
    moved[range(n), columns] += MOVED_DEVIATIONS * table.whole.std(axis=0)[columns]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        p_values, found = model.outliers(rows)["p_value"], model.outliers(moved)
        some = slice(MOST_HOLED_CELLS // p)
        with_holes = model.outliers(np.where(holes, np.nan, rows)[some])["p_value"]
    half = sum(table.groups[: len(table.groups) // 2])
    shares = {
        "p < 0.01": np.mean(p_values < 0.01),
        "p < 0.05": np.mean(p_values < 0.05),
        "p < 0.01, holes": np.mean(with_holes < 0.01),
        "named": np.mean(found["column"] == columns),
        "and flagged": np.mean((found["column"] == columns) & (found["p_value"] < 0.01)),
        "last group": coverage(model, rows, np.arange(p) >= p - table.groups[-1]),
        "second half": coverage(model, rows, np.arange(p) >= half),
        "imputed": coverage(model, rows[some], holes[some]),
        "added time": added,
    }
    r2 = model.validation_["r2"].to_numpy()
    shares["columns scored"], is_later = np.isfinite(r2).mean(), np.arange(p) >= table.groups[0]
    errors, centred = table.step_errors(model), rows - model.location_
    unseen = 1 - np.sum(errors**2, axis=0) / np.sum(centred**2, axis=0)
    compared = np.isfinite(r2) & is_later
    skill = {"R²": r2[compared].mean(), "unseen R²": unseen[compared].mean()}
    return {"rows": n, **{name: 100 * share for name, share in shares.items()}, **skill}


def on_gaussian_rows(family: str, n: int, p: int, seed: int) -> dict[str, object]:
    X, _ = gaussian_rows(family, n + N_NEW, p, [seed, n, p])
    table = RealTable(X, X[:n], X[n:], even_groups(p), 0)
    return {"family": family, "n": n, "p": p, **measure(table)}


def on_real_table(name: str, remainder: int) -> dict[str, object]:
    return {"table": name, **measure(load_table(name).fold(remainder))}


def shuffled_skill(name: str) -> float:
    table = load_table(name).fold(2)
    np.random.default_rng(0).shuffle(table.train[:, -table.groups[-1] :])
    return fit(table)[0].validation_["r2"].iloc[-table.groups[-1] :].mean()


def show(results: pd.DataFrame) -> None:
    print(results.to_string(float_format="{:.3g}".format), end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__ + " Shares are in percent.")
    parser.add_argument("part", choices=["gaussian", "nine", "wide", "repeated"])
    part, run = parser.parse_args().part, Parallel(-1)
    if part == "gaussian":
        cases = [
            (family, n, p, seed)
            for family, n, p in product(FAMILIES, (20, 100, 200), N_SEEDS)
            for seed in range(N_SEEDS[p] * (2 if n == 20 else 1))
        ]
        results = pd.DataFrame(run(delayed(on_gaussian_rows)(*case) for case in cases))
        show(results.groupby(["family", "n", "p"]).mean())
        show(results.drop(columns="family").groupby(["n", "p"]).mean())
        return
    names = {"nine": NINE, "wide": WIDE, "repeated": REPEATED}[part]
    cases = product(names, range(3) if part == "nine" else [2])
    results = pd.DataFrame(run(delayed(on_real_table)(*case) for case in cases)).set_index("table")
    results["R² gap"] = (results["R²"] - results["unseen R²"]).abs()
    means = results.groupby("table", sort=False).mean()
    if part == "nine":
        means["shuffled R²"] = run(delayed(shuffled_skill)(name) for name in NINE)
    pooled = means.apply(np.average, weights=means["rows"])
    show(pd.concat([means, pd.DataFrame({"mean": means.mean(), "rows pooled": pooled}).T]))


if __name__ == "__main__":
    main()
