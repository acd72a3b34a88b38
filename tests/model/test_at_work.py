"""Products, noisy readings, joint forecasts, limits and total effects, against dense algebra."""

import pickle
import tracemalloc
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh
from scipy.stats import multivariate_normal, norm

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto
from bcd._model import conditional, iterative, kriging
from bcd.datasets import make_staged

NAMES = [f"c{i}" for i in range(20)]
GROUPS = {name: NAMES[5 * i : 5 * i + 5] for i, name in enumerate("wxyz")}
ESTIMATORS = {
    "plain": BlockCholesky(GROUPS, lambda1=0.1, lambda2=0.05),
    "factors": BlockCholeskyAuto(GROUPS, factors=2, shared=False, cv=2),
    "shared": BlockCholeskyAuto(GROUPS, shared=True, cv=2),
}
seeds = given(seed=st.integers(0, 2**32 - 1))


@pytest.fixture(scope="module", params=ESTIMATORS)
def fitted(request, tmp_path_factory):
    """A loaded model of shuffled columns in uneven units. Auto's has a constant and copies."""
    rng = np.random.default_rng(0)
    X = make_staged([5] * 4, 130, random_state=0)[0]
    X += rng.standard_normal((130, 2)) @ rng.standard_normal((2, 20))
    if request.param != "plain":
        X[:, 3], X[:, 7], X[:, 16] = 2, -X[:, 5], X[:, 1] + X[:, 11]
    table = pd.DataFrame(X * np.geomspace(1e-2, 1e2, 20), columns=NAMES).rename("r{}".format)
    table, path = table.sample(frac=1, axis=1, random_state=0), tmp_path_factory.mktemp("m") / "m"
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        ESTIMATORS[request.param].fit(table[:118]).save(path)
    return bcd.load(path), table[118:]


@pytest.fixture(params=["as chosen", "factored", "kriged", "iterative", "iterative and kriged"])
def way(request, monkeypatch):
    if "kriged" in request.param:
        monkeypatch.setattr(kriging, "_TERM_COST", 1e30)
    if request.param != "as chosen":
        monkeypatch.setattr(conditional, "_MANY_PATTERNS", 0 if "iter" in request.param else 1000)
        monkeypatch.setattr(conditional, "_MOST_DENSE_COLUMNS", 0)
    return request.param


def without_calibration(model):
    twin = pickle.loads(pickle.dumps(model))
    twin._fitted = replace(twin._fitted, validation=None)
    return twin


def deviations(model):
    scale = np.sqrt(model.covariance_.diagonal())
    return np.where(scale > 0, scale, 1)


def posterior(model, row, noise=0):
    """The true row's mean and covariance, in the columns' deviations."""
    scale = deviations(model)
    prior, seen = model.covariance_ / np.outer(scale, scale), ~np.isnan(row)
    seen &= prior.diagonal() > 0
    of_readings = (prior + np.diag((noise / scale) ** 2))[np.ix_(seen, seen)]
    gains = np.linalg.solve(of_readings, prior[seen]).T
    return gains @ ((row - model.location_) / scale)[seen], prior - gains @ prior[seen]


def with_holes(new, rng):
    return new.mask(rng.random(new.shape) < np.linspace(0.1, 0.9, len(new))[:, None])


def test_the_operators_are_the_matrices(fitted, rng):
    model, _ = fitted
    scale, varies = deviations(model), model.covariance_.diagonal() > 0
    cases = (
        (model.precision_operator_, model.precision_, scale),
        (
            model.covariance_operator_,
            np.linalg.pinv(model.precision_ * np.outer(scale, scale), 1e-13)
            * np.outer(scale, scale),
            1 / scale,
        ),
    )
    for operator, matrix, units in cases:
        x = rng.standard_normal((20, 3)) * units[:, None]
        before, expected = x.copy(), units[:, None] * (matrix @ x)
        twin = pickle.loads(pickle.dumps(operator))
        products = operator @ x, operator.T @ x, (x.T @ operator).T, twin @ np.asfortranarray(x)
        products += (np.transpose([operator @ v for v in x.T]), operator @ csr_array(x))
        for found in (*products, (operator @ (1j * x)).imag):
            assert_allclose(units[:, None] * found, expected, atol=1e-8 * np.abs(expected).max())
        assert_array_equal(x, before)
    sign, log_det = np.linalg.slogdet(model.precision_[np.ix_(varies, varies)])
    assert (sign, model.log_det_) == (1, pytest.approx(log_det, abs=1e-8))


