"""Every way of completing and judging rows with holes, against the dense textbook formulas."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from bcd import BlockCholesky, BlockCholeskyAuto
from bcd._common import memory
from bcd._model import conditional as routes
from bcd._model import hole_filter, iterative, likelihood
from bcd.datasets import make_staged

GROUPS = [7, 1, 1, 9, 6, 1, 5]
STARTS = np.cumsum([0, *GROUPS])


@pytest.fixture(scope="module", params=[0, 3], ids=["sparse", "factors"])
def fitted(request):
    """Uneven units, a constant column in the middle and at the end, and a copy."""
    rng = np.random.default_rng(0)
    X = make_staged(GROUPS, 150, random_state=0)[0]
    X += rng.standard_normal((150, 3)) @ rng.standard_normal((3, 30))
    X[:, [4, 29]], X[:, 20] = 2, 3 * X[:, 2]
    X *= np.geomspace(1e-3, 1e3, 30)
    with pytest.warns(UserWarning, match="Set aside"):
        model = BlockCholeskyAuto(GROUPS, factors=request.param, cv=2).fit(X)
    model._fitted = replace(model._fitted, validation=None)  # for the bands of the model alone
    return model, X


@pytest.fixture
def holed(fitted, rng):
    """Scattered holes; rows that stop early or start late; an empty and a complete one."""
    rows = np.where(rng.random((24, 30)) < 0.25, np.nan, fitted[1][:24])
    rows[:4, 18:], rows[4:6, 12:], rows[6, :20], rows[7] = np.nan, np.nan, np.nan, np.nan
    rows[8], rows[9, :9], rows[9, 9:], rows[10] = fitted[1][8], fitted[1][9, :9], np.nan, rows[11]
    return rows


@pytest.fixture(params=["by pattern", "narrow", "iterative", "iterative, cut short"])
def way(request, monkeypatch):
    if request.param == "by pattern":
        monkeypatch.setattr(routes, "_MANY_PATTERNS", 1000)
    elif request.param != "narrow":
        as_if_wide(monkeypatch)
        monkeypatch.setattr(iterative, "_MOST_STEPS", 5 if "short" in request.param else 400)
    return request.param


def as_if_wide(monkeypatch):
    monkeypatch.setattr(routes, "_MOST_DENSE_COLUMNS", 0)
    monkeypatch.setattr(likelihood, "NARROW", 0)


def conditional(model, row):
    """The holes, but for constant columns, with their mean and covariance."""
    scale = np.sqrt(model.covariance_.diagonal())
    holes, seen = np.isnan(row) & (scale > 0), ~np.isnan(row) & (scale > 0)
    correlation = model.covariance_ / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    slopes = np.linalg.solve(correlation[np.ix_(seen, seen)], correlation[np.ix_(seen, holes)]).T
    mean = slopes @ ((row - model.location_)[seen] / scale[seen])
    left = correlation[np.ix_(holes, holes)] - slopes @ correlation[np.ix_(seen, holes)]
    units = scale[holes]
    return holes, model.location_[holes] + units * mean, left * np.outer(units, units)


def test_means_and_deviations_are_the_conditional_ones(fitted, holed, way):
    model, X = fitted
    mean, std = model.impute(holed, return_std=True)
    assert_array_equal(mean[~np.isnan(holed)], holed[~np.isnan(holed)])
    assert_array_equal(mean[:, [4, 29]], X[:24, [4, 29]])
    for row, own_mean, own_std in zip(holed, mean, std, strict=True):
        holes, expected, covariance = conditional(model, row)
        deviations = np.sqrt(covariance.diagonal())
        assert_allclose((own_mean[holes] - expected) / deviations, 0, atol=1e-4)
        assert_allclose(own_std[holes], deviations, rtol=1e-5)
        assert not own_std[~holes].any()


@pytest.mark.parametrize("is_forecast", [False, True])
def test_estimated_deviations_are_seeded_unbiased_and_as_close_as_documented(
    fitted, rng, monkeypatch, is_forecast
):
    model, X = fitted
    rows = np.where(rng.random(X.shape) < 0.2, np.nan, X)[:, : 18 if is_forecast else 30]
    method = model.forecast if is_forecast else model.impute
    exact = method(rows, return_std=True)[1]
    as_if_wide(monkeypatch)
    monkeypatch.setattr(iterative, "_PRODUCTS_TO_ESTIMATE", 0)
    monkeypatch.setattr(iterative, "_SMALL_COST", 0)
    estimated = method(rows, return_std=True)[1]
    assert_array_equal(estimated, method(rows, return_std=True)[1])
    errors = estimated[exact > 0] / exact[exact > 0] - 1
    assert abs(errors.mean()) < 0.01
    assert 0.001 < errors.std() < 0.125


def test_draws_have_the_conditional_mean_and_covariance(fitted, holed, way):
    model, _ = fitted
    rows = np.repeat(holed[[0, 4, 6, 7, 9, *range(11, 16)]], 8 if "short" in way else 40, axis=0)
    draws = np.array(model.sample_missing(rows, 200 if "short" in way else 40, random_state=0))
    assert_array_equal(draws[0][~np.isnan(rows)], rows[~np.isnan(rows)])
    for own, found in zip(np.split(rows, 10), np.split(draws, 10, axis=1), strict=True):
        holes, mean, covariance = conditional(model, own[0])
        root = np.linalg.cholesky(covariance)
        white = np.linalg.solve(root, (found.reshape(-1, 30)[:, holes] - mean).T)
        assert_allclose(white.mean(axis=1), 0, atol=4.5 / 40)
        assert_allclose(np.cov(white), np.eye(len(mean)), atol=4.5 * 2**0.5 / 40)
        assert abs(np.mean(white**2) - 1) < 4.5 * np.sqrt(2 / white.size)


@pytest.mark.parametrize("way", ["narrow", "a solve for each group", "filter"])
def test_rows_are_judged_by_their_observed_cells(fitted, holed, monkeypatch, way):
    model, _ = fitted
    if way != "narrow":
        as_if_wide(monkeypatch)
        monkeypatch.setattr(likelihood, "_FEW_GROUPS", 0 if way == "filter" else 32)
        monkeypatch.setattr(hole_filter, "STEP_SIZE", 8)
    scores, totals = model.score_samples(holed), model.mahalanobis(holed)
    shares, scale = model.mahalanobis(holed, by_group=True), np.sqrt(model.covariance_.diagonal())
    assert scores[7] == totals[7] == shares[7].sum() == shares[0, 4:].sum() == 0
    for i in np.delete(range(24), 7):
        seen = np.flatnonzero(~np.isnan(holed[i]) & (scale > 0))
        centred = (holed[i] - model.location_)[seen] / scale[seen]
        correlation = model.covariance_[np.ix_(seen, seen)] / np.outer(scale[seen], scale[seen])
        density = multivariate_normal(cov=correlation).logpdf(centred) - np.log(scale[seen]).sum()
        squares = np.zeros(30)
        squares[seen] = np.linalg.solve(np.linalg.cholesky(correlation), centred) ** 2
        assert_allclose([scores[i], totals[i]], [density, squares.sum()], rtol=1e-6)
        assert_allclose(shares[i], np.add.reduceat(squares, STARTS[:-1]), rtol=1e-6, atol=1e-6)


def test_a_wide_table_needs_nothing_dense(rng, monkeypatch):
    groups = [50] * 60
    X = make_staged(groups, 40, random_state=0)[0]
    model = BlockCholesky(groups, bandwidth=1, missing="em").fit(X)
    rows = np.where(rng.random((10, 3000)) < 0.1, np.nan, X[:10])
    monkeypatch.setattr(memory, "memory_limit", lambda: 30e6)
    tracemalloc.start()
    mean, std = model.impute(rows, return_std=True)
    results = model.score_samples(rows), model.mahalanobis(rows, by_group=True).sum(axis=1)
    assert np.isfinite(model.forecast(rows[:, :2900], return_std=True)).all()
    assert np.isfinite(model.sample_missing(rows, 2)).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
    # A row on its own has one pattern, and so takes another way.
    assert_allclose(model.impute(rows[:1], return_std=True), [mean[:1], std[:1]], atol=1e-7)
    assert_allclose(results[1], model.mahalanobis(mean))
    assert np.isfinite(results[0]).all()


def test_draws_keep_labels_and_follow_their_seed(scattered, frame):
    rows = frame.mask(frame > 1.5).iloc[:, ::-1]
    draws = scattered.sample_missing(rows, random_state=1)
    assert len(draws) == 5
    for draw, again in zip(draws, scattered.sample_missing(rows, random_state=1), strict=True):
        pd.testing.assert_frame_equal(draw, again)
        pd.testing.assert_frame_equal(draw.mask(rows.isna()), rows)
        assert draw.notna().all(axis=None)
    assert not draws[0].equals(draws[1])
    pd.testing.assert_frame_equal(scattered.sample_missing(frame, 1)[0], frame)
    with pytest.raises(ValueError, match="n_draws"):
        scattered.sample_missing(rows, 0)
    with pytest.raises(MemoryError, match="fewer"):
        scattered.sample_missing(rows, 10**12)
