"""The test of each edge, against the dense formulas and against known graphs."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bcd import BlockCholesky, BlockCholeskyAuto, significance
from bcd.datasets import make_staged

from oracles.gaussian_rows import even_groups, gaussian_rows, has_effect
from oracles.spoilt import add_factors


def by_pair(edges):
    return edges.set_index(["source", "target"]).sort_index()


def count_kept(model, X, truth):
    """The real ones and the false ones."""
    kept = significance(model, X).query("q_value <= 0.05")
    is_real = truth[kept["source"], kept["target"]] != 0
    return np.array([is_real.sum(), np.sum(~is_real)])


@pytest.mark.parametrize("penalty", ["scaled", "convex"])
def test_z_is_that_of_liu_and_q_that_of_benjamini_and_hochberg(penalty, rng):
    order, n = rng.permutation(15), 300
    X = (make_staged([5] * 3, n, random_state=0)[0] * np.geomspace(0.01, 100, 15) + 7)[:, order]
    model = BlockCholesky({g: np.flatnonzero(order // 5 == g) for g in range(3)}, penalty=penalty)
    found, omega = significance(model.fit(X), X), model.precision_
    residuals = (X - X.mean(axis=0)) @ omega / omega.diagonal()
    r, b = residuals.T @ residuals / n, -omega / omega.diagonal()[:, None]
    own = r.diagonal()
    z = (r + own[:, None] * b.T + own * b) * np.sqrt(n / np.outer(own, own))
    assert_allclose(found["z"], z[found["source"], found["target"]])
    p_values = np.append(2 * stats.norm.sf(found["z"].abs()), np.ones(105 - len(found)))
    assert_allclose(found["q_value"], stats.false_discovery_control(p_values)[: len(found)])
    assert found["q_value"].is_monotonic_increasing
    pd.testing.assert_frame_equal(by_pair(found).iloc[:, :-2], by_pair(model.edges()))


def test_a_chain_is_found_whole_and_little_else():
    counts = []
    for seed in range(6):
        X, truth = gaussian_rows("chain", 10_000, 15, seed)
        counts.append(count_kept(BlockCholeskyAuto([5] * 3, goal="graph").fit(X), X, truth))
    real, false = np.transpose(counts)
    assert (real == 14).all()
    assert np.mean(false / (real + false)) < 0.07


def test_the_edges_of_chance_are_not_kept():
    n_with_any = 0
    for seed in range(60):
        X, truth = gaussian_rows("noise", 100, 30, seed)
        model = BlockCholesky([10] * 3, lambda1=0.35, lambda2=0.15).fit(X)
        assert len(model.edges()) > 20
        n_with_any += count_kept(model, X, truth).any()
    assert n_with_any <= 6


def test_a_dense_graph_with_few_rows_keeps_its_rate():
    counts = np.zeros(2)
    for seed in range(3):
        X, truth = gaussian_rows("scenario 7", 100, 200, seed)
        counts += count_kept(BlockCholeskyAuto(even_groups(200), goal="graph").fit(X), X, truth)
    assert counts[1] <= 1 + 0.07 * counts.sum()


@pytest.mark.parametrize("hardship", ["factors", "holes"])
def test_the_rate_holds_with(hardship, rng):
    X, truth = gaussian_rows("chain", 400, 100, 0)
    if hardship == "factors":
        X += rng.standard_normal((400, 2)) @ rng.standard_normal((2, 100))
        model = BlockCholeskyAuto(even_groups(100), goal="graph", factors=2, cv=2).fit(X)
    else:
        X[rng.random(X.shape) < 0.2] = np.nan
        model = BlockCholesky(even_groups(100), lambda1=0.2, lambda2=0.1, missing="em").fit(X)
    real, false = count_kept(model, X, truth)
    assert real >= 95
    assert false <= 7


def count_with_factors(family, n, p, seed):
    X, truth = gaussian_rows(family, n, p, seed)
    X = add_factors(X, 3, np.random.default_rng([seed, 1]))
    return count_kept(BlockCholeskyAuto(even_groups(p), goal="graph", factors=3).fit(X), X, truth)


def test_what_trimming_leaves_of_the_factors_is_not_significant_in_a_tall_table():
    real, false = count_with_factors("chain", 2000, 50, 0)
    assert real == 49
    assert false <= 4


@pytest.mark.slow
@pytest.mark.parametrize("family", ["chain", "staged"])
@pytest.mark.parametrize("n", [200, 2000])
@pytest.mark.parametrize("p", [50, 200])
def test_the_rate_holds_beyond_three_factors(family, n, p):
    real, false = sum(count_with_factors(family, n, p, seed) for seed in range(3))
    assert real > p
    assert false <= 0.15 * (real + false)


def test_few_effects_beyond_the_factors_of_a_tall_table_are_false():
    is_real = []
    for seed in range(3):
        X, truth = gaussian_rows("staged", 2000, 50, seed)
        X = add_factors(X, 3, np.random.default_rng([seed, 1]))
        model = BlockCholeskyAuto([10] * 5, goal="graph", factors=3).fit(X)
        kept = significance(model, X, of="effects").query("q_value <= 0.05")
        is_real.extend(has_effect(truth, [10] * 5)[kept["target"], kept["source"]])
    assert np.sum(is_real) >= 0.95 * 3 * 120
    assert np.mean(is_real) >= 0.85


def test_a_model_whose_factors_were_fitted_to_predict_warns(X):
    with pytest.warns(UserWarning, match=r"fitted to predict.*goal='graph'"):
        significance(BlockCholeskyAuto([5, 4, 6], factors=1, cv=2).fit(X), X)


def test_changes_from_a_baseline_do_not_hide_the_links_of_their_parts():
    X, _ = gaussian_rows("chain", 1000, 3, 0)
    table = np.column_stack([X, X[:, 1:] - X[:, :1]])
    model = BlockCholeskyAuto([1, 2, 2], goal="graph").fit(table)
    found = by_pair(significance(model, table)).loc[[(0, 1), (1, 2)]]
    assert_allclose(found["partial_correlation"], 0.4, atol=0.08)
    assert (found["z"] > 8).all()
    assert "hide their parts' links" in model.summary()


def test_a_copy_is_certain_and_leaves_its_original_its_edges():
    X, _ = gaussian_rows("chain", 500, 9, 0)
    table = np.column_stack([X, -2 * X[:, 4], X[:, 0] + X[:, 8], np.ones(500)])
    with pytest.warns(UserWarning, match="Set aside"):
        model = BlockCholeskyAuto([3, 3, 6], goal="graph").fit(table)
    z = by_pair(significance(model, table))["z"]
    assert [z[4, 9], z[0, 10], z[8, 10]] == [-np.inf, np.inf, np.inf]
    assert min(z[3, 4], z[4, 5]) > 6
    assert abs(z[0, 8]) < 3


def test_weights_count_as_in_a_fit(X):
    weights = 1.0 * (np.arange(60) < 40)
    model = BlockCholesky([5, 4, 6]).fit(X, sample_weight=weights)
    alone = significance(BlockCholesky([5, 4, 6]).fit(X[:40]), X[:40])
    found = significance(model, X, sample_weight=5 * weights)
    assert_allclose(by_pair(found)["z"], by_pair(alone)["z"], atol=0.01)
    with pytest.warns(UserWarning, match="fitted with sample_weight"):
        significance(model, X)


def test_an_empty_graph_and_bad_arguments(X, frame, scattered):
    empty = significance(BlockCholesky(lambda2=9).fit(X), X)
    assert (len(empty), list(empty)[-2:]) == (0, ["z", "q_value"])
    assert significance(scattered, frame.assign(a=1)).query("source == 'a'")["z"].eq(0).all()
    with pytest.raises(ValueError, match="estimators of bcd"):
        significance(X, X)
    with pytest.raises(ValueError, match="at least 4 rows"):
        significance(scattered, frame[:3])
    with pytest.raises(ValueError, match="lacks column 'o'"):
        significance(scattered, frame.iloc[:, :14])


def test_no_square_array_is_formed():
    X = make_staged([50] * 100, 60, random_state=0)[0]
    model = BlockCholesky([50] * 100, bandwidth=1).fit(X)
    tracemalloc.start()
    found = significance(model, X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) > 1000
    assert peak < 5000**2
