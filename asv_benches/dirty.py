"""The figures of docs/dirty-tables.md, on one thread, and those of `compare_edges`."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import bcd
from bcd._inputs.doubts import Columns, Doubts

from suites.oracles.gaussian_rows import FAMILIES, even_groups, gaussian_rows
from suites.oracles.real_tables import NINE, RealTable, load_table
from suites.oracles.series import SERIES, f1_score, load_series
from suites.oracles.spoilt import listed_cells, move_cells, two_chains

Results = Iterator[dict[str, object]]


def timed(call: Callable[..., object], *arguments: object, repeats: int = 1) -> float:
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        call(*arguments)
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def graphs() -> Results:
    """The F1 of a staged graph with 2% of its cells moved."""
    for deviations, seed in product((0, 4, 8, 1000), range(10)):
        X, truth = bcd.datasets.make_staged([10] * 5, 300, random_state=seed)
        X, scores = move_cells(X, 0.02, deviations, seed)[0], {}
        for name, robust in {"plain": False, "robust": True}.items():
            model = bcd.BlockCholeskyAuto([10] * 5, goal="graph", robust=robust, n_jobs=1).fit(X)
            scores[name] = f1_score(np.triu(model.precision_, 1), np.triu(truth.toarray(), 1))
        yield {"case": deviations, **scores}


def share_of_checks(model: bcd.BlockCholeskyAuto, X: np.ndarray) -> float:
    """The time that a plain fit spends on looking for doubtful cells, over that of the rest."""
    with (
        patch.object(Doubts, "warn", autospec=True, side_effect=Doubts.warn) as warn,
        patch.object(Columns, "of", side_effect=Columns.of) as describe,
    ):
        whole = timed(model.fit, X)
    checks = timed(Doubts.warn, *warn.call_args.args) + timed(Columns.of, *describe.call_args.args)
    return checks / (whole - checks)


def on_table(table: RealTable, seed: int) -> dict[str, float]:
    plain, robust = (
        bcd.BlockCholeskyAuto(table.groups, robust=robust, n_jobs=1) for robust in (False, True)
    )
    checks, seconds = share_of_checks(plain, table.train), timed(plain.fit, table.train, repeats=2)
    error, (spoilt, is_moved) = table.step_error(plain), move_cells(table.train, 0.01, 20, seed)
    return {
        "checks %": 100 * checks,
        "clean: time": timed(robust.fit, table.train, repeats=2) / seconds,
        "clean: hidden %": 100 * len(robust.gross_cells_) / table.train.size,
        "clean: error": table.step_error(robust) / error,
        "spoilt: time": timed(robust.fit, spoilt, repeats=2) / seconds,
        "spoilt: listed %": 100 * listed_cells(robust, spoilt.shape)[is_moved].mean(),
        "spoilt: error": table.step_error(robust) / error,
        "spoilt: plain error": table.step_error(plain.fit(spoilt)) / error,
    }


def tables() -> Results:
    """Real tables, as they are and with 1% of the cells moved, beside a plain fit to the former."""
    for name, remainder in [*product(NINE, range(3)), ("beijing", 2), ("weather", 2)]:
        yield {"case": name, **on_table(load_table(name).fold(remainder), remainder)}


def one_step_error(model: bcd.BlockCholeskyVAR, values: np.ndarray, n: int) -> float:
    return np.mean([abs(model.forecast(values[:t])[0] - values[t]) for t in range(n, len(values))])


def series() -> Results:
    """The same for the one-step error of real series."""
    for name in SERIES:
        values, n = load_series(name)
        spoilt, is_moved = move_cells(values[:n], 0.01, 20, 0)
        errors, seconds = {}, {}
        for X, robust in product(["clean", "spoilt"], [False, True]):
            model = bcd.BlockCholeskyVAR(robust=robust, n_jobs=1)
            seconds[X, robust] = timed(model.fit, spoilt if X == "spoilt" else values[:n])
            errors[X, robust] = one_step_error(model, values, n)
        yield {
            "case": name,
            "clean: time": seconds["clean", True] / seconds["clean", False],
            "clean: error": errors["clean", True] / errors["clean", False],
            "spoilt: time": seconds["spoilt", True] / seconds["clean", False],
            "spoilt: listed %": 100 * listed_cells(model, spoilt.shape)[is_moved].mean(),
            "spoilt: error": errors["spoilt", True] / errors["clean", False],
            "spoilt: plain error": errors["spoilt", False] / errors["clean", False],
        }


def rows() -> Results:
    """The clean rows that `cross_val_outliers` flags at 1%, and its time in refits."""
    shapes = (50, 200), (100, 1000), (200, 50), (2000, 50), (2000, 200)
    for family, (n, p), seed in product(FAMILIES, shapes, range(4)):
        X = gaussian_rows(family, n, p, [seed, n, p])[0]
        model = bcd.BlockCholeskyAuto(even_groups(p), n_jobs=1).fit(X)
        seconds = timed(model.refit, X, repeats=3)
        yield {
            "case": f"{n} x {p}, {family}",
            "flagged %": 100 * np.mean(bcd.cross_val_outliers(model, X)["p_value"] < 0.01),
            "refits": timed(bcd.cross_val_outliers, model, X, repeats=3) / seconds,
            "ms a refit": 1000 * seconds,
        }


def changes() -> Results:
    """`compare_edges` on a chain of 40 whose ten links keep a share of their size."""
    estimator = bcd.BlockCholeskyAuto(even_groups(40), goal="graph", n_jobs=1)
    for n, kept, seed in product((300, 1000), (0, 0.5, 1), range(20)):
        *both, changed = two_chains(n, 40, 10, kept, seed)
        found = bcd.compare_edges(estimator, *both).query("q_value <= 0.05")
        is_real = found["source"].isin(changed) & (found["target"] == found["source"] + 1)
        n_real = is_real.sum() * (kept != 1)
        yield {
            "case": f"{n} rows, {kept:.0%} kept",
            "found %": 100 * n_real / len(changed),
            "false %": 100 * (len(found) - n_real) / max(len(found), 1),
            "any %": 100 * (len(found) > 0),
        }


def pooling() -> Results:
    """How often Rubin's 95% interval from 20 draws covers the mean of a column with holes."""
    for share, seed in product((0.1, 0.3, 0.7), range(300)):
        X = gaussian_rows("chain", 200, 10, seed)[0]
        X[np.random.default_rng([seed, 1]).random(200) < share, 4] = np.nan
        draws = bcd.BlockCholesky([5, 5], missing="em", n_jobs=1).fit(X).sample_missing(X, 20, seed)
        cells = np.array(draws)[:, :, 4]
        within, between = cells.var(axis=1, ddof=1).mean() / 200, 1.05 * cells.mean(1).var(ddof=1)
        reach = stats.t.ppf(0.975, 19 * (1 + within / between) ** 2) * np.sqrt(within + between)
        yield {"case": f"{share:.0%} missing", "covered %": 100 * (abs(cells.mean()) < reach)}


