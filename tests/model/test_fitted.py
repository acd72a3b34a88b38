"""What a fitted model computes from its sparse factors, against the dense formulas."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from bcd import BlockCholesky
from bcd._common import memory
from bcd.datasets import make_staged


def dense_conditional(model, x, missing):
    covariance, mean = model.covariance_, model.location_
    across = covariance[np.ix_(~missing, missing)]
    gain = np.linalg.solve(covariance[np.ix_(~missing, ~missing)], across).T
    variances = np.diag(covariance)[missing] - np.diag(gain @ across)
    return mean[missing] + (x - mean)[..., ~missing] @ gain.T, np.sqrt(variances)


@pytest.mark.parametrize("cut", [1, 4, 7, 11, 14])
def test_forecast_from_the_leading_columns_in_group_order(scattered, X, cut):
    given = np.concatenate(list(scattered.groups_.values()))[:cut]
    mean, std = dense_conditional(scattered, X, ~np.isin(range(15), given))
    forecast, spread = scattered.forecast(X[:, given], return_std=True)
    assert_allclose(forecast, mean, atol=1e-10)
    assert_allclose(spread, np.broadcast_to(std, mean.shape), atol=1e-10)


def test_forecast_from_any_named_columns(scattered, frame):
    missing = ~frame.columns.isin(list("hbo"))
    expected, _ = dense_conditional(scattered, frame.to_numpy(), missing)
    expected = pd.DataFrame(expected, frame.index, frame.columns[missing])
    pd.testing.assert_frame_equal(scattered.forecast(frame[list("hbo")]), expected)


def test_impute_any_pattern(scattered, X, rng):
    missing = rng.random(X.shape) < np.linspace(0, 1, 60)[:, None]
    holed = np.where(missing, np.nan, X)
    filled, std = scattered.impute(holed, return_std=True)
    assert_array_equal(np.isnan(holed), missing)
    assert_array_equal(filled[~missing], X[~missing])
    assert not std[~missing].any()
    for i, gaps in enumerate(missing):
        expected = dense_conditional(scattered, X[i], gaps)
        assert_allclose([filled[i, gaps], std[i, gaps]], expected, atol=1e-10)


def test_likelihood_and_distances(scattered, X):
    density = multivariate_normal(scattered.location_, scattered.covariance_).logpdf(X)
    assert_allclose(scattered.score_samples(X), density)
    assert_allclose(scattered.score(X), density.mean())

    centred, seen, totals = X - scattered.location_, [], []
    for columns in scattered.groups_.values():
        seen += list(columns)
        solved = np.linalg.solve(scattered.covariance_[np.ix_(seen, seen)], centred[:, seen].T)
        totals.append(np.sum(centred[:, seen].T * solved, axis=0))
    assert_allclose(scattered.mahalanobis(X), totals[-1])
    assert_allclose(scattered.mahalanobis(X, by_group=True).cumsum(axis=1).T, totals)


def test_samples_have_the_models_moments(scattered):
    draws = scattered.sample(100_000, random_state=0)
    assert list(draws) == list(scattered.feature_names_in_)
    white = (draws.to_numpy() - scattered.location_) @ np.linalg.cholesky(scattered.precision_)
    assert_allclose(white.T @ white / len(white), np.eye(15), atol=0.02)
    assert scattered.sample(3, random_state=1).equals(scattered.sample(3, random_state=1))


def test_partial_correlations_and_edges(scattered, frame):
    root = np.sqrt(np.diag(scattered.precision_))
    expected = 2 * np.eye(15) - scattered.precision_ / np.outer(root, root)
    assert_allclose(scattered.partial_correlation().toarray(), expected, atol=1e-12)

    edges, named = scattered.edges(), pd.DataFrame(expected, frame.columns, frame.columns)
    assert len(edges) == np.count_nonzero(np.triu(expected, 1))
    assert edges["partial_correlation"].abs().is_monotonic_decreasing
    stages = list(scattered.groups)
    for edge in edges.itertuples():
        assert_allclose(edge.partial_correlation, named.loc[edge.source, edge.target])
        assert edge.source in scattered.groups[edge.source_group]
        assert edge.target in scattered.groups[edge.target_group]
        lag = stages.index(edge.target_group) - stages.index(edge.source_group)
        assert edge.link == ("across" if lag > 0 else "within")


@pytest.mark.parametrize("names", [list("abcdefghijklmno"), list(range(15))])
def test_columns_in_another_order_are_matched_by_name(frame, names):
    frame.columns = names
    model, reversed_ = BlockCholesky([5, 4, 6]).fit(frame), frame.iloc[:, ::-1].copy()
    pd.testing.assert_series_equal(model.score_samples(reversed_), model.score_samples(frame))
    assert model.mahalanobis(reversed_, by_group=True).index.equals(frame.index)
    reversed_.iloc[:, 0] = np.nan
    filled = model.impute(reversed_)
    assert filled.columns.equals(reversed_.columns)
    assert_allclose(filled.iloc[:, :1], model.forecast(frame.iloc[:, :-1]))


def test_polars_columns_are_matched_by_name(scattered, frame):
    reversed_ = pl.DataFrame({name: frame[name].to_numpy() for name in frame.columns[::-1]})
    assert_allclose(scattered.score(reversed_), scattered.score(frame))


def test_the_wrong_columns_are_refused(scattered, frame, X):
    for call, message in [
        (lambda: scattered.score(frame.rename(columns={"a": "z"})), "named 'z'"),
        (lambda: scattered.score(frame.drop(columns="c")), "lacks column 'c'"),
        (lambda: scattered.impute(X[:, :3]), "3 features.*expecting 15"),
        (lambda: scattered.forecast(X), "none is left"),
        (lambda: scattered.forecast(frame[["a", "a"]]), "more than one column named 'a'"),
        (lambda: scattered.forecast([[1, np.inf]]), "infinity"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_everything_works_from_sparse_factors_where_dense_cannot(monkeypatch):
    groups = [100] * 500
    X, _ = make_staged(groups, 40, random_state=0)
    model = BlockCholesky(groups, bandwidth=1, lambda1=1, lambda2=0.45).fit(X)
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**30)
    for name in ("precision_", "covariance_"):
        with pytest.raises(MemoryError, match="sparse_precision_"):
            getattr(model, name)

    holed = X[:2].copy()
    holed[:, -150:] = np.nan
    forecast, std = model.forecast(X[:2, :-150], return_std=True)
    assert_allclose(model.impute(holed)[:, -150:], forecast)
    assert np.all(std > 0)
    # At the conditional mean the gradient of the density vanishes.
    holed[:, 5:40_000:97] = np.nan
    gradient = (model.impute(holed) - model.location_) @ model.sparse_precision_
    assert_allclose(gradient[np.isnan(holed)], 0, atol=1e-10)
    assert_allclose(model.mahalanobis(model.sample(2, random_state=0)), 50_000, rtol=0.03)
    assert 2 * len(model.edges()) + 50_000 == model.partial_correlation().nnz
    assert np.isfinite(model.score(X))
