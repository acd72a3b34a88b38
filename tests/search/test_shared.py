"""Auto on tables whose times share their dynamics, or only seem to."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bcd
from bcd import BlockCholeskyAuto

from oracles.pooled_ridge import pooled_ridge_accuracy
from oracles.repeated_rows import dynamics, repeated_rows, true_precision

N, TIMES, Q = 40, 12, 6
GROUPS = [Q] * TIMES
pytestmark = pytest.mark.filterwarnings("ignore:Set aside")


@pytest.fixture(scope="module")
def table():
    """Training rows and new rows."""
    return np.split(repeated_rows(N + 400, TIMES, Q), [N])


@pytest.fixture(scope="module")
def model(table):
    return BlockCholeskyAuto(GROUPS).fit(table[0])


def step_errors(model, rows):
    """Return the absolute errors by row, time and measure."""
    centred = (rows - model.location_).T
    return np.abs(centred - model.coef_ @ centred).T[:, -TIMES * Q :].reshape(-1, TIMES, Q)


def block(matrix, time, lag):
    return matrix.toarray()[time * Q : (time + 1) * Q, (time - lag) * Q : (time - lag + 1) * Q]


def test_it_shares_one_model_and_beats_separate_ones(model, table):
    train, new = table
    assert (model.shared_, model.lags_, model.n_factors_, model.converged_) == (True, [1], 0, True)
    scale = train.std(axis=0)
    standardised = model.coef_ * scale / scale[:, None]
    for time in range(2, TIMES):
        assert_allclose(block(standardised, time, 1), block(standardised, 1, 1), atol=1e-12)
    mean_block = np.mean([block(model.coef_, time, 1) for time in range(1, TIMES)], axis=0)
    assert_allclose(mean_block, dynamics(Q)[0], atol=0.12)

    separate = BlockCholeskyAuto(GROUPS, shared=False).fit(train)
    assert (separate.shared_, separate.lags_) == (False, None)
    assert separate.search_results_["n_lags"].isna().all()
    assert model.score(new) > separate.score(new) + 1
    assert step_errors(model, new).mean() < step_errors(separate, new).mean()


def test_it_is_an_ordinary_model(model, table, tmp_path):
    new, whitener = table[1], np.eye(TIMES * Q) - model.coef_.toarray()
    assert_allclose(model.precision_, whitener.T @ model.noise_precision_ @ whitener, atol=1e-10)
    mean, std = model.forecast(new[:, :-Q], return_std=True)
    assert np.mean(np.abs(new[:, -Q:] - mean) < 1.96 * std) == pytest.approx(0.95, abs=0.025)
    assert np.mean(model.outliers(new)["p_value"] < 0.01) <= 0.03
    model.save(tmp_path / "model.npz")
    again = bcd.load(tmp_path / "model.npz")
    assert (again.lags_, again.summary()) == (model.lags_, model.summary())
    assert_array_equal(again.score_samples(new), model.score_samples(new))


def test_units_and_threads_do_not_change_it(model, table, rng):
    units = 10 ** rng.uniform(-3, 3, TIMES * Q)
    other = BlockCholeskyAuto(GROUPS, n_jobs=2).fit(table[0] * units + units)
    assert_allclose(other.precision_ * np.outer(units, units), model.precision_, atol=1e-3)


@pytest.mark.parametrize(("n", "n_times", "q"), [(100, 8, 5), (30, 30, 10), (60, 40, 30)])
def test_it_keeps_separate_groups_where_the_dynamics_change_sign(n, n_times, q):
    X = repeated_rows(n, n_times, q, signs=np.where(np.arange(n_times) < n_times / 2, 1, -1))
    assert not BlockCholeskyAuto([q] * n_times).fit(X).shared_


def test_it_finds_a_later_lag_unless_the_bandwidth_forbids_it():
    X = repeated_rows(N, TIMES, Q, lag=2)
    assert BlockCholeskyAuto(GROUPS).fit(X).lags_ == [1, 2]
    for bandwidth, lags in ((1, [1]), (0, [])):
        banded = BlockCholeskyAuto(GROUPS, shared=True, bandwidth=bandwidth).fit(X)
        targets, sources = banded.coef_.nonzero()
        assert (banded.lags_, bool(np.all(targets // Q - sources // Q <= bandwidth))) == (
            lags,
            True,
        )


def test_a_wide_table_is_sampled_in_pieces():
    train, new = np.split(repeated_rows(140, 4, 300), [40])
    model = BlockCholeskyAuto([300] * 4).fit(train)
    assert (model.lags_, model.converged_) == ([1], True)
    errors = new[:, -300:] - model.forecast(new[:, :-300])
    assert errors.std() < 1.12 * np.sqrt(np.linalg.inv(dynamics(300)[1]).diagonal().mean())


def test_every_time_may_depend_on_the_covariates(table, rng):
    covariates = rng.standard_normal((N, 2))
    X = np.hstack([covariates, table[0] + 3 * covariates[:, :1]])
    model = BlockCholeskyAuto([2, *GROUPS], shared=True, bandwidth=1).fit(X)
    assert (model.coef_.toarray()[2:, 0] > 0).all()
    assert "with 1 lag, and the first group as covariates" in model.summary()
    # Unless sharing is asked for, a bandwidth keeps them from the later times.
    assert not BlockCholeskyAuto([2, *GROUPS], bandwidth=1).fit(X).coef_[2 + Q :, :2].nnz


def test_it_finds_common_factors(table, rng):
    loadings = rng.standard_normal((2, TIMES * Q))
    train, new = (rows + 2 * rng.standard_normal((len(rows), 2)) @ loadings for rows in table)
    model = BlockCholeskyAuto(GROUPS).fit(train)
    assert (model.shared_, model.n_factors_ >= 2) == (True, True)
    assert model.score(new) > BlockCholeskyAuto(GROUPS, shared=False).fit(train).score(new)


def test_it_imputes_better_than_separate_groups(table, rng):
    holes = rng.random(table[0].shape) < 0.15
    holed = np.where(holes, np.nan, table[0])
    models = [BlockCholeskyAuto(GROUPS, shared=shared).fit(holed) for shared in (None, False)]
    errors = [np.abs(model.impute(holed) - table[0])[holes].mean() for model in models]
    assert (models[0].shared_, errors[0] < errors[1]) == (True, True)


def test_other_times_speak_for_a_pair_that_is_never_seen_together(table):
    X = table[0].copy()
    X[::2, 5 * Q] = X[1::2, 6 * Q] = np.nan
    assert BlockCholeskyAuto(GROUPS, shared=True, factors=0).fit(X).coef_[6 * Q, 5 * Q] > 0.2


def test_rows_without_weight_do_not_count(model, table):
    X = np.vstack([table[0], repeated_rows(N, TIMES, Q, signs=-np.ones(TIMES))])
    weighted = BlockCholeskyAuto(GROUPS).fit(X, sample_weight=np.repeat([3, 0], N))
    assert_allclose(weighted.precision_, model.precision_, atol=1e-3)


def spoil(rows, case):
    rows = rows.reshape(-1, TIMES, Q).copy()
    target, source = {
        "constant once": (np.s_[:, 5, 0], None),
        "constant always": (np.s_[:, :, 0], None),
        "constant first time": (np.s_[:, 0], None),
        "copy once": (np.s_[:, 5, 0], np.s_[:, 5, 1]),
        "copy always": (np.s_[:, :, 0], np.s_[:, :, 1]),
        "never changes": (np.s_[:, 1:, 0], np.s_[:, :1, 0]),
        "carried forward": (np.s_[:, 1::2, 0], np.s_[:, ::2, 0]),
    }[case]
    rows[target] = 7 if source is None else rows[source]
    return rows.reshape(len(rows), -1)


@pytest.mark.parametrize(
    "case",
    [
        *("constant once", "constant always", "constant first time"),
        *("copy once", "copy always", "never changes", "carried forward"),
    ],
)
def test_copies_and_constants_stay_exact_and_spare_the_other_measures(model, table, case):
    train, new = (spoil(rows, case) for rows in table)
    spoilt = BlockCholeskyAuto(GROUPS, shared=True, factors=0).fit(train)
    assert spoilt.converged_
    is_exact = (train != table[0]).any(axis=0)
    assert_allclose(spoilt.impute(np.where(is_exact, np.nan, new[:5])), new[:5], atol=1e-3)
    # These measures do not follow the first.
    errors = step_errors(spoilt, new), step_errors(model, table[1])
    assert errors[0][:, 2:, [2, 3, 5]].mean() < 1.03 * errors[1][:, 2:, [2, 3, 5]].mean()
    assert np.mean(spoilt.outliers(new)["p_value"] < 0.01) <= 0.05


@pytest.mark.parametrize("lag", [1, 2])
def test_a_graph_and_its_tests_pool_the_times(lag):
    X, is_real = repeated_rows(N, 20, Q, lag), np.abs(true_precision(20, Q, lag)) > 1e-9
    found = {}
    for shared in (True, None):
        graph = BlockCholeskyAuto([Q] * 20, goal="graph", shared=shared).fit(X)
        edges = bcd.significance(graph, X).query("q_value <= 0.05")
        found[graph.shared_] = is_real[edges["source"], edges["target"]], edges
    real, edges = found[True]
    assert real.mean() >= 0.95
    assert real.sum() > max(10 * found[False][0].sum(), 20 * Q)
    for time in (0, 10, 19):  # the first and the last are tested apart from the others
        assert (edges[["source_group", "target_group"]] == time).all(axis=1).sum() >= Q - 2


@pytest.mark.parametrize("n_times", [10, 100])
def test_a_shared_graph_of_noise_is_empty(rng, n_times):
    X = rng.standard_normal((30, 10 * n_times))
    assert BlockCholeskyAuto([10] * n_times, goal="graph", shared=True).fit(X).edges().empty


def test_a_covariates_edges_are_pooled_too(rng):
    covariates, effects = rng.standard_normal((400, 2)), np.zeros((TIMES, Q))
    for time in range(TIMES):  # the first covariate adds 0.5 to the first measure at each time
        effects[time] = dynamics(Q)[0] @ effects[time - 1] + 0.5 * np.eye(Q)[0]
    X = np.hstack([covariates, repeated_rows(400, TIMES, Q) + covariates[:, :1] * effects.ravel()])
    graph = BlockCholeskyAuto([2, *GROUPS], goal="graph", shared=True).fit(X)
    edges = bcd.significance(graph, X).query("q_value <= 0.05")
    assert set(range(2, 2 + TIMES * Q, Q)) <= set(edges["target"][edges["source"] == 0])
    assert not (edges["source"] == 1).any()


def test_the_pooled_z_of_a_false_edge_is_standard_normal():
    z = []
    for seed in range(4):
        X, is_real = repeated_rows(20, 30, 12, seed=seed), np.abs(true_precision(30, 12)) > 1e-9
        model = BlockCholeskyAuto([12] * 30, shared=True, factors=0, bandwidth=2).fit(X)
        edges = bcd.significance(model, X)
        z += edges["z"][~is_real[edges["source"], edges["target"]]].tolist()
    assert np.sqrt(np.mean(np.square(z))) == pytest.approx(1, abs=0.25)


def test_stability_pools_the_times(model, table):
    edges = bcd.stability(model, table[0], n_resamples=10, random_state=0)
    assert (edges["frequency"][edges["target"] - edges["source"] == Q] == 1).sum() == (
        TIMES - 1
    ) * Q


def test_the_summary_tells_of_sharing_and_of_the_skill_over_the_last_value(model, table):
    assert "shared: the 12 times share one model, with 1 lag\n" in model.summary()
    new = table[1]
    last = np.abs(np.diff(new.reshape(-1, TIMES, Q), axis=1)).mean()
    for fitted in (model, BlockCholeskyAuto(GROUPS, shared=False).fit(table[0])):
        line = fitted.summary().split("over the last value: the mean absolute error is ")[1]
        assert line.split()[1] == "smaller"
        gain = 1 - step_errors(fitted, new)[:, 1:].mean() / last
        assert float(line.split("%")[0]) / 100 == pytest.approx(gain, abs=0.04)


@pytest.mark.parametrize("groups", [[30] * 3, [5, 6, 7]])
def test_the_summary_has_no_last_value_for_unlike_groups(groups):
    stages, _ = bcd.datasets.make_staged(groups, 300, random_state=0)
    summary = BlockCholeskyAuto(groups, shared=False).fit(stages).summary()
    assert ("last value" in summary, "shared" in summary) == (False, False)


@pytest.mark.parametrize(
    ("groups", "settings", "is_tried"),
    [
        ([4] * 3, {}, True),
        ([3, 3, 3, 3], {"goal": "graph"}, False),
        ([4] * 3, {"goal": "graph", "shared": "auto"}, True),
        ([6, 2, 2, 2], {}, True),
        ([6] * 2, {}, False),
        ([6] * 2, {"shared": "auto"}, True),
        ([3, 4, 5], {"shared": "auto"}, False),
        ([4] * 3, {"weights": np.ones((12, 12))}, False),
    ],
)
def test_when_sharing_is_tried(table, groups, settings, is_tried):
    model = BlockCholeskyAuto(groups, cv=2, **settings).fit(table[0][:, :12])
    assert model.search_results_["n_lags"].notna().any() == is_tried


@pytest.mark.parametrize(
    ("groups", "settings", "cause"),
    [
        ([3, 4, 5], {}, "groups of equal size.*sizes 3, 4, 5"),
        ([5, 7], {}, "two or more groups of equal size"),
        (None, {}, "two or more groups of equal size"),
        ([4] * 3, {"weights": np.ones((12, 12))}, "cannot take weights"),
        ([4] * 3, {"shared": "yes"}, "shared must be one of"),
    ],
)
def test_what_cannot_be_shared_is_refused(table, groups, settings, cause):
    with pytest.raises(ValueError, match=cause):
        BlockCholeskyAuto(groups, **{"shared": True} | settings).fit(table[0][:, :12])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["covid", "tcell", "weather"])
def test_it_matches_a_pooled_ridge_regression_on_real_tables(real_table, name):
    table = real_table(name).fold(2)
    model = BlockCholeskyAuto(table.groups).fit(table.train)
    deviance, step_error = pooled_ridge_accuracy(table)
    assert model.shared_
    assert table.deviance(model) < deviance
    assert table.step_error(model) < 1.02 * step_error
