"""Accuracy, which asv tracks beside time and memory."""

import numpy as np
from scipy.sparse import triu

import bcd

from .base import sizes, skipping_missing_tables
from .oracles.real_tables import NINE, WIDE, load_table
from .oracles.series import SERIES, f1_score, load_series, simulate_series
from .workloads import SMALL

N_SEEDS = 1 if SMALL else 5


def _estimator(name: str, *groups: object, **settings: object):
    if not hasattr(bcd, name):
        raise NotImplementedError(f"this commit has no {name}")
    return getattr(bcd, name)(*groups, n_jobs=1, **settings)


class HeldOutRows:
    """Auto on a real table, judged by a fifth of its rows that it never saw. Lower is better."""

    params = (["yields"] if SMALL else [*NINE, *WIDE],)
    param_names = ("table",)

    def setup(self, name: str) -> None:
        with skipping_missing_tables():
            self.table = load_table(name).fold(2)
        model = _estimator("BlockCholeskyAuto", self.table.groups, cv=self.table.cv)
        self.model = model.fit(self.table.train)

    def track_deviance(self, _: str) -> float:
        return float(self.table.deviance(self.model))

    def track_step_error(self, _: str) -> float:
        return float(self.table.step_error(self.model))

    track_deviance.unit, track_step_error.unit = "deviance", "standard deviations"


class HeldOutTimes:
    """A real series' mean absolute error, one step ahead in its last fifth. Lower is better."""

    params = (["eustock"] if SMALL else list(SERIES),)
    param_names = ("series",)

    def setup(self, name: str) -> None:
        with skipping_missing_tables():
            self.X, self.n = load_series(name)
        self.model = _estimator("BlockCholeskyVAR").fit(self.X[: self.n])

    def track_step_error(self, _: str) -> float:
        forecasts = [self.model.forecast(self.X[:end])[0] for end in range(self.n, len(self.X))]
        return float(np.abs(forecasts - self.X[self.n :]).mean())

    track_step_error.unit = "standard deviations"


class KnownGraphs:
    """The F1 of `goal="graph"` on simulated tables. Higher is better, unlike what asv assumes."""

    params = (sizes(100, 300, small=100),)
    param_names = ("n_rows",)

    def track_f1_of_edges(self, n_rows: int) -> float:
        groups, scores = [5] * 2 if SMALL else [50] * 10, []
        for seed in range(N_SEEDS):
            X, truth = bcd.datasets.make_staged(groups, n_rows, random_state=seed)
            found = _estimator("BlockCholeskyAuto", groups, goal="graph").fit(X).sparse_precision_
            scores.append(f1_score(triu(found, 1).toarray(), triu(truth, 1).toarray()))
        return float(np.mean(scores))

    def track_f1_of_lagged_effects(self, n_rows: int) -> float:
        scores = []
        for seed in range(N_SEEDS):
            X, truth, _ = simulate_series(10, n_rows, seed)
            found = _estimator("BlockCholeskyVAR", 1, goal="graph").fit(X).coef_[0]
            scores.append(f1_score(found.toarray(), truth))
        return float(np.mean(scores))

    track_f1_of_edges.unit = track_f1_of_lagged_effects.unit = "F1"
