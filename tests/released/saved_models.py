"""Models of every estimator and every kind of parameter and label, as a release saved them.

Run this file under the commit that brings a new format version, to add that version's folder.
"""

import sys
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC, BlockCholeskyVAR

FOLDER = Path(__file__).with_name("models")
NAMES = list("abcdef")
DAYS = [date(2020, 1, day) for day in range(1, 7)]
HOURS = pd.date_range("2020-01-01", periods=6, freq="h", tz="UTC")
PAIRS = pd.MultiIndex.from_product([["early", "late"], [1, 2, 3]])
WEIGHTS = np.where(np.eye(6, k=4) + np.eye(6, k=-4), np.inf, 1 - np.eye(6, k=1) - np.eye(6, k=-1))
FOLDS = [(list(range(20)), list(range(20, 40))), (list(range(20, 40)), list(range(20)))]

# name: the estimator, and the names of its columns
CASES = {
    "defaults": (BlockCholesky(), None),
    "plain_sizes": (
        BlockCholesky(
            np.array([2, 1, 3]),
            lambda1=np.float64(0.2),
            lambda2=0,
            penalty="plain",
            assume_centered=True,
            tol=1e-7,
            max_iter=50,
            n_jobs=None,
        ),
        [10, 20, 30, 40, 50, 60],
    ),
    "ordered_weights": (BlockCholesky("ordered", weights=WEIGHTS, bandwidth=4, n_jobs=2), DAYS),
    "mapping_frame": (
        BlockCholesky(
            {(1, "x"): ["f", "b"], pd.Timestamp("2020-01-01"): range(2, 5), DAYS[0]: "a"},
            weights=pd.DataFrame(WEIGHTS, NAMES, NAMES),
        ),
        NAMES,
    ),
    "ic_unusable_point": (BlockCholeskyIC((3, 3), lambda1s=(3, 1, 0), gamma=1.0), PAIRS),
    "cv_integer": (BlockCholeskyCV([3, 3], cv=3), HOURS),
    "cv_splitter": (BlockCholeskyCV(list("zazaza"), cv=KFold(2), scoring="forecast"), NAMES),
    "cv_listed": (BlockCholeskyCV([2, 4], cv=FOLDS, lambda2s=np.array([0.1])), None),
    "convex_holes": (BlockCholesky([3, 3], penalty="convex", missing="em"), NAMES),
    "auto_factors_total": (BlockCholeskyAuto([2, 4], factors=2), NAMES),
    "auto_seldom_weighted": (BlockCholeskyAuto([2, 4], factors=1), NAMES),
    "auto_shared": (BlockCholeskyAuto([2] * 3, shared=True), NAMES),
    "series_groups": (BlockCholesky(pd.Series(list("yyyxxx"), NAMES[::-1])), NAMES),
    "auto_holes_aside": (BlockCholeskyAuto([2, 4], goal="graph", cv=KFold(2)), NAMES),
    "auto_robust": (BlockCholeskyAuto([2, 4], robust=True), NAMES),
}
SERIES_CASES = {
    "var_walks": BlockCholeskyVAR(),
    "var_panel": BlockCholeskyVAR([1, 3], goal="graph", unit="id", time="hour", segment=["day"]),
    "var_robust": BlockCholeskyVAR(1, robust=True),
}
DENSE = ("location_", "precision_", "covariance_", "lambda1_", "lambda2_", "objective_")
DENSE += ("kkt_violation_", "converged_", "n_iter_", "n_features_in_")


