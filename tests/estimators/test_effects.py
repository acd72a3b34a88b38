"""The table of effects and its test, on every estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyVAR, significance

from oracles.series import simulate_panel, simulate_series
from released.saved_models import FOLDER


def least_squares_t(predictors, target):
    design = np.column_stack([predictors, np.ones(len(target))])
    coef, (squares,) = np.linalg.lstsq(design, target, rcond=None)[:2]
    variances = np.diag(np.linalg.inv(design.T @ design)) * squares / (len(target) - len(coef))
    return (coef / np.sqrt(variances))[:-1]


def test_the_effects_are_the_entries_of_coef(scattered, frame):
    effects = scattered.effects()
    assert list(effects) == [
        *("source", "target", "coefficient", "standardized", "source_group", "target_group")
    ]
    source, target = (frame.columns.get_indexer(effects[end]) for end in ("source", "target"))
    assert len(effects) == scattered.coef_.nnz
    assert_array_equal(effects["coefficient"], scattered.coef_.toarray()[target, source])
    scale = frame.std().to_numpy()
    assert_allclose(effects["standardized"], effects["coefficient"] * scale[source] / scale[target])
    assert effects["standardized"].abs().is_monotonic_decreasing
    assert set(effects.query("target == 'a'")["source_group"]) == {"early"}


def test_the_effects_of_a_series_are_the_entries_of_coef():
    X = simulate_series(5, 400, 0)[0] * [1, 10, 100, 0.1, 1]
    model = BlockCholeskyVAR([1, 3]).fit(X)
    effects, coef = model.effects(), np.array([part.toarray() for part in model.coef_])
    assert list(effects) == ["source", "target", "coefficient", "standardized", "lag"]
    source, target, scale = effects["source"], effects["target"], X.std(axis=0)
    assert len(effects) == np.count_nonzero(coef)
    assert_array_equal(effects["coefficient"], coef[effects["lag"] - 1, target, source])
    assert_allclose(effects["standardized"], effects["coefficient"] * scale[source] / scale[target])


def test_a_model_that_was_saved_without_its_deviations_uses_its_own():
    model = bcd.load(FOLDER / "v1" / "mapping_frame.npz")
    effects = model.effects()
    scale = pd.Series(np.sqrt(np.diag(model.covariance_)), model.feature_names_in_)
    ratios = scale[effects["source"]].to_numpy() / scale[effects["target"]].to_numpy()
    assert_allclose(effects["standardized"], effects["coefficient"] * ratios)


def test_with_factors_the_test_is_of_the_sparse_part(X):
    model = BlockCholeskyAuto([5, 4, 6], factors=1).fit(X)
    assert len(model.effects()) == model.coef_.nnz
    with pytest.warns(UserWarning, match=r"fitted to predict.*goal='graph'"):
        assert len(significance(model, X, of="effects")) == model.sparse_part_.coef_.nnz


def test_correlated_noise_makes_an_edge_across_the_times_but_no_effect(rng):
    noise = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (2, 2000))
    X = np.hstack([noise[0], 0.6 * noise[0] + noise[1]])
    model = BlockCholeskyAuto([2, 2], goal="graph").fit(X)
    assert significance(model, X).query("source == 0 and target == 3")["z"].item() < -10
    assert sorted(model.effects()[["source", "target"]].to_numpy().tolist()) == [[0, 2], [1, 3]]


def test_with_many_rows_z_is_that_of_least_squares():
    X, groups = bcd.datasets.make_staged([4] * 3, 3000, random_state=0)[0], [4] * 3
    tested = significance(
        BlockCholesky(groups, lambda1=0.01, lambda2=0.001).fit(X), X, of="effects"
    )
    expected = [
        least_squares_t(X[:, : target // 4 * 4], X[:, target])[source]
        for source, target in zip(tested["source"], tested["target"], strict=True)
    ]
    assert_allclose(tested["z"], expected, rtol=0.03, atol=0.15)

    X = simulate_series(4, 1000, 0)[0]
    tested = significance(BlockCholeskyVAR([1, 3]).fit(X), X, of="effects")
    t = np.array([least_squares_t(np.hstack([X[2:-1], X[:-3]]), y) for y in X[3:].T])
    expected = t[tested["target"], tested["source"] + 4 * (tested["lag"] == 3)]
    assert_allclose(tested["z"], expected, rtol=0.03, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "n_times", "n_units"), [(10, 200, 1), (100, 200, 1), (10, 12, 150)])
def test_few_significant_links_of_a_series_are_false(q, n_times, n_units):
    real = {"effects": [], "edges": []}
    for seed in range(200 // q):
        X, coef, theta = simulate_panel(q, n_times, n_units, seed)
        model = BlockCholeskyVAR(1, goal="graph", unit="unit").fit(X)
        for of, truth in (("effects", coef), ("edges", theta)):
            kept = significance(model, X, of=of).query("q_value <= 0.05")
            real[of] += list(truth[kept["target"].astype(int), kept["source"].astype(int)] != 0)
    assert np.sum(real["effects"]) > 200
    assert np.sum(real["edges"]) > 150
    assert min(np.mean(real["effects"]), np.mean(real["edges"])) >= 0.93


@pytest.mark.parametrize("shared", [False, True])
def test_few_significant_effects_between_times_are_false(shared):
    values, coef, _ = simulate_series(20, 6, 0, n_units=40 if shared else 200)
    X = values.reshape(len(values), -1)
    model = BlockCholeskyAuto([20] * 6, goal="graph", shared=shared).fit(X)
    kept = significance(model, X, of="effects").query("q_value <= 0.05")
    real = np.kron(np.eye(6, k=-1), coef)[kept["target"], kept["source"]] != 0
    assert real.sum() > 150  # of 300, though one time's 40 rows alone would show few
    assert real.mean() >= 0.93


def test_a_copy_stands_for_its_original(rng):
    X = rng.standard_normal((300, 2)) @ [[1, 0.5], [0, 1]]
    X = X[:, [0, 0, 1, 0]] * [1, -2, 1, 3]
    tested = significance(BlockCholeskyAuto([2, 1, 1], goal="graph").fit(X), X, of="effects")
    assert tested.query("target == 3")["z"].tolist() == [np.inf]
    z = tested.query("target == 2")["z"].abs()
    assert_allclose(z, least_squares_t(X[:, 0], X[:, 2])[0], rtol=0.15)


def test_no_effects_and_bad_arguments(X):
    assert list(significance(BlockCholesky().fit(X), X, of="effects"))[-2:] == ["z", "q_value"]
    with pytest.raises(ValueError, match="of must be one of 'edges', 'effects'"):
        significance(BlockCholesky().fit(X), X, of="lags")
    model = BlockCholeskyVAR(goal="graph").fit(X)
    assert len(significance(model, X, of="effects")) == 0
    with pytest.raises(ValueError, match="without sample_weight"):
        significance(model, X, sample_weight=np.ones(60))