def test_the_operators_serve_scipy_in_linear_memory():
    X = make_staged([20] * 300, 60, random_state=0)[0]
    model = BlockCholesky([20] * 300, bandwidth=1, penalty="two-step").fit(X)
    tracemalloc.start()
    back = model.covariance_operator_ @ (model.precision_operator_ @ X[0])
    (value,), vector = eigsh(model.covariance_operator_, 1, v0=X[0], tol=1e-10)
    assert np.isfinite(model.log_det_)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(back, X[0], atol=1e-8)
    assert_allclose(value * (model.precision_operator_ @ vector), vector, atol=1e-7)
    assert peak < 8 * 6000**2 / 20


@seeds
@settings(max_examples=3)
def test_noisy_readings_give_the_posterior(fitted, way, seed):
    model, rng = without_calibration(fitted[0]), np.random.default_rng(seed)
    readings, scale = with_holes(fitted[1], rng), deviations(model)
    noise = scale * rng.choice([0, 0.01, 0.5, 3], readings.shape)
    noise[1], readings.iloc[1] = noise[0], readings.iloc[0] + 0.01 * noise[0]
    mean, std = model.impute(readings, return_std=True, noise_std=noise)
    for i, row in enumerate(readings.to_numpy()):
        expected, covariance = posterior(model, row, noise[i])
        assert_allclose((mean.iloc[i] - model.location_) / scale, expected, atol=1e-8)
        assert_allclose((std.iloc[i] / scale) ** 2, covariance.diagonal(), atol=1e-8)
    is_exact = readings.notna() & (noise == 0)
    assert mean[is_exact].equals(readings[is_exact])


def test_every_form_of_noise_is_matched_to_its_cells(fitted, rng):
    model, readings = fitted[0], with_holes(fitted[1], rng)
    noise = pd.Series(deviations(model) * rng.choice([0, 0.3, 1], 20), readings.columns)
    table = pd.DataFrame(np.tile(noise, (12, 1)), readings.index, readings.columns)
    expected, turned = model.impute(readings, noise_std=table.to_numpy()), readings.iloc[:, ::-1]
    forms = noise, noise[noise > 0].to_dict(), noise.to_numpy()[::-1], table.to_numpy()[:, ::-1]
    for form in (*forms, table[readings.notna()].sample(frac=1, random_state=0)[NAMES]):
        assert_allclose(model.impute(turned, noise_std=form)[list(readings)], expected)
    assert_allclose(model.impute(readings.to_numpy(), noise_std=list(noise)), expected)
    for found, exact in zip(
        *(model.impute(readings, True, noise_std=x) for x in (0, None)), strict=True
    ):
        assert_allclose(found / deviations(model), exact / deviations(model), atol=1e-6)


@pytest.mark.parametrize("share", [1e-200, 1e-12, 1e-5])
def test_a_precise_reading_has_the_band_of_its_noise(fitted, way, share):
    model, readings = fitted[0], fitted[1][["c0", "c6", "c12", "c18"]]
    noise = share * readings.std()
    mean, std = (x[list(readings)] for x in model.impute(readings, True, noise_std=noise))
    assert_allclose(mean, readings, rtol=1e-6)
    assert_allclose(std, np.tile(noise, (12, 1)), rtol=1e-6)


