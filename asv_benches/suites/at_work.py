"""A fitted model at work."""

from functools import partial

import numpy as np

import bcd

from .base import _Suite, sizes, skipping_missing_tables
from .oracles.real_tables import load_table
from .workloads import SMALL, model_with_factors, noisy_cells


def _require_refit() -> None:
    if not hasattr(bcd.BlockCholesky, "refit"):
        raise NotImplementedError("this commit has no operators, refit or probability")


class Products(_Suite):
    params = (sizes(25_000, 100_000, small=400), ["precision", "covariance"])
    param_names = ("p", "operator")
    timeout = 600

    def setup(self, p: int, name: str) -> None:
        _require_refit()
        operator = getattr(model_with_factors(p, n_factors=20), f"{name}_operator_")
        self.job = partial(operator.dot, np.ones(p))
        self.job()  # the first factors Θ


class OnRealTables(_Suite):
    params = (["stocks"] if SMALL else ["stocks", "weather"], ["refit", "noise", "probability"])
    param_names = ("table", "job")
    timeout = 300

    def setup(self, name: str, job: str) -> None:
        _require_refit()
        with skipping_missing_tables():
            table = load_table(name).fold(2)
        model = bcd.BlockCholeskyAuto(table.groups, n_jobs=1).fit(table.train)
        upper = dict.fromkeys(range(model.n_features_in_)[-6:], 1)
        self.job = {
            "refit": partial(model.refit, table.train),
            "noise": partial(model.impute, noisy_cells(table.test, 300, 0.5), True, noise_std=0.5),
            "probability": partial(model.probability, table.test[:, : -table.horizon], None, upper),
        }[job]
