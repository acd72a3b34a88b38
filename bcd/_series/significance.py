"""The tests of a series' effects, and of its edges at one time. See docs/method.md."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from .._common.arrays import Floats, Ints
from .._common.candidate import Candidate, Pass, penalty_rate
from .._model.debiasing import debiased_correlations, debiased_effects
from .._model.matrices import correlations_at
from .._solver.problem import Stopping
from .._solver.solution import join_all
from .holes import draw
from .model import SeriesModel
from .own_past import FORMS
from .regression import Regression
from .screening import hide_if_robust
from .selection import FEWEST_WINDOWS
from .training import Settings, Training

# With so many rows for each predictor, the test is that of least squares.
_ROWS_FOR_INVERSE = 3
_STOPPING = Stopping(1e-3, 100)


class SeriesTests:
    """The tests of a series' model on its own table. Pairs of places come as two rows."""

    def __init__(self, model: SeriesModel, X: Any, n_jobs: int | None, purpose: str) -> None:
        settings = Settings(_STOPPING, n_jobs, verbose=False)
        table = hide_if_robust(model, model.read(X), settings)
        runs, process, q = model.standardise(table)[0], model.process, len(model.used)
        lags = np.array([lag for lag in model.lags if lag <= process.n_lags])
        if len(ends := runs.window_ends(lags)) < FEWEST_WINDOWS:
            raise ValueError(
                f"{purpose} needs {FEWEST_WINDOWS} rows that have all their lags; X has "
                f"{len(ends)}."
            )
        self.model, self._lags = model, lags
        self._training = Training(runs, draw(process, runs), ends, lags, process.start, settings)
        form = "unit plain" if FORMS[model.form].has_unit_means else "plain"
        self._plain = Candidate((), n_lags=len(lags), form=form)
        self._regression = self._training.pose(self._plain)[0]
        design, layout = self._regression.problem.design, self._regression.problem.layout
        # The columns of the windows, oldest first; any that is constant stays 0.
        columns = np.zeros((q * (len(lags) + 1), design.rows.shape[1]))
        columns[layout.columns] = design.rows * design.scale[:, None]
        in_state = (q * (process.n_lags - lags[::-1, None]) + np.arange(q)).ravel()
        self._coef, self._predictors = csr_array(process.coef[:, in_state]), columns[:-q]
        self._coef.sort_indices()
        self._residuals = columns[-q:] - self._coef @ self._predictors

    def count_possible_effects(self) -> int:
        """Return the number of entries that the lags' A could have."""
        return len(self.model.used) * len(self._predictors)

    def correlations(self, places: Ints) -> Floats:
        """Return the pairs' partial correlations."""
        return correlations_at(self.model.precision_in_group_order, places)

    def estimates(self, places: Ints) -> tuple[Floats, Floats]:
        """Return each pair's debiased partial correlation or NaN, and the rows that it rests on."""
        estimates, counts = np.full((2, places.shape[1]), np.nan)
        is_tested, theta = np.isin(places, self.model.used).all(axis=0), self.model.process.theta
        pairs = np.searchsorted(self.model.used, places[:, is_tested])
        estimates[is_tested] = debiased_correlations(theta, theta @ self._residuals, pairs)
        counts[is_tested] = self._count_rows(pairs)
        return estimates, counts

    def edge_z(self, places: Ints, correlations: Floats) -> Floats:
        """Return the z of some edges."""
        estimates, counts = self.estimates(places)
        return np.asarray(estimates * np.sqrt(counts))

    def effect_z(self, places: Ints, coefficients: Floats) -> Floats:
        """Return the z of some effects, whose lags are a third row of `places`."""
        q, pairs = len(self.model.used), np.searchsorted(self.model.used, places[:2])
        sources = pairs[0] + q * (len(self._lags) - 1 - np.searchsorted(self._lags, places[2]))
        scores, columns = np.zeros(self._predictors.shape), self._regression.problem.layout.columns
        scores[columns[:-q]] = _precision_times_predictors(
            self._training, self._plain, self._regression
        )
        standardised = coefficients * np.divide(*self.model.scale[places[:2]])
        estimates = debiased_effects(
            standardised, np.array([sources, pairs[1]]), self._predictors, scores, self._residuals
        )
        return np.asarray(estimates * np.sqrt(self._count_rows(pairs)))

    def _count_rows(self, pairs: Ints) -> Floats:
        """Return the windows that show each pair, less what its regression has used up."""
        seen = 1 - self._training.runs.is_missing[self._training.ends].mean(axis=0)
        n = self._regression.windows.n_samples * seen[pairs].prod(axis=0)
        return np.asarray(np.maximum(n - 1 - np.diff(self._coef.indptr)[pairs[1]], n / 4))


def _precision_times_predictors(
    training: Training, plain: Candidate, regression: Regression
) -> Floats:
    """Return the predictors times their precision: its inverse estimate, or else a sparse one."""
    design, targets = regression.problem.design, regression.targets
    rows = design.rows[: targets.first]
    if design.n_samples >= _ROWS_FOR_INVERSE * len(rows):
        return np.asarray(np.linalg.pinv(rows, 1e-7).T)
    rate = penalty_rate(len(rows) + 1, design.n_samples)
    # At the usual λ1, effects that the model has missed leak into those that it has.
    candidate = plain.then(Pass("two-step", None, rate / 2, rate / 4))
    fitted = training.fit(candidate, regression.problem.layout.gather(1)[:-1])
    fit = join_all(fitted.solutions, len(rows))
    whitener = eye_array(len(rows)) - fit.coef
    return np.asarray(whitener.T @ (fit.theta @ (whitener @ rows)))