def test_estimated_variances_allow_for_the_noise(fitted, monkeypatch):
    model, readings = (
        without_calibration(fitted[0]),
        with_holes(fitted[1], np.random.default_rng(0)),
    )
    exact = model.impute(readings, True, noise_std=0.5 * deviations(model))[1]
    for name, value in (("_SMALL_COST", 0), ("_PRODUCTS_TO_ESTIMATE", 0), ("_VARIANCE_DRAWS", 300)):
        monkeypatch.setattr(iterative, name, value)
    assert_allclose(model.impute(readings, True, noise_std=0.5 * deviations(model))[1], exact, 0.15)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (-1, "at least 0"),
        (np.nan, "at least 0"),
        ({"c0": np.inf}, "column 'c0'"),
        ({"c": 1}, "no column 'c'"),
        ([1, 2], "each of the 20 columns"),
        (np.ones((3, 20)), "the shape of X"),
        (pd.DataFrame(np.ones((12, 20))), "column names of X"),
        ("much", "must hold numbers"),
    ],
)
def test_bad_noise_is_named(fitted, noise, message):
    with pytest.raises(ValueError, match=message):
        fitted[0].impute(fitted[1], noise_std=noise)


@pytest.mark.parametrize("each_row_alike", [True, False])
def test_a_wide_row_with_few_cells(each_row_alike, rng):
    X = make_staged([150] * 4, 70, random_state=0)[0] + rng.standard_normal((70, 1))
    model = BlockCholesky([150] * 4, lambda1=0.3, lambda2=0.1, penalty="two-step", missing="em")
    model, rows = model.fit(X[:60]), X[60:].copy()
    np.copyto(rows, np.nan, where=rng.random(600 if each_row_alike else (10, 600)) > 0.05)
    (mean, std), scale = model.impute(rows, return_std=True), deviations(model)
    for row, found, spread, score in zip(rows, mean, std, model.score_samples(rows), strict=True):
        (expected, covariance), seen = posterior(model, row), ~np.isnan(row)
        assert_allclose((found - model.location_) / scale, expected, atol=1e-8)
        assert_allclose((spread / scale) ** 2, covariance.diagonal(), atol=1e-8)
        law = multivariate_normal(model.location_[seen], model.covariance_[np.ix_(seen, seen)])
        assert score == pytest.approx(law.logpdf(row[seen]))


@seeds
@settings(max_examples=3)
def test_a_forecast_has_the_conditional_covariance(fitted, way, seed):
    rng, (model, new) = np.random.default_rng(seed), fitted
    early = with_holes(new, rng).assign(c0=new["c0"])[NAMES[: rng.integers(1, 20)]]
    mean, covariances = model.forecast(early, return_cov=True)
    expected_mean, std = model.forecast(early, return_std=True)
    assert_allclose(mean, expected_mean, rtol=1e-6)
    assert_allclose(np.einsum("nii->ni", covariances), std**2, rtol=1e-7)
    assert_array_equal(covariances, covariances.transpose(0, 2, 1))

    plain, places = (
        without_calibration(model).forecast(early, return_cov=True)[1],
        new.columns.get_indexer(mean.columns),
    )
    scale = deviations(model)[places]
    for row, found, scaled in zip(
        early.reindex(columns=new.columns).to_numpy(), plain, covariances, strict=True
    ):
        expected = posterior(model, row)[1][np.ix_(places, places)]
        assert_allclose(found / np.outer(scale, scale), expected, atol=1e-8)
        factors = np.sqrt((1e-300 + scaled.diagonal()) / (1e-300 + found.diagonal()))
        assert_allclose(scaled, found * np.outer(factors, factors), rtol=1e-8)


def test_a_covariance_too_large_or_beside_the_deviations_is_refused(wide):
    X, groups = wide
    model = BlockCholesky(groups, bandwidth=1, penalty="two-step").fit(X)
    with pytest.raises(MemoryError, match="1,199 columns in 100,000 rows"):
        bcd._model.imputation.joint_covariances(
            model._fitted.gaussian,
            np.broadcast_to(X[0], (100_000, 1200)),
            model._fitted.bands,
            np.arange(1199),
        )
    with pytest.raises(ValueError, match="return_std or return_cov"):
        model.forecast(X[:, :5], True, return_cov=True)


