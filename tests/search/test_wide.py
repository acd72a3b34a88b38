"""Auto on a table so wide that it scores a sample of the groups."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import LedoitWolf

from bcd import BlockCholesky, BlockCholeskyAuto
from bcd._estimators.preparing import prepare_table
from bcd._search import auto, experiment, plan, selection

from search.helpers import solve


def series(n, n_groups, size=16):
    """Each measure follows its last value, and two factors move them all."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, n_groups, size))
    for g in range(1, n_groups):
        X[:, g] += 0.8 * X[:, g - 1]
    X = X.reshape(n, -1)
    return X + rng.standard_normal((n, 2)) @ rng.standard_normal((2, X.shape[1])), [size] * n_groups


@pytest.fixture
def small_samples(monkeypatch):
    monkeypatch.setattr(plan, "_FEWEST_COLUMNS", 128)
    monkeypatch.setattr(plan, "_FEWEST_CELLS", 0)


@pytest.mark.usefixtures("small_samples")
@pytest.mark.parametrize("shared", [False, None])
def test_a_sample_finds_the_factors_and_the_lag_whatever_n_jobs(shared):
    X, groups = series(260, 30)
    model, other = (BlockCholeskyAuto(groups, shared=shared, n_jobs=n).fit(X[:60]) for n in (1, 3))
    assert_allclose(other.search_results_["score"], model.search_results_["score"], rtol=1e-9)
    assert_allclose(other.loadings_, model.loadings_, atol=1e-8)
    assert (model.n_factors_ >= 2, model.converged_) == (True, True)
    assert model.reweighting_ == "pooled" if shared is False else model.shared_
    assert model.sparse_part_.coef_.diagonal(-16).mean() == pytest.approx(0.8, abs=0.15)
    assert model.score(X[60:]) > LedoitWolf().fit(X[:60]).score(X[60:]) + 100
    best = model.search_results_.loc[model.search_results_["score"].idxmin()]
    assert (best["lambda1"], best["lambda2"], best["n_factors"]) == (
        model.lambda1_,
        model.lambda2_,
        model.n_factors_,
    )


@pytest.mark.usefixtures("small_samples")
@pytest.mark.parametrize("n_groups", [20, 80])
def test_the_columns_fitted_for_a_score_do_not_grow_with_the_width(monkeypatch, n_groups):
    fit, sizes = experiment.fit_candidates, []

    def counting(jobs, *arguments):
        scored = [job for job in jobs if job.bandwidth is None]  # the others are for validation_
        sizes.extend(sum(batch.size for batch in job.batches) for job in scored)
        return fit(jobs, *arguments)

    monkeypatch.setattr(experiment, "fit_candidates", counting)
    X, groups = series(30, n_groups)
    assert BlockCholeskyAuto(groups, cv=2).fit(X).converged_
    assert set(sizes) == {128}


def test_a_candidate_past_its_budget_is_marked_and_never_chosen(monkeypatch):
    monkeypatch.setattr(auto, "_SPARE_OPERATIONS", 0)
    monkeypatch.setattr(auto, "_WINNER_FITS", 1.1)
    X, groups = series(40, 6)
    model = BlockCholeskyAuto(groups, shared=False, cv=2).fit(X)
    results = model.search_results_
    slow = results["status"] == "too slow"
    assert slow.any()
    assert results["score"].isna().equals(slow)
    assert results["n_operations"][~slow].max() <= 1.1 * results["n_operations"][0]
    assert model.converged_


def test_pooled_weights_take_memory_linear_in_p_for_uneven_groups(rng):
    X, sizes = rng.standard_normal((20, 4300)), [300] + [1] * 4000
    problem = prepare_table(X, None, BlockCholesky(sizes, bandwidth=1).get_params()).problem
    fit = solve(problem, 0.8, 0.5)
    tracemalloc.start()
    learned = problem.reweighted("pooled", [fit]).learned
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * 4300
    mean_size = np.abs(fit.coef.diagonal(-1)[300:]).sum() / 4000
    assert_allclose(learned.block(slice(400, 401), slice(399, 400)), 1 / (1 + 30 * mean_size), 1e-2)


def test_a_real_wide_table_beats_the_best_peer(real_table):
    table = real_table("stocks").fold(2)
    model = BlockCholeskyAuto(table.groups).fit(table.train)
    assert model.converged_
    assert table.deviance(model) < 0.659
    assert table.step_error(model) < 0.780


def test_a_winner_whose_final_fit_is_too_slow_gives_way_to_a_sparser_one(monkeypatch):
    X = np.random.default_rng(0).standard_normal((40, 30)).cumsum(axis=1).cumsum(axis=1)
    first = BlockCholeskyAuto([15, 15], factors=0, cv=2).fit(X)
    monkeypatch.setattr(selection, "_FINAL_FITS", 0.01)
    monkeypatch.setattr(selection, "_FINAL_SPARE", 0)
    with pytest.warns(UserWarning, match="One with a larger lambda2"):
        second = BlockCholeskyAuto([15, 15], factors=0, cv=2).fit(X)
    assert second.converged_
    assert second.lambda2_ >= 3 * first.lambda2_
    slow = second.search_results_["status"] == "too slow"
    assert slow[second.search_results_["lambda2"] <= first.lambda2_].all()
