"""Common factors in Auto: the trimmed table, the scores, and the choice."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import triu
from scipy.stats import multivariate_normal

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto
from bcd._common.candidate import Blend, Trim
from bcd._estimators.preparing import prepare_table
from bcd._parallel.threads import Team
from bcd._search import auto
from bcd._search.fitting import fit_whole
from bcd._search.folds import make_folds
from bcd._search.loss import Loss
from bcd._search.scoring import FoldFit, score_candidate
from bcd._solver import trimming
from bcd._solver.batch import solve_batch
from bcd._solver.layout import Batch
from bcd._solver.problem import Stopping
from bcd.datasets import make_staged

from oracles.checker import assert_solves
from search.helpers import one_pass

GROUPS = [5, 4, 6]


def with_factors(groups, n, seed=0):
    X, truth = make_staged(groups, n, random_state=seed)
    rng = np.random.default_rng([seed, 1])
    loadings = 0.7 * X.std(axis=0) * rng.standard_normal((3, X.shape[1]))
    return X + rng.standard_normal((n, 3)) @ loadings, truth


def textbook_trim(X, k, rho=0, flatten=False):
    """The trimmed table and the low-rank term, in the data's own units, from the definition."""

    def shrunk(Z):
        U, d, Vt = np.linalg.svd(Z, full_matrices=False)
        rest = d[k : min(len(X) - 1, X.shape[1])]
        kept = np.append(np.full(k, np.sqrt(np.mean(rest**2)) if flatten else d[k]), d[k:])
        return U * kept @ Vt, Vt.T * (d**2 - (1 - rho) * kept**2) @ Vt / len(X)

    s = X.std(axis=0)
    Z = (X - X.mean(axis=0)) / s
    w = np.linalg.norm(shrunk(Z)[0], axis=0)
    trimmed, low_rank = shrunk(Z / w)
    return trimmed * w * s, low_rank * np.outer(w * s, w * s)


def problem_of(X, groups=GROUPS, **settings):
    return prepare_table(X, None, BlockCholesky(groups, **settings).get_params())


@pytest.fixture
def unweighted(monkeypatch):
    """The checker knows no learned weights."""
    monkeypatch.setattr(auto.AutoSearch, "_reweight", lambda _, best: best)


@pytest.mark.usefixtures("unweighted")
@pytest.mark.parametrize("goal", ["predict", "graph"])
@pytest.mark.parametrize("n", [12, 20, 60])
def test_the_model_is_the_certified_fit_to_the_trimmed_table(X, goal, n):
    model = BlockCholeskyAuto(GROUPS, goal=goal, factors=2, cv=2).fit(X[:n])
    best = model.search_results_.loc[model.search_results_["score"].idxmin()]
    trimmed, low_rank = textbook_trim(X[:n], 2, best["rho"], flatten=goal == "graph")
    assert_solves(model.sparse_part_, np.sqrt(best["c"]) * trimmed)
    assert_allclose(model.loadings_ @ model.loadings_.T, low_rank, atol=1e-9)
    assert_allclose(model.location_, X[:n].mean(axis=0))
    assert model.kkt_violation_ == model.sparse_part_.kkt_violation_


def test_weighted_rows_are_trimmed_as_repeated_ones(X, rng):
    counts, params = rng.integers(1, 4, 60), BlockCholesky(GROUPS).get_params()
    problem = prepare_table(X, counts, params).problem
    found = fit_whole(problem, one_pass(0.2, 0.1, n_factors=3), 1).trimmed
    trimmed, low_rank = textbook_trim(np.repeat(X, counts, axis=0), 3, rho=0.3)
    rows, loadings = (
        found.design.scale[:, None] * own for own in (found.design.rows, found.loadings(0.3))
    )
    assert_allclose(rows @ rows.T, np.cov(trimmed.T, bias=True), atol=1e-10)
    assert_allclose(loadings @ loadings.T, low_rank, atol=1e-10)


def test_a_large_rank_is_decomposed_by_sampling_and_loses_nothing(monkeypatch):
    X = with_factors([20] * 4, 100)[0]
    monkeypatch.setattr(trimming, "_LARGEST_EXACT_RANK", 0)
    monkeypatch.setattr(trimming, "MOST_DIRECTIONS", 20)
    design = problem_of(X, [20] * 4).problem.design
    found = trimming.trim_design(design, trimming.decompose(design.rows), Trim(3))
    rows, loadings = (
        found.design.scale[:, None] * own for own in (found.design.rows, found.loadings(0))
    )
    assert_allclose(rows @ rows.T + loadings @ loadings.T, np.cov(X.T, bias=True), atol=1e-2)
    assert_allclose(loadings @ loadings.T, textbook_trim(X, 3)[1], atol=0.05)


