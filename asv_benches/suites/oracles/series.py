"""The real and the simulated series, and three textbook forecasts to compare with."""

import numpy as np
import pandas as pd

from .real_tables import data_path, packaged_table

SERIES = ("eustock", "chicago", "fred_md", "employment", "weather")
MOST_LAGS = 14


def load_series(name):
    """Return a series standardised by its first four fifths, and the number of those rows."""
    if name == "eustock":
        frame = np.log(packaged_table("datasets", "EuStockMarkets").iloc[:, 1:])
    elif name == "chicago":
        frame = packaged_table("modeldata", "Chicago").loc[:, "Austin":].iloc[:, :20]
    elif name == "fred_md":
        frame = pd.read_csv(data_path("fred_md.csv"), index_col=0).dropna(axis=1)
    elif name == "employment":
        long = packaged_table("fpp3", "us_employment")
        long = long.assign(Month=pd.to_datetime(long["Month"], format="%Y %b"))
        wide = long.pivot_table("Employed", "Month", "Series_ID").loc["1990":"2018"]
        frame = np.log(wide.dropna(axis=1)).diff().iloc[1:]
    else:
        with np.load(data_path("weather.npz")) as archive:
            frame = pd.DataFrame(archive["X"].reshape(-1, archive["sizes"][0]))
    values, n = frame.to_numpy(dtype=float), len(frame) * 4 // 5
    return np.nan_to_num((values - np.nanmean(values[:n], 0)) / np.nanstd(values[:n], 0)), n


def simulate_series(n_measures, n_times, seed, n_units=None):
    """Return a series with one lag, or a stack of units' series, and its true A and Θ.

    Each measure takes 0.3 of its own past and ±0.25 of two others. Θ is tridiagonal.
    """
    rng, q = np.random.default_rng(seed), n_measures
    coef = 0.3 * np.eye(q)
    for target in range(q):
        sources = (target + 1 + rng.choice(q - 1, 2, replace=False)) % q
        coef[target, sources] = rng.choice([-0.25, 0.25], 2)
    theta = np.eye(q) + 0.35 * (np.eye(q, k=1) + np.eye(q, k=-1))
    rows = rng.standard_normal((50 + n_times, n_units or 1, q))
    rows = (rows.reshape(-1, q) @ np.linalg.inv(np.linalg.cholesky(theta))).reshape(rows.shape)
    for time in range(1, len(rows)):
        rows[time] += rows[time - 1] @ coef.T
    return (rows[50:].transpose(1, 0, 2) if n_units else rows[50:, 0]), coef, theta


def simulate_panel(n_measures, n_times, n_units, seed):
    """The same as a table with a column "unit", in which each unit has its own means."""
    values, coef, theta = simulate_series(n_measures, n_times, seed, n_units)
    values += 2 * np.random.default_rng(seed).standard_normal((n_units, 1, n_measures))
    table = pd.DataFrame(values.reshape(-1, n_measures))
    return table.assign(unit=np.arange(n_units).repeat(n_times)), coef, theta


def f1_score(found, truth):
    return 2 * np.sum((found != 0) & (truth != 0)) / (np.sum(found != 0) + np.sum(truth != 0))


def _lagged(values, order, first):
    """Return a 1 and the `order` rows before each row from `first` on."""
    lags = [values[first - lag : len(values) - lag] for lag in range(1, order + 1)]
    return np.hstack([np.ones((len(values) - first, 1)), *lags])


def least_squares_forecasts(values, n, steps=1):
    """Forecast the rows from n + steps - 1 on by a vector autoregression, with its order by AIC.

    Returns None if the first n rows are too few for one lag.
    """
    q = values.shape[1]
    if (most := min(MOST_LAGS, (n - q - 2) // (q + 1))) < 1:
        return None

    def aic(order):
        lagged = _lagged(values[:n], order, most)
        errors = values[most:n] - lagged @ np.linalg.lstsq(lagged, values[most:n], rcond=None)[0]
        return (n - most) * np.linalg.slogdet(errors.T @ errors)[1] + 2 * order * q**2

    order = min(range(1, most + 1), key=aic)
    coef = np.linalg.lstsq(_lagged(values[:n], order, order), values[order:n], rcond=None)[0]
    state = _lagged(values, order, n)[: len(values) - n - steps + 1]
    for _ in range(steps):
        state = np.hstack([state[:, :1], state @ coef, state[:, 1:-q]])
    return state[:, 1 : q + 1]


def own_forecasts(values, n, steps=1):
    """The same, by an autoregression for each column."""
    return np.hstack([least_squares_forecasts(x[:, None], n, steps) for x in values.T])


def peer_errors(values, n):
    """Return the one-step errors of the last value, the own and the vector autoregression."""
    forecasts = values[n - 1 : -1], own_forecasts(values, n), least_squares_forecasts(values, n)
    return [np.nan if x is None else np.abs(x - values[n:]).mean() for x in forecasts]