@seeds
@settings(max_examples=4)
def test_a_probability_is_the_integral_of_the_forecast(fitted, seed):
    rng, (model, new) = np.random.default_rng(seed), fitted
    early, limited = new[NAMES[:5]][:3], list(rng.choice(NAMES[5:], rng.integers(1, 5), False))
    mean, covariances = model.forecast(early, return_cov=True)
    centre, spread = new[limited].mean(), new[limited].std()
    lower, upper = (centre + side * spread * rng.uniform(0, 2, len(limited)) for side in (-1, 1))
    lower.iloc[0] = -np.inf
    found = model.probability(early, lower, upper)
    assert found.index.equals(early.index)
    for label, covariance in zip(early.index, covariances, strict=True):
        places = mean.columns.get_indexer(limited)
        std = np.sqrt(covariance.diagonal()[places])
        low, high = ((side - mean.loc[label, limited]).to_numpy() / std for side in (lower, upper))
        correlation = covariance[np.ix_(places, places)] / np.outer(std, std)
        exact = multivariate_normal.cdf(high, None, correlation, True, lower_limit=low)
        assert found[label] == pytest.approx(exact, abs=1e-3)
    assert model.probability(early.iloc[2], lower, upper).item() == pytest.approx(found.iloc[2])


@pytest.mark.parametrize(("k", "correlation"), [(2, 0.999), (10, 0.9), (40, 0.5), (40, 0)])
def test_many_limits_against_a_single_integral(k, correlation):
    """Columns with equal correlations are independent given their one factor."""
    model = BlockCholesky(lambda2=0).fit_covariance(correlation + (1 - correlation) * np.eye(k), 99)

    def given_factor(f):
        low, high = norm.cdf([-2, 2.5], correlation**0.5 * f, (1 - correlation) ** 0.5)
        return norm.pdf(f) * (high - low) ** k

    found = model.probability(np.full((1, k), np.nan), -2, 2.5)
    assert found[0] == pytest.approx(quad(given_factor, -8, 8, points=[-2, 2.5])[0], abs=1e-3)


def test_known_cells_copies_and_constants_meet_their_limits_or_fail(fitted):
    model, new = fitted
    early, cut = new[NAMES[:5]], new["c0"].iloc[4]
    alone = model.probability(early, upper={"c5": 0})
    assert_allclose(model.probability(early, {"c0": cut}, {"c5": 0}), alone * (new["c0"] >= cut))
    assert_array_equal(model.probability(new, upper={"c5": 0}), new["c5"] <= 0)
    assert_array_equal(model.probability(early, -np.inf, {"c5": None}), 1)
    as_array = np.where(new.columns == "c5", 0, np.inf)
    assert_allclose(model.probability(early.to_numpy(), upper=as_array), alone)
    assert_allclose(
        model.probability(early.reindex(columns=new.columns).to_numpy(), None, as_array), alone
    )
    if isinstance(model, BlockCholeskyAuto):  # c7 is a negative multiple of c5, and c3 constant
        assert_allclose(model.probability(early, {"c7": 0}, {"c5": 0}), alone, atol=2e-3)
        for limit, chance in ((0, 1), (1, 0)):
            assert_array_equal(model.probability(early[["c0"]], {"c3": limit}), chance)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ((), "needs some limits"),
        (({"c9": 2}, {"c9": 1}), "above the upper in column 'c9'"),
        (({"c9": np.inf},), "above the upper"),
        (({"yield": 2},), "lower: the model has no column 'yield'"),
        ((None, [1, 2, 3]), "upper must be .* 20 columns"),
        ((pd.Series([1, 2], ["c9", "c9"]),), "more than once"),
    ],
)
def test_bad_limits_are_named(fitted, limits, message):
    with pytest.raises(ValueError, match=message):
        fitted[0].probability(fitted[1], *limits)