def dropout() -> Results:
    """The bias of the last of five visits' means, where a high value ends the visits."""
    models = {
        "Auto": bcd.BlockCholeskyAuto([3] * 5, n_jobs=1),
        "shared=False": bcd.BlockCholeskyAuto([3] * 5, shared=False, n_jobs=1),
        "graph": bcd.BlockCholeskyAuto([3] * 5, goal="graph", n_jobs=1),
        "default penalties": bcd.BlockCholesky([3] * 5, missing="em"),
        "lambda1=0.01": bcd.BlockCholesky([3] * 5, lambda1=0.01, missing="em"),
    }
    for n, seed in product((100, 300, 1000), range(20)):
        visits = np.random.default_rng(seed).standard_normal((n, 5, 3))
        for visit in range(1, 5):
            visits[:, visit] = 0.8 * visits[:, visit - 1] + 0.6 * visits[:, visit]
        truth = visits[:, -1, 0].mean()
        visits[:, 1:][np.logical_or.accumulate(visits[:, :-1, 0] > 1, axis=1)] = np.nan
        means = {name: one.fit(visits.reshape(n, -1)).location_[12] for name, one in models.items()}
        means["observed"] = np.nanmean(visits[:, -1, 0])
        yield {"case": f"{n} rows", **{name: mean - truth for name, mean in means.items()}}


def main() -> None:
    parts = {
        part.__name__: part for part in (graphs, tables, series, rows, changes, pooling, dropout)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parts[parser.parse_args().part]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        means = pd.DataFrame(part()).groupby("case", sort=False).mean()
    print(part.__doc__, means.to_string(float_format="{:.3f}".format), sep="\n")


if __name__ == "__main__":
    main()
