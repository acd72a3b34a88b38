"""The tests of a series' effects, and of its edges at one time. See docs/method.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from .._common.arrays import Floats, Ints
from .._common.candidate import Candidate, Pass, penalty_rate
from .._model.debiasing import debiased_correlations, debiased_effects, q_values
from .._solver.problem import Stopping
from .._solver.solution import join_all
from .holes import draw
from .model import SeriesModel
from .own_past import FORMS
from .regression import Regression
from .screening import hide_gross_cells
from .selection import FEWEST_WINDOWS
from .training import Settings, Training

# With so many rows for each predictor, the test is that of least squares.
_ROWS_FOR_INVERSE = 3
_STOPPING = Stopping(1e-3, 100)


def series_links_with_z(
    model: SeriesModel, X: Any, kinds: Sequence[str], n_jobs: int | None
) -> dict[str, pd.DataFrame]:
    """Return the table of `significance` for a series' "edges", "effects" or both."""
    settings, table = Settings(_STOPPING, n_jobs, verbose=False), model.read(X)
    table = hide_gross_cells(table, settings) if model.gross_cells else table
    runs, process, q = model.standardise(table)[0], model.process, len(model.used)
    lags = np.array([lag for lag in model.lags if lag <= process.n_lags])
    if len(ends := runs.window_ends(lags)) < FEWEST_WINDOWS:
        raise ValueError(
            f"significance needs {FEWEST_WINDOWS} rows that have all their lags; X has {len(ends)}."
        )
    training = Training(runs, draw(process, runs), ends, lags, process.start, settings)
    form = "unit plain" if FORMS[model.form].has_unit_means else "plain"
    plain = Candidate((), n_lags=len(lags), form=form)
    regression = training.pose(plain)[0]
    design, layout = regression.problem.design, regression.problem.layout
    # The columns of the windows, oldest first; any that is constant stays 0.
    columns = np.zeros((q * (len(lags) + 1), design.rows.shape[1]))
    columns[layout.columns] = design.rows * design.scale[:, None]
    in_state = (q * (process.n_lags - lags[::-1, None]) + np.arange(q)).ravel()
    coef = csr_array(process.coef[:, in_state]).sorted_indices()
    residuals = columns[-q:] - coef @ columns[:-q]

    def test(of: str) -> pd.DataFrame:
        if of == "edges":
            places, values = model.ranked_links()
            table, n_pairs = model.label_links(places, values), q * (q - 1) // 2
            pairs = np.searchsorted(model.used, places)
            estimates = debiased_correlations(process.theta, process.theta @ residuals, pairs)
        else:
            places, values = model.ranked_effects()
            table, n_pairs = model.label_effects(places, values), q * q * len(lags)
            pairs = np.searchsorted(model.used, places[:2])
            sources = pairs[0] + q * (len(lags) - 1 - np.searchsorted(lags, places[2]))
            at = np.array([sources, pairs[1]])
            scores = np.zeros(columns[:-q].shape)
            scores[layout.columns[:-q]] = _precision_times_predictors(training, plain, regression)
            standardised = table["standardized"].to_numpy()
            estimates = debiased_effects(standardised, at, columns[:-q], scores, residuals)
        z = estimates * np.sqrt(_count_rows(training, regression, coef, pairs))
        return table.assign(z=z, q_value=q_values(z, n_pairs))

    return {of: test(of) for of in kinds}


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


def _count_rows(training: Training, regression: Regression, coef: csr_array, pairs: Ints) -> Floats:
    """Return the windows that show each pair, less what its regression has used up."""
    seen = 1 - training.runs.is_missing[training.ends].mean(axis=0)
    n = regression.windows.n_samples * seen[pairs].prod(axis=0)
    return np.asarray(np.maximum(n - 1 - np.diff(coef.indptr)[pairs[1]], n / 4))
