"""What a series' fit finds, against least squares, the other estimators and the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from bcd import BlockCholesky, BlockCholeskyVAR
from bcd._common.candidate import Candidate, Pass
from bcd._series import selection
from bcd._series.holes import guess_start
from bcd._series.own_past import FORMS
from bcd._series.runs import Runs
from bcd._series.search import SeriesSearch
from bcd._series.training import Settings, Training
from bcd._series.windows import Windows
from bcd._solver.problem import Stopping

from oracles.series import (
    f1_score,
    least_squares_forecasts,
    load_series,
    own_forecasts,
    simulate_series,
)


def dense(model):
    return np.hstack([coef.toarray() for coef in model.coef_])


def training(values, lags):
    runs, lags = (
        Runs(values, np.array([0, len(values)]), np.zeros(len(values), int)),
        np.array(lags),
    )
    settings = Settings(Stopping(1e-9, 1000), 1, False)
    return Training(runs, values, runs.window_ends(lags), lags, guess_start(runs), settings)


def process(rows, form, lambda1, lambda2):
    candidate = Candidate((Pass("two-step", None, lambda1, lambda2),), n_lags=9, form=form)
    return rows.as_process(candidate, rows.fit_all(candidate, rough=False))


def at_lag(found, lag):
    first = (found.n_lags - lag) * found.n_measures
    return found.coef[:, first : first + found.n_measures]


def test_a_plain_fit_is_the_two_step_fit_of_windows_built_by_hand():
    X = simulate_series(6, 80, 0)[0]
    found = process(training(X, [1, 3]), "plain", 0.2, 0.1)
    by_hand = BlockCholesky([6] * 3, lambda1=0.2, lambda2=0.1, penalty="two-step", tol=1e-9)
    coef = by_hand.fit(np.hstack([X[:-3], X[2:-1], X[3:]])).coef_.toarray()[12:]
    assert_allclose(at_lag(found, 3).toarray(), coef[:, :6], atol=1e-6)
    assert_allclose(at_lag(found, 1).toarray(), coef[:, 6:12], atol=1e-6)
    assert at_lag(found, 2).nnz == 0
    assert_allclose(found.theta.toarray(), by_hand.noise_precision_.toarray()[12:, 12:], atol=1e-5)


@pytest.mark.parametrize("form", ["last value", "differences", "levels", "plain"])
def test_without_a_penalty_every_form_is_least_squares(form):
    X = simulate_series(3, 200, 1)[0].cumsum(axis=0) / 10 + 1
    found = process(training(X, [1, 2, 4]), form, 0, 0.1)
    predictors = np.column_stack([X[:-4], X[2:-2], X[3:-1], np.ones(196)])
    expected = np.linalg.lstsq(predictors, X[4:], rcond=None)[0].T
    coef = [at_lag(found, lag).toarray() for lag in (4, 2, 1)]
    assert_allclose(np.column_stack([*coef, found.intercept]), expected, atol=1e-5)


def test_the_own_past_is_the_autoregression_that_aic_chooses(rng):
    X = np.column_stack([lfilter([1], a, rng.standard_normal(400)) for a in ([1], [1, -0.5, 0.3])])
    own = training(X, range(1, 7)).own_past(FORMS["levels"])
    for column, coef in zip(X.T, own.T, strict=True):
        lagged = np.column_stack([np.ones(394), *(column[6 - i : -i] for i in range(1, 7))])
        fits = [np.linalg.lstsq(lagged[:, : k + 1], column[6:], rcond=None) for k in range(7)]
        order = np.argmin([394 * np.log(fit[1][0]) + 2 * k for k, fit in enumerate(fits)])
        assert_allclose(coef, np.pad(fits[order][0][1:], (0, 6 - order)), atol=1e-9)


@pytest.mark.parametrize("n_times", [5, 8, 30])
def test_noise_about_the_units_means_has_no_own_lag(rng, n_times):
    """Subtracting the means alone would give about -1 / T."""
    n_units = 60_000 // n_times
    values = rng.standard_normal((n_units, n_times)) + 5 * rng.standard_normal((n_units, 1))
    ends, units = (
        np.flatnonzero(np.arange(values.size) % n_times),
        np.arange(values.size) // n_times,
    )
    windows = Windows.within_units(values.reshape(-1, 1), ends, np.array([1]), units)
    now, before = np.concatenate(list(windows.chunks(1)))[..., 0].T
    assert abs(now @ before / (before @ before)) < 0.015


@pytest.mark.slow
def test_the_graph_of_the_simulated_series():
    scores = []
    for seed in range(40):
        X, coef, theta = simulate_series(10, 100, seed)
        model = BlockCholeskyVAR(goal="graph").fit(X)
        links = np.triu(model.noise_precision_.toarray(), 1)
        truth = np.pad(coef, [(0, 0), (0, 10 * len(model.coef_) - 10)])
        scores.append([f1_score(dense(model), truth), f1_score(links, np.triu(theta, 1))])
        assert model.converged_
    assert np.all(np.mean(scores, axis=0) >= [0.75, 0.85])


def test_a_graph_finds_a_season_past_lags_that_add_nothing(rng):
    X = lfilter([1], [1, 0, 0, 0, 0, 0, 0, -0.6], rng.standard_normal((600, 3)), axis=0)
    effects = BlockCholeskyVAR(goal="graph").fit(X).effects()
    assert effects["lag"][:3].tolist() == [7] * 3
    assert_allclose(effects["coefficient"][:3], 0.6, atol=0.1)


def test_noise_about_each_persons_mean_has_no_graph(rng):
    keys = pd.MultiIndex.from_product([range(40), range(6), range(10)], names=["id", "day", "beep"])
    values = rng.standard_normal((2400, 10)) + rng.standard_normal((40, 10)).repeat(60, axis=0)
    model = BlockCholeskyVAR(goal="graph", unit="id", time="beep", segment="day")
    model.fit(pd.DataFrame(values, keys))
    assert len(model.edges()) == len(model.effects()) == 0


def test_units_that_are_too_short_for_their_own_means_say_so(rng):
    pairs = pd.DataFrame(rng.standard_normal((200, 2))).assign(id=np.arange(200) // 2)
    with pytest.warns(UserWarning, match="too few times to tell their own means"):
        BlockCholeskyVAR(goal="graph", unit="id").fit(pairs)


def test_held_out_rows_choose_between_own_means_and_a_common_one(panel):
    model = BlockCholeskyVAR(unit="id", time="week").fit(panel)
    assert "each with its own mean" in model.summary()
    means = panel.groupby("id").mean().drop(columns="week")
    far = model.forecast(panel, 50).groupby("id").last()
    assert_allclose(far, means, atol=0.3)
    newcomer = panel[panel["id"] == "p3"].assign(id="new")
    assert_allclose(model.forecast(newcomer, 50).iloc[-1], means.loc["p3"], atol=0.3)


@pytest.mark.parametrize("goal", ["predict", "graph"])
def test_held_out_rows_come_after_their_training_rows(panel, goal, monkeypatch):
    folds, measure = [], selection.forecast_held_out
    monkeypatch.setattr(
        selection, "forecast_held_out", lambda *x: folds.append(x[0]) or measure(*x)
    )
    BlockCholeskyVAR(goal=goal, unit="id", time="week").fit(panel)
    assert len(folds) > 1
    for fold in folds:
        trained, held_out = (pd.Series(x, x // 24) for x in (fold.training.ends, fold.held_out))
        assert (trained.groupby(level=0).max() < held_out.groupby(level=0).min()).all()


def test_the_choice_of_the_edges_keeps_the_effects_that_forecast_best(monkeypatch):
    """With independent noise, the likelihood alone would go back to this fit's first pass."""
    X = np.random.default_rng(6).standard_normal((100, 4))
    for time in range(1, 100):
        X[time] += 0.4 * np.roll(X[time - 1], 1)
    choices, choose = [], SeriesSearch.choose_links

    def record(search, effects):
        choices.extend([effects, choose(search, effects)])
        return choices[-1]

    monkeypatch.setattr(SeriesSearch, "choose_links", record)
    BlockCholeskyVAR(1).fit(X)
    before, after = (choice.with_last(lambda2=0) for choice in choices)
    assert len(before.passes) == 2
    assert after == before


