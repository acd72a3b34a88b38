"""Fits and forecasts of series."""

from functools import partial

import numpy as np

import bcd

from .base import _Suite, sizes, skipping_missing_tables
from .oracles.series import SERIES, load_series, simulate_panel, simulate_series
from .workloads import SMALL


def _estimator(**settings: object) -> "bcd.BlockCholeskyVAR":
    if not hasattr(bcd, "BlockCholeskyVAR"):
        raise NotImplementedError("this commit has no BlockCholeskyVAR")
    return bcd.BlockCholeskyVAR(n_jobs=1, **settings)


class RealSeries(_Suite):
    params = (["eustock"] if SMALL else list(SERIES),)
    param_names = ("series",)
    timeout = 300

    def setup(self, name: str) -> None:
        with skipping_missing_tables():
            X, n = load_series(name)
        self.job = partial(_estimator().fit, X[:n])


class Network(_Suite):
    params = ([1, 100], [0, 0.1])
    param_names = ("n_units", "missing")

    def setup(self, n_units: int, missing: float) -> None:
        X = simulate_panel(10, 30 if SMALL else 100, n_units, seed=0)[0]
        X.iloc[:, :10] = X.iloc[:, :10].mask(
            np.random.default_rng(0).random((len(X), 10)) < missing
        )
        self.job = partial(_estimator(goal="graph", unit="unit").fit, X)


class GrowthInLength(_Suite):
    params = (sizes(10_000, 100_000, 1_000_000, small=1000), ["fit", "forecast"])
    param_names = ("n_times", "call")
    timeout = 300

    def setup(self, n_times: int, call: str) -> None:
        X, model = simulate_series(20, n_times, seed=0)[0], _estimator()
        self.job = partial(model.fit if call == "fit" else model.fit(X[:1000]).forecast, X)


class GrowthInMeasures(_Suite):
    params = (sizes(200, 2000, small=50),)
    param_names = ("n_measures",)
    timeout = 300

    def setup(self, n_measures: int) -> None:
        self.job = partial(_estimator().fit, simulate_series(n_measures, 1000, seed=0)[0])
