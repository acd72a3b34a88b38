import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import triu
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto
from bcd._estimators.preparing import prepare_table
from bcd.datasets import make_scenario, make_staged

from oracles.checker import certify
from search.helpers import solve

GROUPS = [5, 4, 6]


def textbook_weights(model, X, kind):
    """1 / (1 + 30 z), densely and from the definition."""
    A, theta, s = model.coef_.toarray(), model.noise_precision_.toarray(), X.std(axis=0)
    links = theta @ A / np.diag(theta)[:, None] if model.penalty == "convex" else A
    z = np.abs(links) * s / s[:, None]
    z += z.T + np.abs(theta) / np.sqrt(np.outer(np.diag(theta), np.diag(theta)))
    if kind == "pooled":
        group = np.repeat(np.arange(len(model.groups)), model.groups)
        place = np.concatenate([np.arange(size) for size in model.groups])
        keys = [np.subtract.outer(own, own).ravel() for own in (group, place)]
        z = pd.Series(z.ravel()).groupby(keys).transform("mean").to_numpy().reshape(z.shape)
    return 1 / (1 + 30 * z)


@pytest.mark.parametrize("kind", ["entry", "pooled"])
@pytest.mark.parametrize("penalty", ["scaled", "convex"])
def test_learned_weights_match_their_definition(X, kind, penalty):
    first = BlockCholesky(GROUPS, lambda1=0.2, lambda2=0.1, penalty=penalty, tol=1e-9).fit(X)
    problem = prepare_table(X, None, first.get_params()).problem
    second = solve(problem.reweighted(kind, [solve(problem, 0.2, 0.1, penalty)]), 0.5, 0.3, penalty)
    weights = textbook_weights(first, X, kind)
    expected = first.set_params(lambda1=0.5, lambda2=0.3, weights=weights).fit(X)
    assert certify(expected, X)[1] < 1e-8
    assert_allclose(
        second.dense_precision(), expected.precision_ * np.outer(*[X.std(axis=0)] * 2), atol=1e-6
    )


def test_the_chosen_row_has_the_lowest_score_and_survives_saving(tmp_path):
    X = make_scenario(2, [20] * 3, random_state=0)[0]
    BlockCholeskyAuto([20] * 3).fit(X).save(tmp_path / "model.npz")
    model = bcd.load(tmp_path / "model.npz")
    best = model.search_results_.nsmallest(1, "score", keep="all")
    chosen = [model.penalty_, model.reweighting_, model.lambda1_, model.lambda2_]
    assert chosen in best[["penalty", "reweighting", "lambda1", "lambda2"]].to_numpy().tolist()
    assert (model.reweighting_, model.converged_) == ("pooled", True)
    assert set(model.search_results_["reweighting"]) == {None, "entry", "pooled"}


def test_the_graph_is_found_and_noise_has_none(rng):
    X, truth = make_staged([30] * 5, 300, random_state=0)
    real, found = (
        triu(own != 0, 1)
        for own in (truth, BlockCholeskyAuto([30] * 5, goal="graph").fit(X).sparse_precision_)
    )
    assert 2 * real.multiply(found).nnz / (real.nnz + found.nnz) > 0.9
    assert (
        len(BlockCholeskyAuto([20] * 5, goal="graph").fit(rng.standard_normal((100, 100))).edges())
        <= 5
    )


@pytest.mark.parametrize(
    ("name", "deviance", "error"), [("bank", -0.153, 0.519), ("sonar", 0.203, 0.6843)]
)
def test_one_fit_beats_the_best_peers_as_density_and_forecast(real_table, name, deviance, error):
    tables = [real_table(name).fold(remainder) for remainder in range(3)]
    models = [BlockCholeskyAuto(table.groups).fit(table.train) for table in tables]
    assert (
        np.mean([table.deviance(own) for table, own in zip(tables, models, strict=True)]) < deviance
    )
    assert (
        np.mean([table.step_error(own) for table, own in zip(tables, models, strict=True)]) < error
    )


@pytest.mark.filterwarnings("ignore:X has a gross cell")
def test_one_gross_error_does_not_choose_the_penalties():
    X = make_staged([10] * 3, 400, random_state=0)[0]
    train, test = X[:150].copy(), X[150:]
    clean = BlockCholeskyAuto([10] * 3).fit(train).score(test)
    train[7, 12] = 300
    assert BlockCholeskyAuto([10] * 3).fit(train).score(test) > clean - 6


def test_constant_and_empty_columns_are_set_aside(frame, tmp_path):
    padded = frame.copy()
    padded.insert(2, "dead", np.nan)
    padded.insert(16, "stuck", 0.1)
    padded.insert(7, "alone", 4.0)
    with pytest.warns(UserWarning, match="'dead', 'alone', 'stuck'") as caught:
        BlockCholeskyAuto([6, 1, 1, 3, 7]).fit(padded).save(tmp_path / "model.npz")
    model, aside, kept = (
        bcd.load(tmp_path / "model.npz"),
        [2, 7, 17],
        np.flatnonzero(padded.columns.isin(frame.columns)),
    )
    assert len(caught) == 1
    assert_array_equal(model.constant_columns_, aside)
    for matrix in (model.precision_, model.covariance_, model.partial_correlation().toarray()):
        assert not matrix[aside].any()
        assert not matrix[:, aside].any()
    assert not {"dead", "alone", "stuck"} & {*model.edges()["source"], *model.edges()["target"]}
    density = multivariate_normal(model.location_[kept], model.covariance_[np.ix_(kept, kept)])
    assert_allclose(model.score_samples(padded.assign(stuck=9.0)), density.logpdf(frame))
    mean, std = model.forecast(frame[["a", "b"]], return_std=True)
    assert (mean["stuck"] == 0.1).all()
    assert (std["alone"] == 0).all()
    assert mean.columns[mean.isna().any()].tolist() == ["dead"]
    assert model.sample(3).drop(columns="dead").notna().all(axis=None)


@pytest.mark.filterwarnings("ignore:Set aside")
def test_discriminant_analysis_of_the_digits():
    X, y = load_digits(n_class=3, return_X_y=True)
    classifier = LinearDiscriminantAnalysis("lsqr", covariance_estimator=BlockCholeskyAuto())
    assert classifier.fit(X[::2], y[::2]).score(X[1::2], y[1::2]) > 0.97


def test_stability_counts_the_edges_of_refits_to_halves(frame, scattered):
    edges = bcd.stability(
        scattered, frame[frame.columns[::-1]], n_resamples=6, random_state=np.random.default_rng(3)
    )
    rng, counts = np.random.default_rng(3), 0
    for _ in range(6):
        half = frame.iloc[rng.permutation(60)[:30]]
        counts += pd.DataFrame(
            clone(scattered).fit(half).precision_ != 0, frame.columns, frame.columns
        )
    expected = [counts.loc[a, b] / 6 for a, b in zip(edges["source"], edges["target"], strict=True)]
    assert_allclose(edges["frequency"], expected)
    assert edges["frequency"].is_monotonic_decreasing
    assert len(edges) == len(scattered.edges())


def test_stable_edges_are_real_though_weights_are_learned():
    X, truth = make_staged([10] * 4, 300, random_state=0)
    model = BlockCholeskyAuto([10] * 4, goal="graph").fit(X)
    assert model.reweighting_ == "entry"
    stable = bcd.stability(model, X, n_resamples=20, random_state=0).query("frequency >= 0.9")
    assert len(stable) > 100
    assert np.mean(truth[stable["source"].to_numpy(), stable["target"].to_numpy()] != 0) > 0.95