@pytest.mark.parametrize("goal", ["predict", "graph"])
def test_no_lag_crosses_a_segment(rng, goal):
    """Each day's first value is the last of the day before, and nothing else can be forecast."""
    values = rng.standard_normal((300, 3, 2))
    values[1:, 0] = values[:-1, -1]
    table = pd.DataFrame(values.reshape(-1, 2)).assign(day=np.arange(900) // 3)
    assert np.abs(dense(BlockCholeskyVAR(1, goal=goal, segment="day").fit(table))).max() < 0.1
    assert dense(BlockCholeskyVAR(1, goal=goal).fit(table[[0, 1]])).diagonal().min() > 0.2


@pytest.mark.parametrize("goal", ["predict", "graph"])
@pytest.mark.parametrize(("lags", "used"), [(3, [1, 2, 3]), ([7, 1], [1, 7]), ([2], [2])])
def test_given_lags_bind_the_own_past_too(series, goal, lags, used):
    model = BlockCholeskyVAR(lags, goal=goal).fit(series.cumsum(axis=0))
    assert (model.lags_, len(model.coef_)) == (used, used[-1])
    assert set(model.effects()["lag"]) <= set(used)


@pytest.mark.parametrize("goal", ["predict", "graph"])
def test_the_fit_follows_the_units_and_the_order_of_the_columns(series, goal):
    scale, order = np.array([1e-30, 1, 1e40, -2]), [3, 2, 1, 0]
    model, other = (BlockCholeskyVAR(goal=goal, tol=1e-8) for _ in "ab")
    expected = model.fit(series).forecast(series, 3, return_std=True)
    found = other.fit(moved := (series * scale)[:, order]).forecast(moved, 3, return_std=True)
    assert_allclose(found[0], (expected[0] * scale)[:, order], rtol=1e-3)
    assert_allclose(found[1], (expected[1] * np.abs(scale))[:, order], rtol=1e-3)


def test_a_shuffled_panel_with_short_units_is_fitted_as_in_order(panel):
    table = panel[(panel["id"] > "p12") | (panel["week"] < 2)].drop(index=[200, 400, 401])
    model = BlockCholeskyVAR(3, unit="id", time="week").fit(table)
    shuffled = clone(model).fit(mixed := table.sample(frac=1, random_state=0))
    assert_array_equal(dense(shuffled), dense(model))
    forecast, std = shuffled.forecast(mixed, 2, return_std=True)
    pd.testing.assert_frame_equal(forecast, model.forecast(table, 2))
    assert forecast.loc["p0"].index.tolist() == [2, 3]
    assert np.isfinite([forecast, std]).all()
    # The short unit's own two rows count.
    raised = table.assign(a=table["a"] + 1.0 * (table["id"] == "p0") * table["week"])
    assert model.forecast(raised).loc["p0", "a"].item() > forecast.loc["p0", "a"].iloc[0]


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_missing_cells_leave_the_effects_where_they_were(rng, share):
    X, coef, theta = simulate_series(5, 2000, 0)
    X[rng.random(X.shape) < share] = np.nan
    X[500:520] = X[:600, 0] = np.nan
    model = BlockCholeskyVAR(1, goal="graph").fit(X)
    assert_allclose(dense(model), coef, atol=0.15)
    assert np.sum(dense(model) * coef) / np.sum(coef**2) == pytest.approx(1, abs=0.08)
    assert_allclose(model.noise_precision_.toarray(), theta, atol=0.15)


def test_measures_that_are_exact_or_constant(series):
    time = np.arange(300.0)
    columns = (
        time,
        np.sin(time / 3),
        np.full(300, 7),
        np.full(300, np.nan),
        np.roll(series[:, 0], 1),
    )
    X = np.column_stack([series, 2 * series[:, 1], *columns])
    with pytest.warns(UserWarning, match="Set aside.*columns 7, 8"):
        model = BlockCholeskyVAR().fit(X[:-1])
    mean, std = model.forecast(X[:-1], return_std=True)
    assert_allclose(mean[0, 5:], X[-1, 5:], atol=0.1)
    assert_allclose(mean[0, 4], 2 * mean[0, 1], rtol=1e-2)
    assert_array_equal(std[0, 7:9], [0, np.nan])


@pytest.mark.parametrize("goal", ["predict", "graph"])
def test_a_break_in_an_exact_measure_leaves_the_others_alone(rng, goal):
    """A flag that is first raised in the held-out rows, beside holes; and a counter that slips."""
    X, time = simulate_series(4, 120, 0)[0] @ (np.eye(4) + 1), np.arange(120.0)
    X[rng.random(X.shape) < 0.1] = X[110, 0] = np.nan
    X = np.column_stack([X, time >= 110, time])
    model = BlockCholeskyVAR(goal=goal).fit(X)
    assert model.effects()["standardized"].abs().max() < 3
    slipped = X + np.outer(time >= 110, np.eye(6)[5])
    assert_allclose(model.impute(slipped)[:, :4], model.impute(X)[:, :4], atol=0.2)
    assert model.outliers(slipped)["mahalanobis"].argmax() == 110


@pytest.mark.parametrize("goal", ["predict", "graph"])
def test_a_covariate_with_holes_is_as_without_them(panel, rng, goal):
    table = panel.assign(age=rng.normal(50, 10, 30).repeat(24))
    holed = table.assign(age=table["age"].mask(rng.random(720) < 0.3))
    model, whole = (BlockCholeskyVAR(1, goal=goal, unit="id", time="week") for _ in "ab")
    assert_allclose(dense(model.fit(holed)), dense(whole.fit(table)), atol=0.05)
    assert_allclose(model.forecast(holed)["age"], table.groupby("id")["age"].first(), atol=0.01)


def test_a_sine_wave_and_its_copy_have_no_outliers():
    X = np.outer(np.sin(np.arange(300) / 2), [1, 2])
    model = BlockCholeskyVAR().fit(X)
    assert_allclose(model.forecast(X[:-9], 9), X[-9:], atol=1e-4)
    assert model.outliers(X)["mahalanobis"].max() < 20


def test_wide_units_that_are_shorter_than_the_lags_may_have_holes(rng):
    table = pd.DataFrame(rng.standard_normal((305, 30))).assign(id=np.arange(305) // 300)
    table.iloc[302, 0] = np.nan
    table.iloc[20:300, :30] += 0.8 * table.iloc[:280, :30].to_numpy()
    model = BlockCholeskyVAR([1, 20], goal="graph", unit="id").fit(table)
    assert model.coef_[19].diagonal().min() > 0.2


@pytest.mark.parametrize(
    ("settings", "rows", "message"),
    [
        ({"lags": 0}, 300, "lags must be an integer of at least 1"),
        ({"lags": [1, 2.5]}, 300, "Each of lags"),
        ({"lags": "2"}, 300, "lags must be None"),
        ({"lags": []}, 300, "lags must be None"),
        ({"lags": 295}, 300, "only 5 rows with 295 earlier times.*fewer lags"),
        ({}, 6, "only 5 rows with 1 earlier time in"),
        ({"goal": "forecast"}, 300, "goal must be one of"),
        ({"unit": "id"}, 300, "unit='id' is not among the columns"),
        ({"tol": 0}, 300, "tol must be"),
    ],
)
def test_a_wrong_argument_is_named(series, settings, rows, message):
    with pytest.raises(ValueError, match=message):
        (model := BlockCholeskyVAR(**settings)).fit(series[:rows])
    with pytest.raises(NotFittedError):
        model.forecast(series)


def test_a_fit_that_is_cut_short_says_so():
    X = simulate_series(12, 300, 0)[0] @ (np.eye(12) + 3)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not BlockCholeskyVAR(tol=1e-17, max_iter=1).fit(X).converged_


@pytest.mark.parametrize(
    ("name", "most"), [("eustock", 1.01), ("employment", 1.01), ("chicago", 0.95)]
)
def test_real_series_are_forecast_as_well_as_by_the_textbook(name, most):
    try:
        X, n = load_series(name)
    except FileNotFoundError as reason:
        pytest.skip(str(reason))
    model = BlockCholeskyVAR().fit(X[:n])
    # The whole series at once: one-step errors follow from the coefficients and one forecast.
    lagged = sum(X[n - i : -i] @ coef.T for i, coef in enumerate(model.coef_, 1))
    forecasts = lagged + model.forecast(X[:n]) - lagged[0]
    peers = X[n - 1 : -1], own_forecasts(X, n), least_squares_forecasts(X, n)
    best = min(np.abs(peer - X[n:]).mean() for peer in peers if peer is not None)
    assert np.abs(forecasts - X[n:]).mean() <= most * best
