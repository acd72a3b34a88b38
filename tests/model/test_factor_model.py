"""What a model with common factors computes from its two parts, against the dense formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

import bcd
from bcd._common import memory
from bcd._model import conditional as routes
from bcd._model import likelihood, matrices

# Single columns, small groups that share a step of the filter, and one that has its own.
SIZES = [3, 1, 1, 100, 4, 6]
P = sum(SIZES)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    X = bcd.datasets.make_staged(SIZES, 50, random_state=0)[0]
    X = (X + rng.standard_normal((50, 3)) @ rng.standard_normal((3, P))) * rng.uniform(0.1, 9, P)
    return pd.DataFrame(X + 5, columns=[f"c{i}" for i in range(P)]).sample(
        frac=1, axis=1, random_state=0
    )


@pytest.fixture(scope="module")
def model(table):
    ends = np.cumsum(SIZES)
    groups = {g: [f"c{i}" for i in range(end - SIZES[g], end)] for g, end in enumerate(ends)}
    model = bcd.BlockCholeskyAuto(groups, factors=3, cv=2).fit(table[:40])
    model._fitted = replace(model._fitted, validation=None)  # for the bands of the model alone
    return model


@pytest.fixture(scope="module")
def covariance(model):
    sparse = np.linalg.inv(model.sparse_part_.precision_)
    return sparse + model.loadings_ @ model.loadings_.T


def conditional(covariance, centred, seen, wanted):
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, wanted)])
    left = covariance[np.ix_(wanted, wanted)] - covariance[np.ix_(wanted, seen)] @ slopes
    return centred[:, seen] @ slopes, left


def test_the_released_names_describe_the_whole_gaussian(model, covariance):
    precision = np.linalg.inv(covariance)
    assert model.n_factors_ == 3 <= model.loadings_.shape[1]
    assert model.sparse_part_.coef_.nnz > 0
    assert_allclose(model.covariance_, covariance, atol=1e-8)
    assert_allclose(model.precision_, precision, atol=1e-8)
    assert_array_equal(model.precision_, model.precision_.T)
    assert_array_equal(model.sparse_precision_.toarray(), model.precision_)
    roots = np.sqrt(precision.diagonal())
    assert_allclose(
        model.partial_correlation().toarray(),
        2 * np.eye(P) - precision / np.outer(roots, roots),
        atol=1e-8,
    )
    assert len(model.edges()) == P * (P - 1) // 2 > 5 * len(model.sparse_part_.edges()) / 4

    group = np.empty(P)
    for number, columns in model.groups_.items():
        group[columns] = number
    A, theta = model.coef_.toarray(), model.noise_precision_.toarray()
    assert not A[group[:, None] <= group].any()
    assert not theta[group[:, None] != group].any()
    assert_allclose((np.eye(P) - A).T @ theta @ (np.eye(P) - A), precision, atol=1e-8)


def test_likelihoods_and_distances_by_group(model, covariance, table):
    new, seen = table[40:], []
    density = multivariate_normal(model.location_, covariance)
    assert_allclose(model.score_samples(new), density.logpdf(new))
    centred, distances = new.to_numpy() - model.location_, model.mahalanobis(new, by_group=True)
    for name, own in model.groups_.items():
        mean, left = conditional(covariance, centred, np.array(seen, dtype=int), own)
        errors = centred[:, own] - mean
        assert_allclose(distances[name], np.sum(errors @ np.linalg.inv(left) * errors, axis=1))
        seen += list(own)


def test_a_row_with_holes_is_scored_on_the_rest(model, covariance, table):
    rows = table[40:42].copy()
    rows.iloc[0, :30] = np.nan
    marginal = multivariate_normal(model.location_[30:], covariance[30:, 30:])
    expected = marginal.logpdf(rows.iloc[0, 30:]), model.score(rows[1:])
    assert_allclose(model.score_samples(rows), expected)


@pytest.mark.parametrize("n_seen", [1, 5, 50, 109])
@pytest.mark.parametrize("scattered", [False, True])
def test_forecasts_and_their_bands(model, covariance, table, n_seen, scattered):
    names = table.columns if scattered else [f"c{i}" for i in range(P)]
    seen = table.columns.get_indexer(names[:n_seen])
    wanted = np.setdiff1d(np.arange(P), seen)
    mean, std = model.forecast(table.iloc[40:, seen], return_std=True)
    expected, left = conditional(covariance, table[40:].to_numpy() - model.location_, seen, wanted)
    assert_allclose(mean, expected + model.location_[wanted], atol=1e-8)
    assert_allclose(std.iloc[0], np.sqrt(left.diagonal()))


def test_imputation_row_by_row(model, covariance, table, rng):
    holes = rng.random((10, P)) < np.linspace(0, 1, 10)[:, None]
    mean, std = model.impute(table[40:].mask(holes), return_std=True)
    centred = table[40:].to_numpy() - model.location_
    for i, own in enumerate(holes):
        expected, left = conditional(
            covariance, centred[[i]], np.flatnonzero(~own), np.flatnonzero(own)
        )
        assert_allclose(mean.iloc[i, own], expected[0] + model.location_[own], atol=1e-8)
        assert_allclose(std.iloc[i, own], np.sqrt(left.diagonal()))


def test_draws_have_the_covariance(model, covariance):
    draws = model.sample(20_000, random_state=0).to_numpy() - model.location_
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert_allclose(white @ white.T / 20_000, np.eye(P), atol=0.045)


def test_only_what_is_dense_by_definition_is_built(model, table, monkeypatch, tmp_path):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    model.save(tmp_path / "model.npz")
    fresh = bcd.load(tmp_path / "model.npz")
    dense = {
        matrices: ("dense_precision", "dense_covariance", "overall_coef", "overall_theta"),
        routes: ("dense_precision",),
        likelihood: ("dense_covariance",),
    }
    for module, names in dense.items():
        for name in names:
            monkeypatch.setattr(module, name, lambda _: pytest.fail("a dense matrix was built"))
    assert fresh.score(table) == model.score(table)
    assert fresh.impute(table.mask(table > 20), return_std=True)[1].max(axis=None) > 0
    assert np.isfinite(fresh.score_samples(table.mask(table > 20))).all()
    assert len(fresh.sample_missing(table.mask(table > 20), 2)) == 2
    assert fresh.sample(2, random_state=0).equals(model.sample(2, random_state=0))
    assert f"edges: {len(fresh.sparse_part_.edges()):,} " in fresh.summary()
    assert "common factors: 3" in fresh.summary()
    assert "coef_" in dir(fresh)
    assert "BlockCholeskyAuto" in fresh._repr_mimebundle_()["text/html"]
    assert len(bcd.stability(fresh, table[:40], n_resamples=1)) == len(fresh.sparse_part_.edges())
    assert "beyond 3 common factors" in bcd.plot.network(fresh, ax=Figure().subplots()).get_title()
    for draw in (bcd.plot.matrix, bcd.plot.search):
        assert draw(fresh, ax=Figure().subplots()).has_data()
    assert bcd.plot.forecast(fresh, table.iloc[0, :50], ax=Figure().subplots()).has_data()


@pytest.mark.parametrize(
    "name",
    ["precision_", "covariance_", "sparse_precision_", "coef_", "noise_precision_", "edges"],
)
def test_the_memory_guard_names_the_sparse_part(model, monkeypatch, name):
    fresh = bcd.BlockCholeskyAuto()
    fresh._fitted = replace(model._model)
    monkeypatch.setattr(memory, "memory_limit", lambda: 8 * P**2)
    with pytest.raises(MemoryError, match="sparse_part_"):
        getattr(fresh, name)()


def test_the_sparse_part_is_a_model_of_its_own(model, table, tmp_path):
    model.sparse_part_.save(tmp_path / "part.npz")
    part = bcd.load(tmp_path / "part.npz")
    assert type(part) is bcd.BlockCholesky
    assert (part.lambda1, part.penalty, part.converged_) == (model.lambda1_, model.penalty_, True)
    density = multivariate_normal(part.location_, model.sparse_part_.covariance_)
    assert_allclose(part.score_samples(table), density.logpdf(table))


@pytest.mark.filterwarnings("ignore:Set aside")
def test_a_column_set_aside_has_no_loadings(X):
    X[:, 3], X[:, 9] = 7, np.nan
    model, kept = bcd.BlockCholeskyAuto([5, 4, 6], factors=2, cv=2).fit(X), np.r_[:3, 4:9, 10:15]
    assert not model.loadings_[[3, 9]].any()
    density = multivariate_normal(model.location_[kept], model.covariance_[np.ix_(kept, kept)])
    assert_allclose(model.score_samples(X), density.logpdf(X[:, kept]))
    whitener = np.eye(15) - model.coef_
    assert_allclose(whitener.T @ model.noise_precision_ @ whitener, model.precision_, atol=1e-9)
    mean, std = model.forecast(X[:1, :2], return_std=True)
    assert (mean[0, 1], std[0, 1]) == (7, 0)


def test_distances_in_small_groups_do_not_depend_on_extreme_units(rng):
    X = rng.standard_normal((12, 900))
    distances = [
        bcd.BlockCholeskyAuto([30] * 30, factors=1, bandwidth=0, cv=2).fit(own).mahalanobis(own)
        for own in (X, X * 2.0 ** rng.integers(-200, 200, 900))
    ]
    assert_allclose(*distances, rtol=1e-6)
