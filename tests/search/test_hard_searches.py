"""Tables on which a search can be slow, or wrong in silence."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import butter, filtfilt
from sklearn.covariance import LedoitWolf
from sklearn.model_selection import KFold

from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC
from bcd._search import experiment, selection
from bcd.baselines import Glasso
from bcd.datasets import make_staged

from oracles.checker import assert_solves

searches = pytest.mark.parametrize("kind", [BlockCholeskyIC, BlockCholeskyCV])


@searches
def test_spectra_that_are_singular_but_for_rounding(real_table, kind):
    table = real_table("tecator").fold(0)
    model = kind(table.groups).fit(table.train)
    assert model.converged_
    assert model.search_results_["lambda2"].min() >= 1e-7
    assert table.deviance(model) < -12


@searches
def test_a_dense_theta_is_not_saturated(real_table, kind):
    table = real_table("covid").fold(0)
    model = kind().fit(table.train)
    assert_solves(model, table.train)
    assert table.deviance(model) < table.deviance(LedoitWolf().fit(table.train)) - 1


def test_the_glasso_baseline_is_not_held_back_by_a_common_factor(rng):
    X = rng.standard_normal((215, 1)) + 0.1 * rng.standard_normal((215, 60))
    precision = Glasso().fit(X[:15]).precision_
    assert np.linalg.slogdet(precision)[1] - np.sum(precision * np.cov(X[15:].T)) > 60


def test_bic_does_not_follow_theta_into_an_exact_fit(rng):
    X = rng.standard_normal((12, 40))
    with pytest.warns(UserWarning, match="edge of lambda2s"):
        model = BlockCholeskyIC(lambda2s=[0.9, 1e-3, 1e-5]).fit(X)
    assert model.search_results_["status"].tolist() == ["ok", "saturated", "saturated"]


@pytest.mark.filterwarnings("ignore:The best lambda")
def test_a_held_out_score_is_trusted_at_any_density(rng):
    model = BlockCholeskyCV([15] * 3, lambda1s=[2, 0.01], lambda2s=[0.8])
    assert model.fit(rng.standard_normal((15, 45))).search_results_["score"].notna().all()


def test_few_rows_of_sparse_counts_end_soon_with_a_warning(rng):
    X = np.log1p(rng.poisson(0.7, (10, 300)))
    with pytest.warns(UserWarning, match="graph is empty.*try"):
        model = BlockCholeskyIC().fit(X[:, X.std(axis=0) > 0])
    assert model.search_results_["lambda2"].min() > 0.1


@pytest.mark.filterwarnings("error")
def test_an_empty_a_is_a_warning_only_if_earlier_groups_predict(rng):
    X = make_staged([50] * 6, 300, random_state=0)[0]
    with pytest.warns(UserWarning, match="leaves A (nearly )?empty"):
        BlockCholeskyIC([50] * 6).fit(X)
    apart = np.hstack([rng.permutation(group) for group in np.hsplit(X, 6)])
    assert BlockCholeskyIC([50] * 6).fit(apart).coef_.nnz == 0


@pytest.mark.parametrize("name", ["bank", "gasoline"])
def test_likelihood_that_prefers_an_empty_a_says_so(real_table, name):
    table = real_table(name).fold(0)
    with pytest.warns(UserWarning, match="leaves A (nearly )?empty"):
        BlockCholeskyCV(table.groups).fit(table.train)


def test_autocorrelated_rows_point_to_unshuffled_folds():
    X = filtfilt(*butter(2, [0.04, 0.3], "band"), make_staged([30], 200, random_state=0)[0], axis=0)
    with pytest.warns(UserWarning, match=r"autocorrelated.*KFold"):
        leaking = BlockCholeskyCV().fit(X)
    assert BlockCholeskyCV(cv=KFold(5)).fit(X).lambda2_ > 2 * leaking.lambda2_


def test_sums_of_columns_give_the_same_choice_from_a_covariance(X):
    for total in (3, 6, 9):
        X[:, total] = X[:, total - 1] + X[:, total - 2]
    direct = BlockCholeskyIC([5, 4, 6]).fit(X)
    model = BlockCholeskyIC([5, 4, 6]).fit_covariance(np.cov(X.T, bias=True), 60)
    assert_allclose([model.lambda1_, model.lambda2_], [direct.lambda1_, direct.lambda2_], 1e-4)


def test_the_results_say_how_each_point_was_scored(wide):
    X, groups = wide[0][:, :100], [10] * 10
    model = BlockCholeskyCV(groups).fit(X)
    results = model.search_results_
    best = results.loc[results["score"].idxmin()]
    assert (best["lambda1"], best["lambda2"], best["n_folds"]) == (
        model.lambda1_,
        model.lambda2_,
        5,
    )
    assert results["n_folds"].min() == 1
    for row in results.query("n_folds == 5").itertuples():
        fold = BlockCholesky(groups, lambda1=row.lambda1, lambda2=row.lambda2, tol=row.tol)
        folds = KFold(5, shuffle=True, random_state=0).split(X)
        assert_allclose(row.score, -np.mean([fold.fit(X[a]).score(X[b]) for a, b in folds]))


@pytest.mark.filterwarnings("ignore:The best lambda")
@pytest.mark.parametrize("grid", [{"lambda1s": [1, 0.3]}, {"lambda2s": [1, 0.1]}])
def test_a_given_grid_is_scored_on_all_folds_in_a_large_table_too(monkeypatch, wide, grid):
    monkeypatch.setattr(selection, "_LARGE_CELLS", 0)
    model = BlockCholeskyCV([10] * 6, **grid).fit(wide[0][:, :60])
    assert set(model.search_results_["n_folds"]) == {5}
    assert set(model.search_results_[next(iter(grid))[:-1]]) == set(*grid.values())
    assert_solves(model, wide[0][:, :60])


def test_progress_has_an_estimate_only_where_the_total_is_known(X, capsys, monkeypatch):
    monkeypatch.setattr(
        experiment, "Progress", partial(experiment.Progress, mininterval=0, miniters=1)
    )
    BlockCholeskyCV([5, 4, 6], verbose=True).fit(X)
    *lines, last = capsys.readouterr().err.strip().split("\r")
    counts = [int(re.match(r"(\d+)fit", line)[1]) for line in lines]
    assert counts == sorted(counts)
    assert f"{counts[-1]}/{counts[-1]}" in last
    BlockCholeskyCV([5, 4, 6], lambda1s=[0.1], lambda2s=[0.1], verbose=True).fit(X)
    assert "2/5" in capsys.readouterr().err


@pytest.mark.parametrize("factors", [None, 0])
def test_a_random_walk_is_forecast_from_its_last_step(factors):
    X = pd.read_csv(Path(__file__).parents[1] / "data/inputs/walk.csv").to_numpy()
    errors = BlockCholeskyAuto([4, 4], factors=factors).fit(X).forecast(X[:, :4]) - X[:, 4:]
    # Least squares, on these same rows, has 0.52 and 0.42.
    assert np.all(1 - np.mean(errors**2, axis=0)[2:] / X[:, 6:].var(axis=0) > 0.35)


@pytest.mark.parametrize("kind", [BlockCholeskyAuto, BlockCholeskyCV])
@pytest.mark.parametrize("weight", [1e-9, 0])
def test_folds_of_next_to_no_weight_do_not_choose(rng, kind, weight):
    X = make_staged([6] * 3, 1100, random_state=0)[0]
    spoilt = np.vstack([3 * rng.standard_normal((100, 18)), X[:100]])
    model = kind([6] * 3, cv=KFold(5)).fit(spoilt, sample_weight=[weight] * 100 + [1] * 100)
    alone = kind([6] * 3, cv=KFold(5)).fit(X[:100])
    assert model.score(X[100:]) == pytest.approx(alone.score(X[100:]), abs=0.3)


@pytest.mark.filterwarnings("ignore:The best lambda")
def test_a_fold_counts_by_the_weight_that_it_holds_out(X):
    weights, settings = np.repeat([1.0, 5, 2], 20), {"groups": [5, 4, 6], "tol": 1e-8}
    model = BlockCholeskyCV(lambda1s=[0.3], lambda2s=[0.1], cv=KFold(3), **settings)
    fold = BlockCholesky(lambda1=0.3, lambda2=0.1, **settings)
    scores = [fold.fit(X[a], sample_weight=weights[a]).score(X[b]) for a, b in KFold(3).split(X)]
    found = model.fit(X, sample_weight=weights).search_results_["score"]
    assert_allclose(found, -np.average(scores, weights=[1, 5, 2]))
    with pytest.raises(ValueError, match=r"No fold.*sample_weight"):
        model.fit(X, sample_weight=np.repeat([0, 1, 0], 20))


def test_the_scale_of_the_weights_does_not_change_what_auto_finds(X):
    one, many = (
        BlockCholeskyAuto([5, 4, 6], weights=np.full((15, 15), size), cv=2).fit(X)
        for size in (1, 100)
    )
    assert many.score(X) == pytest.approx(one.score(X), abs=0.3)