def test_held_out_scores_match_the_dense_gaussian(X):
    prepared, loss = problem_of(X, tol=1e-9), Loss(likelihood=1, log_error=0.25)
    (fold,) = make_folds(prepared.problem, prepared.sample, [(np.r_[:40], np.r_[40:60])], 1)
    fits = [FoldFit(fold, fit_whole(fold.problem, one_pass(0.2, 0.1, n_factors=2), 1), 0)]
    blends = replace(loss, cs=(0.5, 2), rhos=(0, 0.3))
    centred, densities = X[40:] - X[:40].mean(axis=0), np.empty((2, 2))
    for i, rho in enumerate(blends.rhos):
        table, low_rank = textbook_trim(X[:40], 2, rho)
        sparse = BlockCholesky(GROUPS, lambda1=0.2, lambda2=0.1, tol=1e-9).fit(table).covariance_
        for j, c in enumerate(blends.cs):
            covariance, log_error = c * sparse + low_rank, 0
            densities[i, j] = multivariate_normal(cov=covariance).logpdf(centred).mean()
            for a, b in ((0, 5), (5, 9), (9, 15)):
                slopes = np.linalg.solve(covariance[:a, :a], covariance[:a, a:b])
                errors = (centred[:, a:b] - centred[:, :a] @ slopes) / X[:40, a:b].std(axis=0)
                log_error += (b - a) * np.log(np.abs(errors).mean())
            (score,), *_ = score_candidate(
                fits, replace(loss, cs=[c], rhos=[rho]), Blend(c, rho), None, 1
            )
            assert_allclose(score, log_error / 4 - densities[i, j], rtol=1e-6)
    _, blend, deviances = score_candidate(fits, blends, Blend(), None, 1)
    assert np.ptp(deviances + 2 * densities) < 1e-6
    assert densities[blends.rhos.index(blend.rho), blends.cs.index(blend.c)] == densities.max()


@pytest.mark.parametrize("penalty", ["scaled", "convex", "two-step"])
def test_a_piece_of_a_group_is_fitted_as_if_the_rest_were_not_there(X, penalty):
    problem = problem_of(X, [5, 10], penalty=penalty).problem
    piece = Batch(0, 10, 15, np.array([0, 5], dtype=np.intc))
    (fit,) = solve_batch(problem, piece, 0.2, [0.1], Stopping(1e-9, 100), None, Team())
    kept = (X / X.std(axis=0))[:, np.r_[:5, 10:15]]
    expected = BlockCholesky([5, 5], lambda1=0.2, lambda2=0.1, penalty=penalty, tol=1e-9).fit(kept)
    found = fit.theta_rows.matrix(15).toarray()[:, 10:]
    assert_allclose(found, expected.noise_precision_.toarray()[5:, 5:], atol=1e-6)


def test_hidden_factors_are_counted_and_leave_the_graph():
    X, truth = with_factors([25] * 5, 300)
    model = BlockCholeskyAuto([25] * 5, goal="graph", factors="auto", cv=3).fit(X)
    real, found = (triu(own != 0, 1) for own in (truth, model.sparse_part_.sparse_precision_))
    assert model.n_factors_ == model.loadings_.shape[1] == 3
    assert 2 * real.multiply(found).nnz / (real.nnz + found.nnz) > 0.8


def test_a_sparse_table_gets_no_factors():
    model = BlockCholeskyAuto([10] * 4, cv=3).fit(make_staged([10] * 4, 300, random_state=0)[0])
    assert (model.n_factors_, model.loadings_.shape) == (0, (40, 0))
    assert model.search_results_["n_factors"].max() > 0
    assert_allclose(model.sparse_part_.precision_, model.precision_)


@pytest.mark.parametrize(
    ("settings", "tried"),
    [
        ({}, True),
        ({"factors": 0}, False),
        ({"goal": "graph"}, False),
        ({"bandwidth": 1}, False),
        ({"weights": np.ones((15, 15))}, False),
        ({"bandwidth": 1, "factors": "auto"}, True),
    ],
)
def test_where_factors_are_tried_by_default(X, settings, tried):
    results = BlockCholeskyAuto(GROUPS, cv=2, **settings).fit(X).search_results_
    assert results["n_factors"].any() == tried


@pytest.mark.parametrize("factors", [-1, 1.5, True, "many", [2], 15])
def test_a_bad_number_of_factors_is_named(X, factors):
    with pytest.raises(ValueError, match="factors"):
        BlockCholeskyAuto(factors=factors).fit(X)


def test_as_many_factors_as_the_table_allows_though_its_folds_do_not(X):
    assert BlockCholeskyAuto(GROUPS, factors=8, cv=2).fit(X[:10]).n_factors_ == 8


def test_stability_trims_each_half():
    X = with_factors([5] * 3, 200)[0]
    model = BlockCholeskyAuto([5] * 3, goal="graph", factors=3, cv=2).fit(X)
    model._fitted = replace(model._model, candidate=one_pass(0.3, 0.2, n_factors=3, flatten=True))
    edges = bcd.stability(model, X, n_resamples=1, random_state=np.random.default_rng(3))
    half = textbook_trim(X[np.random.default_rng(3).permutation(200)[:100]], 3, flatten=True)[0]
    linked = BlockCholesky([5] * 3, lambda1=0.3, lambda2=0.2).fit(half).precision_ != 0
    assert 0 < edges["frequency"].mean() < 1
    assert_allclose(edges["frequency"], linked[edges["source"], edges["target"]])
