"""How far back a fit to predict reaches, when the lags are not given."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from bcd import BlockCholeskyVAR
from bcd._series.lags import seasonal_lags, usual_lags
from bcd._series.table import Keys, read_series

from oracles.real_tables import packaged_table
from oracles.series import own_forecasts


@pytest.mark.parametrize(
    ("season", "n_times", "hidden"), [(7, 40, 0), (12, 72, 0), (24, 400, 0.1), (52, 600, 0)]
)
def test_a_season_past_the_usual_lags_is_forecast_as_by_the_true_model(
    rng, season, n_times, hidden
):
    noise = rng.standard_normal((30 * season + n_times, 3))
    X = lfilter([1], np.r_[1, np.zeros(season - 1), -0.9], noise, axis=0)[-n_times:]
    seen = np.where(rng.random(X.shape) < hidden, np.nan, X)
    forecast = BlockCholeskyVAR().fit(seen).forecast(X, season)
    truth = 0.9 * X[-season:]
    assert np.mean((forecast - truth) ** 2) < 0.2 * np.mean(truth**2)


def test_ten_years_of_monthly_passengers_are_forecast_about_as_by_the_textbook():
    X = np.log(packaged_table("datasets", "AirPassengers")[["value"]].to_numpy(dtype=float))
    model = BlockCholeskyVAR().fit(X[:120])
    forecasts = np.vstack([model.forecast(X[:end]) for end in range(120, len(X))])
    assert np.abs(forecasts - X[120:]).mean() < 1.1 * np.abs(own_forecasts(X, 120) - X[120:]).mean()


@pytest.mark.parametrize("n_times", [40, 100, 1000])
@pytest.mark.parametrize("kind", ["noise", "walks", "walks with holes", "own means"])
def test_series_without_a_season_keep_the_usual_lags(rng, kind, n_times):
    values = rng.standard_normal((3, n_times, 5))
    if "walks" in kind:
        values = values.cumsum(axis=1)
    if kind == "walks with holes":
        values[rng.random(values.shape) < 0.2] = np.nan
    if kind == "own means":
        values += 3 * rng.standard_normal((3, 1, 5))
    table = pd.DataFrame(values.reshape(-1, 5)).assign(unit=np.arange(3).repeat(n_times))
    runs = read_series(table, Keys(["unit"], [], None)).runs
    assert len(seasonal_lags(runs)) == len(usual_lags(runs))
