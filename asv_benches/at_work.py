"""A fitted model at work: its products, refits, noisy readings, limits and total effects."""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from timeit import repeat

import numpy as np
import pandas as pd
from scipy.sparse import eye_array
from scipy.sparse.linalg import splu
from scipy.special import ndtri
from scipy.stats import multivariate_normal
from sklearn.covariance import LedoitWolf
from threadpoolctl import threadpool_limits

from bcd import BlockCholesky, BlockCholeskyAuto
from bcd.datasets import make_staged

from isolated import peak_gigabytes
from suites.oracles.gaussian_rows import FAMILIES, even_groups, gaussian_rows
from suites.oracles.real_tables import WIDE, load_table
from suites.workloads import model_with_factors, noisy_cells

WINDOW, MONTH, MONTHS_IN_YEAR, DAYS_IN_YEAR = 250, 21, 12, 252


def timed(job: Callable[..., object], *arguments: object, **options: object) -> tuple:
    start = time.perf_counter()
    return job(*arguments, **options), time.perf_counter() - start


def products() -> pd.DataFrame:
    """Milliseconds for a product, beside SciPy's sparse part alone and with the loadings."""
    results = []
    for p in (25_000, 100_000):
        model = model_with_factors(p, n_factors=20)
        sparse, loadings = model.sparse_part_, model.loadings_
        whitener, theta = (eye_array(p) - sparse.coef_).tocsc(), sparse.noise_precision_.tocsc()
        solve_t, solve_theta = splu(whitener, "NATURAL").solve, splu(theta).solve
        for width in (1, 32):
            x = np.random.default_rng(0).standard_normal((p, width))
            jobs = {
                "Ω": partial(model.precision_operator_.dot, x),
                "sparse products": lambda x=x, t=whitener, theta=theta: t.T @ (theta @ (t @ x)),
                "Σ": partial(model.covariance_operator_.dot, x),
                "sparse solves": lambda x=x, t=solve_t, theta=solve_theta: t(theta(t(x, "T"))),
                "loadings": lambda x=x, loadings=loadings: loadings @ (loadings.T @ x),
            }
            times = {name: 1e3 * min(repeat(job, number=1, repeat=9)) for name, job in jobs.items()}
            results.append({"p": p, "vectors": width, **times, "peak GB": peak_gigabytes()})
    return pd.DataFrame(results)


def refits() -> pd.DataFrame:
    """A refit to the same rows: its share of Auto's time, and how far its model differs."""
    results = {}
    for name in WIDE:
        table = load_table(name).fold(2)
        search = BlockCholeskyAuto(table.groups, cv=table.cv, n_jobs=1)
        model, of_search = timed(search.fit, table.train)
        again, of_refit = timed(model.refit, table.train)
        errors = table.step_errors(again) - table.step_errors(model)
        results[name] = {
            "Auto": of_search,
            "refit": of_refit,
            "share": of_refit / of_search,
            "change of deviance": abs(table.deviance(again) - table.deviance(model)),
            "largest change of a forecast": np.abs(errors).max(),
        }
    frame = pd.DataFrame(results).T
    frame.loc["geometric mean", "share"] = np.exp(np.log(frame["share"]).mean())
    return frame


def portfolio() -> pd.DataFrame:
    """The yearly volatility of a minimum-variance portfolio of 452 stocks, in percent."""
    returns, ones = load_table("stocks").whole.reshape(-1, 452), np.ones(452)
    results = {}
    for method in ("Ledoit-Wolf", "a search each time", "a search each year"):
        gains, promised, seconds, model = [], [], 0.0, None
        for month, end in enumerate(range(WINDOW, len(returns), MONTH)):
            if method == "Ledoit-Wolf":
                fit = LedoitWolf().fit
            elif method == "a search each time" or month % MONTHS_IN_YEAR == 0:
                fit = BlockCholeskyAuto(n_jobs=1).fit
            else:
                fit = model.refit
            model, spent = timed(fit, returns[end - WINDOW : end])
            weights = (
                model.precision_ if method == "Ledoit-Wolf" else model.precision_operator_
            ) @ ones
            gains.extend(returns[end : end + MONTH] @ weights / weights.sum())
            promised.append(1 / weights.sum())
            seconds += spent
        variances = {"volatility": np.var(gains), "the model's own": np.mean(promised)}
        results[method] = {name: 100 * np.sqrt(DAYS_IN_YEAR * x) for name, x in variances.items()}
        results[method]["seconds"] = seconds
    return pd.DataFrame(results).T


def field() -> pd.DataFrame:
    """The held-out rows of sea_temperature, from some cells with a noise of 0.5 deviations."""
    table, results = load_table("sea_temperature").fold(2), []
    for n_cells in (300, 2000):  # each with a new model, which has factored nothing yet
        model = BlockCholeskyAuto(table.groups, n_jobs=1).fit(table.train)
        readings = noisy_cells(table.test, n_cells, 0.5)
        (mean, std), seconds = timed(model.impute, readings, return_std=True, noise_std=0.5)
        errors = np.abs(mean - table.test)
        accuracy = {"error": np.sqrt(np.mean(errors**2)), "covered": np.mean(errors <= 1.96 * std)}
        results.append({"cells": n_cells, **accuracy, "seconds": seconds})
    return pd.DataFrame(results)


