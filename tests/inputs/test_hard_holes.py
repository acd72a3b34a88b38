"""Hard patterns of missing cells, and hard weights."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC
from bcd._search import scoring
from bcd.datasets import make_staged

SEARCHES = [BlockCholeskyAuto, BlockCholeskyIC, BlockCholeskyCV]
every_search = pytest.mark.parametrize("kind", SEARCHES)
every_estimator = pytest.mark.parametrize("kind", [BlockCholesky, *SEARCHES])


def make(kind, groups=None, **settings):
    quick = {"cv": 2} if kind in (BlockCholeskyAuto, BlockCholeskyCV) else {}
    return kind(groups, **{"missing": "em"} | quick | settings)


def chain(n, p, rng):
    truth = 0.6 ** np.abs(np.subtract.outer(range(p), range(p)))
    return rng.multivariate_normal(np.zeros(p), truth, n, method="cholesky")


@every_search
@pytest.mark.parametrize("same_holes", [False, True])
def test_a_copy_in_another_unit_is_found_on_the_rows_shared(kind, same_holes, rng):
    X = make_staged([6] * 3, 150, random_state=0)[0]
    X[:, 14], missing = 32 - 1.8 * X[:, 3], rng.random(X.shape) < 0.1
    missing[:, 14] = missing[:, 3 if same_holes else 14]
    holed = np.where(missing, np.nan, X)
    model = make(kind, [6] * 3).fit(holed)
    assert model.converged_
    assert_array_equal(np.isnan(holed), missing)
    assert model.noise_scale_[14] == 0
    filled, one_is_seen = model.impute(holed), ~(missing[:, 3] & missing[:, 14])
    assert_allclose(filled[one_is_seen][:, [3, 14]], X[one_is_seen][:, [3, 14]], atol=0.01)
    if kind is BlockCholeskyIC:
        without = make(kind, [6, 6, 5]).fit(np.delete(holed, 14, axis=1))
        assert len(model.edges()) < 1.3 * len(without.edges())


@every_search
def test_what_is_constant_for_each_patient_survives_absent_visits(kind, rng):
    long = pd.DataFrame(chain(100, 10, rng).reshape(-1, 2), columns=["pulse", "dose"])
    long["patient"], long["visit"] = np.divmod(np.arange(500), 5)
    long["height"] = rng.normal(170, 9, 100).round()[long["patient"]]
    long["sex"] = rng.integers(2, size=100)[long["patient"]]
    with pytest.warns(UserWarning, match="covariates"):
        wide, visits = bcd.pivot(
            long.sample(frac=0.8, random_state=0), unit="patient", time="visit"
        )
    model = make(kind, visits).fit(wide)
    assert model.converged_
    for name in ("height", "sex"):
        filled = model.impute(wide).filter(like=name)
        assert np.ptp(filled.to_numpy(), axis=1).max() < 0.2  # of the step between two values


def test_columns_that_agree_on_a_few_rows_are_not_copies(rng):
    X = 1.0 * rng.integers(2, size=(60, 4))
    X[24:36, 1] = X[24:36, 0]
    X[36:, 0] = X[:24, 1] = np.nan
    assert make(BlockCholeskyIC).fit(X).noise_scale_.min() > 0.3


def test_counts_that_are_copies_may_still_differ_by_a_step(rng):
    X = 1.0 * rng.integers(3, size=(100, 3))
    X[:, 2] = 0.3 - 0.7 * X[:, 0]
    holed = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    std = make(BlockCholeskyIC).fit(holed).forecast(X[:1, :2], return_std=True)[1]
    assert 0.07 <= std[0, 0] < 0.09  # a step, over the root of the number of rows


def test_a_singular_trial_is_only_degenerate(X, monkeypatch):
    def innovations(covariance, *arguments, original=scoring.innovations):
        if np.count_nonzero(covariance) > len(covariance):
            raise np.linalg.LinAlgError
        return original(covariance, *arguments)

    X[::7, 3] = np.nan
    monkeypatch.setattr(scoring, "innovations", innovations)
    model = make(BlockCholeskyCV, lambda1s=[1], lambda2s=[5, 4, 0.01])
    with pytest.warns(UserWarning, match="upper edge"):
        assert model.fit(X).search_results_["status"].tolist() == ["ok", "ok", "degenerate"]


def never_together(rng):
    X = rng.standard_normal((400, 1)) + rng.standard_normal((400, 3)) * [0, 0.5, 0.5]
    X[:200, 1] = X[200:, 2] = np.nan
    return pd.DataFrame(X, columns=["z", "x", "y"])


@every_estimator
@pytest.mark.parametrize("groups", [None, "ordered"])
def test_columns_that_are_never_seen_together_have_no_edge(kind, groups, rng):
    table = never_together(rng)
    model = make(kind, groups, **{"goal": "graph"} if kind is BlockCholeskyAuto else {}).fit(table)
    edges = bcd.stability(model, table, n_resamples=2, random_state=0)
    assert sorted(edges["source"] + edges["target"]) == ["zx", "zy"]
    assert (edges["frequency"] == 1).all()


def test_an_edge_between_them_that_the_order_implies_is_named(rng):
    with pytest.warns(UserWarning, match="never seen together, such as columns 'x', 'y'"):
        BlockCholeskyAuto([2, 1], goal="graph", cv=2).fit(never_together(rng)[["x", "y", "z"]])


@every_estimator
def test_a_column_seen_five_times_has_a_fair_band(kind):
    covered, ratios = [], []
    for rng in map(np.random.default_rng, range(4)):
        X = chain(200, 10, rng)
        holed = X.copy()
        holed[5:, -1] = np.nan
        with pytest.warns(UserWarning, match="few rows: column 9"):
            mean, std = make(kind).fit(holed).impute(holed, return_std=True)
        errors = np.abs(mean - X)[5:, -1]
        covered.append(np.mean(errors < 1.96 * std[5:, -1]))
        ratios.append(errors.mean() / np.abs(X[5:, -1] - X[:5, -1].mean()).mean())
    assert np.mean(covered) > 0.9
    assert max(ratios) < 1.1


def test_the_band_of_a_column_without_links_is_students(rng, tmp_path):
    X = chain(200, 3, rng)
    X[5:, -1] = np.nan
    with pytest.warns(UserWarning, match="few rows"):
        BlockCholesky(missing="em").fit(X).save(tmp_path / "model.npz")
    model = bcd.load(tmp_path / "model.npz")
    half_width = 2.7764 * X[:5, -1].std(ddof=1) * np.sqrt(1 + 1 / 5)
    assert_allclose(1.96 * model.forecast(X[:1, :2], return_std=True)[1], half_width, rtol=1e-3)
    draws = np.array(model.sample_missing(X, 20, random_state=0))[:, 5:, -1]
    assert_allclose(1.96 * draws.std(), half_width, rtol=0.05)


def test_a_column_seen_once_has_no_known_spread(rng):
    X = chain(200, 4, rng)
    X[1:, -1] = np.nan
    with pytest.warns(UserWarning, match="few rows: column 3"):
        model = make(BlockCholeskyAuto).fit(X)
    mean, std = model.impute(X, return_std=True)
    assert (mean[:, -1] == X[0, -1]).all()
    assert std[0, -1] == 0
    assert np.isinf(std[1:, -1]).all()
    assert bcd.plot.forecast(model, X[1, :2]).has_data()
    with pytest.raises(ValueError, match="only one value in column 3"):
        make(BlockCholesky).fit(X)


@pytest.mark.filterwarnings("ignore:Seen in few rows")
def test_a_rare_column_without_a_penalty_gets_the_closed_form(rng):
    X = chain(20_000, 2, rng)
    X[10:, 1] = np.nan
    model = make(BlockCholesky, "ordered", lambda1=0, lambda2=0).fit(X)
    assert model.converged_
    assert_allclose(model.coef_[1, 0], np.polyfit(*X[:10].T, 1)[0], atol=0.01)
    with pytest.warns(ConvergenceWarning):
        assert not model.set_params(max_iter=1).fit(X).converged_


@every_estimator
@pytest.mark.parametrize("missing", ["em", "error"])
def test_a_hole_in_a_row_of_no_weight_is_none(kind, missing, X):
    holed, weights = X.copy(), np.append(0, np.ones(59))
    holed[0, 3] = np.nan
    folds = {"cv": [(range(30), range(30, 60)), (range(30, 60), range(30))]}
    model = make(kind, [5, 4, 6], missing=missing, **folds if "cv" in kind().get_params() else {})
    expected = model.fit(X, sample_weight=weights).precision_
    assert_array_equal(model.fit(holed, sample_weight=weights).precision_, expected)
    assert model.score(holed, sample_weight=weights) == pytest.approx(model.score(X[1:]))
    if missing == "error":
        with pytest.raises(ValueError, match="column 3, first in row 0"):
            model.fit(holed, sample_weight=weights[::-1])


def test_an_empty_column_is_no_hole(rng):
    X = np.column_stack([rng.standard_normal((20, 2009)), np.full(20, np.nan)])
    with pytest.warns(UserWarning, match="wholly missing: column 2009"):
        model = BlockCholeskyAuto([10] * 201, shared=False, bandwidth=1).fit(X)
    without = BlockCholeskyAuto([10] * 200 + [9], bandwidth=1).fit(X[:, :-1])
    assert_allclose(model.objective_, without.objective_)
    with pytest.raises(ValueError, match="no value in column 2009"):
        make(BlockCholesky).fit(X)


def test_stability_takes_the_weights(rng):
    X, weights = rng.standard_normal((2000, 3)), np.append(np.ones(200), np.full(1800, 1e-4))
    X[:200, 1] += X[:200, 0]
    model = BlockCholesky(lambda2=0.3).fit(X, sample_weight=weights)
    halves = {"n_resamples": 10, "random_state": 0}
    assert bcd.stability(model, X, sample_weight=weights, **halves)["frequency"].tolist() == [1]
    with pytest.warns(UserWarning, match="fitted with sample_weight"):
        assert bcd.stability(model, X, **halves)["frequency"].tolist() == [0]


def test_a_series_of_weights_is_matched_by_label(frame, rng):
    weights, model = pd.Series(rng.uniform(0.1, 1, 60), frame.index), BlockCholesky()
    expected = model.fit(frame, sample_weight=weights.to_numpy()).precision_
    for given in weights[::-1], weights.reset_index(drop=True):
        assert_array_equal(model.fit(frame, sample_weight=given).precision_, expected)
    score = np.average(model.score_samples(frame)[:20], weights=weights[:20])
    assert model.score(frame[:20], sample_weight=weights[::-1]) == pytest.approx(score)
    with pytest.warns(UserWarning, match="by position"):
        model.fit(frame, sample_weight=weights.rename(str.upper))


def test_a_grid_search_scores_with_the_weights(rng):
    pytest.importorskip("sklearn", "1.7", reason="its searches pass no weights to score")
    X, weights = rng.standard_normal((600, 2)), np.tile([1, 1e-6, 1e-6], 200)
    X[::3, 1] = X[::3, 0] + 0.2 * X[::3, 1]
    search = GridSearchCV(BlockCholesky("ordered"), {"lambda1": [2, 0.05]})
    assert search.fit(X, sample_weight=weights).best_params_ == {"lambda1": 0.05}


@pytest.mark.parametrize("case", ["weights", "one hole", "many holes"])
def test_a_tall_table_takes_the_memory_that_the_reference_says(case, rng):
    X = rng.standard_normal((100_000, 30))
    X[: {"weights": 0, "one hole": 1, "many holes": 90_000}[case], 3] = np.nan
    weights = rng.random(len(X)) if case == "weights" else None
    tracemalloc.start()
    BlockCholesky([10] * 3, missing="em").fit(X, sample_weight=weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * X.size
