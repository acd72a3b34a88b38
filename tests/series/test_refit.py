"""`refit` of a series: its choices, on other rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bcd
from bcd import BlockCholeskyVAR


def cointegrated(n):
    noise = np.random.default_rng(0).standard_normal((n, 4))
    return noise[:, :1].cumsum(axis=0) + noise[:, 1:] * [1, 0.3, 2]


@pytest.fixture(params=["predict", "graph", "listed", "walks", "cointegrated", "panel", "holes"])
def case(request, series, panel, rng):
    """An estimator, and its table."""
    settings = {"graph": {"goal": "graph"}, "listed": {"lags": [1, 3]}}
    settings["panel"] = {"goal": "graph", "unit": "id", "time": "week"}
    tables = {"walks": series.cumsum(axis=0), "cointegrated": cointegrated(600), "panel": panel}
    tables["holes"] = np.where(rng.random(series.shape) < 0.05, np.nan, series)
    model = BlockCholeskyVAR(tol=1e-8, **settings.get(request.param, {}))
    return model, pd.DataFrame(tables.get(request.param, series))


def test_the_choices_stay_and_the_estimates_follow_the_rows(case, tmp_path):
    model, table = case
    other = model.fit(table).refit(table[len(table) // 2 :])
    assert (other.lags_, other.lambda1_, other.lambda2_) == (
        model.lags_,
        model.lambda1_,
        model.lambda2_,
    )
    assert other.validation_.equals(model.validation_)
    assert other.converged_
    assert other.score(table) != pytest.approx(model.score(table))

    other.save(tmp_path / "other.npz")
    again = bcd.load(tmp_path / "other.npz").refit(table.iloc[:, ::-1])
    close = (
        0.05 if table.isna().any(axis=None) else 1e-4
    )  # holes are drawn from another first guess
    (mean, std), expected = (
        again.forecast(table, 3, return_std=True),
        model.forecast(table, 3, return_std=True),
    )
    assert_allclose((mean - expected[0]) / std, 0, atol=close)
    assert_allclose(std, expected[1], rtol=close)


def test_a_short_run_needs_only_the_lags_that_are_used(series):
    model = BlockCholeskyVAR().fit(series)
    assert model.refit(series[: 10 + model.lags_[-1]]).converged_
    with pytest.raises(ValueError, match="refit keeps the model's lags"):
        model.refit(series[:5])


def test_a_refit_has_the_new_units_and_scales(panel):
    model = BlockCholeskyVAR(goal="graph", unit="id", time="week").fit(panel)
    renamed = panel.assign(id=panel["id"] + "x", a=10 * panel["a"] + 5)
    found, expected = model.refit(renamed).forecast(renamed), model.forecast(panel)
    assert_allclose(found.loc["p7x", "a"], 10 * expected.loc["p7", "a"] + 5, rtol=1e-3)
    with pytest.raises(ValueError, match="some unit of X needs 4 rows"):
        model.refit(panel.query("week < 3"))
    with pytest.raises(ValueError, match="lacks column 'b'"):
        model.refit(panel.drop(columns="b"))
    with pytest.warns(UserWarning, match="Set aside.*'c'"):
        assert (model.refit(panel.assign(c=3)).forecast(panel)["c"] == 3).all()