def limits() -> pd.DataFrame:
    """The largest gap between probability and frequency, in a fifth of the range with 50 rows.

    The last group is forecast. Its limits are so many deviations either side of each mean.
    """
    folds = [load_table("tablets").fold(remainder) for remainder in range(5)]
    tablets, groups = [(fold.train, fold.test) for fold in folds], folds[0].groups
    gaps = {
        "tablets": _gaps(tablets, groups, range(63, 69)),
        "their dissolution": _gaps(tablets, groups, range(63, 65)),
        "their normal scores": _gaps(tablets, groups, range(63, 69), _normal_scores),
    }
    for family in FAMILIES[1:]:
        tables = [np.split(gaussian_rows(family, 1200, 30, seed)[0], [200]) for seed in range(5)]
        gaps[family] = _gaps(tables, even_groups(30), range(24, 30))
    return pd.DataFrame(gaps)


def _normal_scores(rows: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Return the normal quantile of each cell's mid-rank in its column of `train`."""
    ranks = np.sum(train < rows[:, None], axis=1) + np.sum(train == rows[:, None], axis=1) / 2
    return np.where(np.isnan(rows), np.nan, ndtri((ranks + 0.5) / (len(train) + 1)))


def _gaps(
    splits: list, groups: list, limited: range, transform: Callable = lambda rows, train: rows
) -> dict[float, float]:
    chances, outcomes = defaultdict(list), defaultdict(list)
    for train, test in splits:
        model = BlockCholeskyAuto(groups).fit(transform(train, train))
        known = transform(test, train)[:, : limited.start]
        for reach in (1, 1.5, 2, 2.5, 3):
            bounds = train.mean(axis=0) + reach * np.outer([-1, 1], train.std(axis=0))
            sides = [{j: side[j] for j in limited} for side in transform(bounds, train)]
            chances[reach].extend(model.probability(known, *sides))
            is_within = (bounds[0] <= test) & (test <= bounds[1])
            outcomes[reach].extend(is_within[:, limited].all(axis=1))
    return {reach: _largest_gap(chances[reach], outcomes[reach]) for reach in chances}


def _largest_gap(chances: list[float], outcomes: list[bool]) -> float:
    fifths = pd.Series(np.subtract(chances, outcomes)).groupby(
        np.minimum(np.array(chances) // 0.2, 4)
    )
    return max(fifths.mean()[fifths.size() >= 50], key=abs)


def integration() -> pd.DataFrame:
    """The error of `probability` against SciPy's integral, over random limits and covariances."""
    results, rng = [], np.random.default_rng(0)
    for k, strength, _ in product((2, 6, 20, 60), (0.3, 1, 5), range(5)):
        loadings = strength * rng.standard_normal((k, 3))
        covariance = loadings @ loadings.T + np.eye(k)
        model = BlockCholesky(lambda2=0).fit_covariance(covariance, 1000)
        reach = np.sqrt(covariance.diagonal() * np.log(2 * k)) * rng.uniform(0.8, 2, (2, k))
        found, seconds = timed(model.probability, np.full((10, k), np.nan), -reach[0], reach[1])
        law = multivariate_normal(cov=model.covariance_, seed=0, maxpts=400_000, abseps=3e-5)
        exact = law.cdf(reach[1], lower_limit=-reach[0])
        results.append({"limits": k, "error": abs(found[0] - exact), "ms a row": 100 * seconds})
    return (
        pd.DataFrame(results)
        .groupby("limits")
        .agg({"error": ["mean", "max"], "ms a row": "median"})
    )


def effects() -> pd.DataFrame:
    """The share of true total effects within 1.96 standard errors: all, and those over 0.2."""
    results, groups = [], [10] * 5
    estimators = {"predict": BlockCholeskyAuto(groups), "defaults": BlockCholesky(groups)}
    estimators["graph"] = BlockCholeskyAuto(groups, goal="graph")
    for (name, estimator), n, seed in product(estimators.items(), (100, 300, 2000), range(5)):
        X, precision = make_staged(groups, n, random_state=seed)
        model, covariance = estimator.fit(X), np.linalg.inv(precision.toarray())
        for target in range(40, 50):
            regressions = [
                np.linalg.solve(covariance[:end, :end], covariance[:end, target])[-10:]
                for end in (10, 20, 30, 40)
            ]
            found = model.total_effects(target).sort_values("source")
            truth = np.concatenate(regressions)
            covered = np.abs(found["total"] - truth) <= 1.96 * found["std_error"]
            results += [
                (name, n, x, x if abs(y) > 0.2 else np.nan)
                for x, y in zip(covered, truth, strict=True)
            ]
    frame = pd.DataFrame(results, columns=["fit", "rows", "all", "large"])
    return frame.astype({"large": float}).groupby(["fit", "rows"]).mean()


def main() -> None:
    parts = (products, refits, portfolio, field, limits, integration, effects)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[part.__name__ for part in parts])
    name = parser.parse_args().part
    part = next(part for part in parts if part.__name__ == name)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        print(part.__doc__, part().to_string(float_format="{:.3g}".format), sep="\n")


if __name__ == "__main__":
    main()