@pytest.mark.parametrize("target", ["c6", "c7", "c12", "c16", "c19"])
def test_total_effects_are_those_of_the_dense_model(fitted, target):
    model, new = fitted
    found, scale, k = model.total_effects(target), deviations(model), new.columns.get_loc(target)
    assert list(found) == ["source", "group", "direct", "total", "std_error", "standardized"]
    assert found["standardized"].abs().is_monotonic_decreasing
    found = found.set_index("source").loc[NAMES[: int(target[1:]) // 5 * 5]]
    places, coef = new.columns.get_indexer(found.index), model.coef_.toarray()
    units, total = scale[places] / scale[k], np.linalg.inv(np.eye(20) - coef)[k, places]
    assert list(found["group"]) == list(np.repeat(list(GROUPS), 5)[: len(found)])
    assert_allclose(units * found["direct"], units * coef[k, places], atol=1e-8)
    assert_allclose(units * found["total"], units * total, atol=1e-8)
    assert_array_equal(np.sign(found["standardized"]), np.sign(found["total"]))
    for first, end in pairwise(range(0, len(found) + 1, 5)):
        left = posterior(model, np.where(new.columns.isin(NAMES[:end]), 0, np.nan))[1][k, k]
        precisions = model.noise_precision_.diagonal()[places[first:end]]
        expected = scale[k] * np.sqrt(left * precisions / 118)
        assert_allclose(found["std_error"][first:end], expected, rtol=1e-4)


def test_total_effects_without_penalties_are_least_squares(X):
    model = BlockCholesky([5, 4, 6], lambda1=0, lambda2=0, tol=1e-10).fit(X)
    found, centred = model.total_effects(12).sort_values("source"), X - X.mean(axis=0)
    for first, end in ((0, 5), (5, 9)):
        slopes, squares, *_ = np.linalg.lstsq(centred[:, :end], centred[:, 12], rcond=None)
        errors = np.sqrt(
            squares / 60 * np.linalg.inv(centred[:, :end].T @ centred[:, :end]).diagonal()
        )
        assert_allclose(
            found[["total", "std_error"]][first:end].T, [slopes[first:], errors[first:]], 1e-6
        )
    assert_allclose(found["standardized"], found["total"] * X.std(axis=0)[:9] / X[:, 12].std())
    assert model.total_effects(4).shape == (0, 6)
    with pytest.raises(ValueError, match="target: the model has no column 15"):
        model.total_effects(15)


def test_the_standard_errors_cover_the_true_total_effects():
    X, precision = make_staged([10] * 5, 300, random_state=0)
    model, covariance = BlockCholeskyAuto([10] * 5).fit(X), np.linalg.inv(precision.toarray())
    ends = range(10, 50, 10)
    truth = np.vstack(
        [np.linalg.solve(covariance[:x, :x], covariance[:x, 40:])[-10:] for x in ends]
    )
    found = pd.concat(model.total_effects(k).sort_values("source") for k in range(40, 50))
    assert np.mean(np.abs(found["total"] - truth.T.ravel()) <= 1.96 * found["std_error"]) >= 0.93


def test_a_name_that_is_a_whole_float_is_no_position(X):
    frame = pd.DataFrame(X, columns=np.arange(1.0, 16))
    named = BlockCholesky({"a": range(5), "b": frame.columns[5:]}).fit(frame)
    bare = BlockCholesky([5, 10]).fit(X)
    assert_allclose(
        named.probability(frame.iloc[:, :5], {9.0: 0}), bare.probability(X[:, :5], {8: 0})
    )
    assert_allclose(named.total_effects(6.0)["total"], bare.total_effects(5)["total"])
    assert_allclose(
        named.impute(frame, noise_std=frame.std()), bare.impute(X, noise_std=X.std(0, ddof=1))
    )


def test_every_result_follows_extreme_units(X):
    units, hidden = np.geomspace(1e-100, 1e100, 15), np.where(np.eye(60, 15), np.nan, X)

    def results(units):
        model = BlockCholesky([5, 4, 6], tol=1e-9).fit(X * units)
        effects = model.total_effects(14).sort_values("source")[["total", "std_error"]]
        early = X[:3, :9] * units[:9]
        return (
            effects.T * units[:9] / units[14],
            model.impute(hidden * units, True, noise_std=units) / units,
            model.forecast(early, return_cov=True)[1] / np.outer(units[9:], units[9:]),
            model.probability(early, upper=3 * units),
        )

    for found, expected in zip(results(units), results(np.ones(15)), strict=True):
        assert_allclose(found, expected, atol=1e-6)
