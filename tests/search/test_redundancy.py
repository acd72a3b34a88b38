"""Exact copies and totals follow from their parts, whatever the penalties of the rest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC
from bcd._estimators.preparing import prepare_table
from bcd._search import redundancy

from oracles.checker import assert_solves

searches = pytest.mark.parametrize("kind", [BlockCholeskyAuto, BlockCholeskyIC, BlockCholeskyCV])


@pytest.fixture
def summed(rng):
    parts = rng.standard_normal((200, 2))
    return np.column_stack([parts, parts.sum(axis=1)])


@searches
@pytest.mark.parametrize("groups", [[2, 1], [1, 2], None])
def test_a_total_is_forecast_and_its_parts_imputed(summed, kind, groups):
    model = kind(groups).fit(summed)
    mean, std = model.forecast([[1.0, 2.0]], return_std=True)
    assert_allclose(mean, 3, atol=1e-6)
    assert 0 < std < 0.01
    assert_allclose(model.impute([[np.nan, 2, 3]]), [[1, 2, 3]], atol=1e-4)
    assert len(model.edges()) == 3
    assert "totals, which follow from their parts: column 2" in model.summary()


@pytest.mark.parametrize(
    "model",
    [
        BlockCholeskyAuto([5, 4, 6], factors=2, cv=2),
        BlockCholeskyIC([5, 4, 6], penalty="plain"),
        BlockCholeskyCV([5, 4, 6], penalty="convex", cv=2),
        BlockCholeskyIC([5, 4, 6], bandwidth=1),
    ],
)
def test_chains_of_copies_in_other_units_and_totals_of_them(X, model, tmp_path):
    X[:, 6] = 32 - 1.8 * X[:, 1]
    X[:, 7] = X[:, 2] + X[:, 5]
    X[:, 8] = X[:, 7] / 3
    X[:, 12] = X[:, 1] + 1
    model.fit(X[:50]).save(tmp_path / "model.npz")
    holed = X[50:].copy()
    holed[:, [6, 7, 8, 12]] = np.nan
    assert_allclose(bcd.load(tmp_path / "model.npz").impute(holed), X[50:], atol=1e-4)
    if not isinstance(model, BlockCholeskyAuto):
        assert_solves(model, X[:50])
    edges = bcd.stability(model, X[:50], n_resamples=2, random_state=0)
    assert edges.query("source == 1 and target == 6")["frequency"].tolist() == [1]


def test_a_total_of_the_group_before_in_a_wide_table(rng):
    X = rng.standard_normal((40, 100))
    X[:, 50] = X[:, 45:50].sum(axis=1)
    model = BlockCholeskyIC([5] * 20).fit(X[:35])
    assert_allclose(model.forecast(X[35:, :50])[:, 0], X[35:, 50], atol=1e-6)


def test_a_total_among_rows_with_holes(summed):
    summed[::7, 0] = summed[::5, 2] = np.nan
    model = BlockCholeskyIC([2, 1], missing="em").fit(summed)
    assert_allclose(model.forecast([[1.0, 2.0]]), 3, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The chosen")
def test_forbidden_pairs_stay_forbidden(summed):
    weights = np.ones((3, 3))
    weights[0, 2] = weights[2, 0] = np.inf
    assert BlockCholeskyIC([2, 1], weights=weights).fit(summed).coef_[2, 0] == 0
    assert BlockCholeskyIC(weights=weights).fit(summed).noise_precision_[2, 0] == 0
    assert BlockCholeskyIC("ordered", bandwidth=1).fit(summed).coef_[2, 0] == 0


def test_counts_that_agree_keep_a_band_for_an_exception(rng):
    X = rng.integers(3, size=(100, 3)).astype(float)
    X[:, 2] = X[:, 0]
    mean, std = BlockCholeskyIC([2, 1]).fit(X).forecast([[2.0, 0.0]], return_std=True)
    assert_allclose([mean.item(), std.item()], [2, 0.1])


def test_repeated_rows_make_no_totals(rng):
    X = np.tile(rng.standard_normal((8, 12)), (5, 1))
    assert "totals" not in BlockCholeskyIC([6, 6]).fit(X).summary()


def test_a_baseline_stays_the_published_method(summed):
    model = bcd.baselines.Glasso().fit(summed)
    assert_allclose(model.precision_, bcd.baselines.Glasso(model.alpha_).fit(summed).precision_)


def test_with_a_bandwidth_each_column_is_tested_against_a_few(rng, monkeypatch):
    totals, widths = redundancy._totals, []
    monkeypatch.setattr(
        redundancy, "_totals", lambda *own: widths.append(len(own[1])) or totals(*own)
    )
    X = rng.standard_normal((700, 600))
    X[:, 480] = X[:, 479] - X[:, 472]
    problem = prepare_table(X, None, BlockCholesky([10] * 60, bandwidth=1).get_params()).problem
    assert np.setdiff1d(np.arange(600), redundancy.informative_columns(problem)) == [480]
    assert max(widths) < 150
    assert sum(widths) < 700