def state(model):
    """Every fitted number, read through the public attributes, and what the command remembers."""
    arrays = {name: getattr(model, name) for name in DENSE}
    arrays |= {name: getattr(model, name).toarray() for name in ("coef_", "noise_precision_")}
    arrays["order"] = np.concatenate(list(model.groups_.values()))
    arrays["group_names"] = [str(name) for name in model.groups_]
    if model.noise_scale_ is not None:
        arrays["noise_scale_"] = model.noise_scale_
    if isinstance(model, BlockCholeskyAuto):
        arrays["chosen"] = [model.penalty_, str(model.reweighting_)]
        arrays["lags_"] = str(model.lags_)
        arrays["constant_columns_"] = model.constant_columns_
        arrays["gross_cells_"] = str(model.gross_cells_.to_dict("list"))
        arrays |= {"n_factors_": model.n_factors_, "loadings_": model.loadings_}
        arrays["sparse_part_"] = model.sparse_part_.coef_.toarray()
    if hasattr(model, "validation_"):
        arrays["validation_"] = model.validation_.iloc[:, 1:]
        far = np.sqrt(np.diag(model.covariance_)) * np.linspace(-2, 2, model.n_features_in_)
        arrays["p_value"] = model.outliers([model.location_ + far])["p_value"]
        arrays["skill"] = model._fitted.validation.skill
    if model._fitted.reading is not None:
        arrays["reading"] = str(model._fitted.reading)
    if (ranges := model._fitted.ranges) is not None:
        arrays |= {"ranges": ranges, "blend": model._fitted.blend}
    arrays["fingerprint"] = str(model._fitted.fingerprint)
    arrays["standardized"] = np.sort(model.effects()["standardized"])
    nothing = np.full((1, model.n_features_in_), np.nan)
    arrays["std"] = model.impute(nothing, return_std=True)[1]
    for name, column in getattr(model, "search_results_", {}).items():
        arrays[f"search_{name}"] = (
            column.tolist() if name != "reweighting" else list(map(str, column))
        )
    return {name: np.asarray(values) for name, values in arrays.items()}


def series_table(name):
    """The table of a series' case. It has no random numbers, as those may change with NumPy."""
    noise = np.sin(np.arange(480.0).reshape(160, 3) ** 2)
    if name == "var_walks":  # with a noise that grows, which the bands follow
        walks = np.cumsum(noise * np.geomspace(1, 30, 160)[:, None], axis=0)
        return pd.DataFrame(walks, pd.date_range("2000-01-31", periods=160, freq="ME"), NAMES[:3])
    if name == "var_robust":
        noise[50, 1] = 99
        return pd.DataFrame(noise, pd.date_range("2000-01-01", periods=160), NAMES[:3])
    noise[1:] += 0.8 * noise[:-1, ::-1] + np.arange(1, 160)[:, None] // 40
    noise[::7, 1] = np.nan
    keys = [list("wxyz"), ["mon", "tue"], range(0, 40, 2)]
    index = pd.MultiIndex.from_product(keys, names=["id", "day", "hour"])
    return pd.DataFrame(noise, index, NAMES[:3]).assign(constant=7.0).reset_index()


def series_state(model, X):
    """The same for a series, with what it makes of its table."""
    arrays = {name: getattr(model, name) for name in (*DENSE[3:5], *DENSE[6:], "lags_")}
    arrays["coef_"] = [coef.toarray() for coef in model.coef_]
    arrays["noise_precision_"] = model.noise_precision_.toarray()
    arrays |= {"validation_": model.validation_, "standardized": model.effects()["standardized"]}
    arrays["mean"], arrays["std"] = mean, _ = model.forecast(X, 14, return_std=True)
    arrays["newcomer"] = model.forecast(X.replace({"id": {"w": "new"}}))
    arrays["gross_cells_"] = model.gross_cells_[["observed", "expected"]]
    arrays["reach"] = np.hstack(model._fitted.reach)
    arrays["times"] = list(map(str, mean.index.get_level_values(-1)))
    arrays |= {"p_value": model.outliers(X)["p_value"], "score": model.score(X)}
    return {name: np.asarray(values) for name, values in arrays.items()}


def _write(folder):
    folder.mkdir(parents=True)
    rng, expected = np.random.default_rng(0), {}
    for name, (model, columns) in CASES.items():
        X = rng.standard_normal((4 if "unusable" in name else 40, 6)).cumsum(axis=1)
        if "holes" in name:
            X[::6, 1] = np.nan
        if "total" in name:
            X[:, 5] = X[:, 0] + X[:, 3]
        if "aside" in name:
            X[:, 2], X[:, 4] = 7, np.nan
        if "robust" in name:
            X[9, 4] = 999
        if "seldom" in name:
            X[5:, 3] = np.nan
        weights = np.linspace(1, 2, len(X)) if "weighted" in name else None
        model.fit(X if columns is None else pd.DataFrame(X, columns=columns), sample_weight=weights)
        if "series" in name:  # as `bcd fit` leaves it
            model._fitted = replace(model._fitted, reading={"drop": ["lot"], "na": ["-99"]})
        model.save(folder / f"{name}.npz")
        expected |= {f"{name}/{key}": values for key, values in state(model).items()}
    for name, model in SERIES_CASES.items():
        model.fit(X := series_table(name)).save(folder / f"{name}.npz")
        expected |= {f"{name}/{key}": values for key, values in series_state(model, X).items()}
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    _write(FOLDER / f"v{sys.argv[1]}")
