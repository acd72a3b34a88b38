import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit

from bcd import BlockCholesky, BlockCholeskyCV, BlockCholeskyIC, DegenerateFitError

GROUPS = [5, 4, 6]
GRID = {"lambda1s": [1, 0.4, 0.1], "lambda2s": [0.5, 0.1]}
searches = pytest.mark.parametrize("kind", [BlockCholeskyIC, BlockCholeskyCV])
on_a_small_grid = pytest.mark.filterwarnings("ignore:The best lambda")


def direct_fit(row, X, **settings):
    return BlockCholesky(GROUPS, lambda1=row.lambda1, lambda2=row.lambda2, **settings).fit(X)


@searches
@pytest.mark.parametrize("penalty", ["scaled", "plain", "two-step"])
def test_the_selected_model_is_the_direct_fit_at_the_lowest_score(X, kind, penalty):
    model = kind(GROUPS, penalty=penalty).fit(X)
    results = model.search_results_
    assert list(results) == ["lambda1", "lambda2", "score", "n_nonzero", "status", "n_folds", "tol"]
    best = results.query("lambda1 == @model.lambda1_ and lambda2 == @model.lambda2_").iloc[0]
    assert best["score"] == results["score"].min()
    assert_allclose(model.precision_, direct_fit(best, X, penalty=penalty).precision_, atol=1e-12)


@on_a_small_grid
@pytest.mark.parametrize("criterion", ["bic", "ebic"])
def test_information_criteria_match_their_definitions(X, criterion):
    results = BlockCholeskyIC(GROUPS, criterion=criterion, gamma=0.7, **GRID).fit(X).search_results_
    assert len(results) == 6
    for row in results.itertuples():
        model = direct_fit(row, X)
        count, price = np.count_nonzero(np.tril(model.precision_)), np.log(60)
        if criterion == "ebic":
            count = np.count_nonzero(np.tril((model.coef_ + model.noise_precision_).toarray()))
            price += 4 * 0.7 * np.log(15)
        loss = np.sum(model.precision_ * np.cov(X.T, bias=True))
        loss -= np.linalg.slogdet(model.precision_)[1]
        assert row.n_nonzero == count
        assert_allclose(row.score, loss + price / 60 * count, rtol=1e-9)


@on_a_small_grid
@pytest.mark.parametrize("scoring", ["likelihood", "forecast"])
def test_cross_validation_matches_separate_fits_to_the_training_rows(X, scoring):
    model = BlockCholeskyCV(GROUPS, cv=KFold(3), scoring=scoring, **GRID).fit(X)
    for row in model.search_results_.itertuples():
        scores = []
        for train, test in KFold(3).split(X):
            fold = direct_fit(row, X[train])
            errors = (X[test] - fold.location_) @ (np.eye(15) - fold.coef_).T / X[train].std(axis=0)
            density = multivariate_normal(fold.location_, fold.covariance_).logpdf(X[test])
            scores.append(np.mean(errors**2) if scoring == "forecast" else -density.mean())
        assert_allclose(row.score, np.mean(scores), rtol=1e-8)


@on_a_small_grid
def test_any_splitter_will_do(X):
    def scores(cv):
        return BlockCholeskyCV(GROUPS, cv=cv, **GRID).fit(X[:30]).search_results_["score"]

    for splitter in (LeaveOneOut(), ShuffleSplit(2, random_state=0), TimeSeriesSplit(2)):
        assert_allclose(scores(splitter), scores(splitter.split(X[:30])))
    assert_allclose(scores(4), scores(KFold(4, shuffle=True, random_state=0)))


@pytest.mark.parametrize("penalty", ["scaled", "plain", "two-step"])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_default_grid_starts_where_the_fit_is_empty(X, penalty, unit):
    search = BlockCholeskyIC(GROUPS, penalty=penalty, lambda2s=[1e9]).fit(unit * X).search_results_
    assert search["n_nonzero"].iloc[0] == 15
    search = BlockCholeskyIC(GROUPS, penalty=penalty, lambda1s=[1e15]).fit(unit * X).search_results_
    assert search["n_nonzero"].iloc[0] == 15 < search["n_nonzero"].max()


@pytest.mark.parametrize("unit", [1e-2, 1, 1e2])
def test_the_default_grid_crosses_a_plateau_of_empty_fits(X, unit):
    model = BlockCholeskyIC("ordered", penalty="plain", criterion="ebic", gamma=0).fit(unit * X)
    assert model.coef_.nnz > 10


def test_the_default_grid_reaches_far_and_rivals_a_fine_one(rng):
    X = np.cumsum(rng.standard_normal((300, 12)) * np.append(1, np.full(11, 0.01)), axis=1)
    found = BlockCholeskyIC("ordered", criterion="ebic").fit(X)
    grid = np.geomspace(2, 1e-5, 100)
    fine = BlockCholeskyIC("ordered", criterion="ebic", lambda1s=grid).fit(X).search_results_
    assert found.lambda1_ < 0.02
    assert found.search_results_["score"].min() < fine["score"].min() + 0.2


@on_a_small_grid
@pytest.mark.parametrize(
    ("kind", "penalty", "status"),
    [
        (BlockCholeskyIC, "plain", "degenerate"),
        (BlockCholeskyCV, "plain", "degenerate"),
        (BlockCholeskyIC, "scaled", "saturated"),
    ],
)
def test_unusable_points_are_marked_and_never_chosen(rng, kind, penalty, status):
    X, settings = rng.standard_normal((15, 45)), {"penalty": penalty, "lambda2s": [0.8]}
    model = kind([15] * 3, lambda1s=[20, 10, 0.01], **settings).fit(X)
    assert model.search_results_["status"].tolist() == ["ok", "ok", status]
    assert model.search_results_["score"].isna().tolist() == [False, False, True]
    assert model.lambda1_ >= 10
    with pytest.raises(DegenerateFitError, match="Every point"):
        kind([15] * 3, lambda1s=[0.01], **settings).fit(X)


def test_listed_folds_that_were_made_for_fewer_rows_warn(X):
    with pytest.warns(UserWarning, match="stop short"):
        BlockCholeskyCV(cv=list(KFold(2).split(X[:30]))).fit(X)


def test_the_edge_of_a_given_grid_is_named(X):
    with pytest.warns(UserWarning, match="upper edge of lambda1s"):
        BlockCholeskyIC(GROUPS, criterion="ebic", gamma=5, lambda1s=[0.3, 1]).fit(X)
    with pytest.warns(UserWarning, match="lower edge of lambda2s"):
        BlockCholeskyCV(None, lambda2s=[0.5, 0.4]).fit(X)


@searches
def test_a_search_that_cannot_converge_says_so(X, kind):
    with pytest.warns(ConvergenceWarning):
        model = kind(GROUPS, lambda1s=[0.1], lambda2s=[0.05], tol=1e-12, max_iter=1).fit(X)
    assert model.search_results_["status"].tolist() == ["not converged"]


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (BlockCholeskyIC, {"criterion": "aic"}),
        (BlockCholeskyIC, {"gamma": -1}),
        *((BlockCholeskyIC, {"lambda1s": grid}) for grid in ([], 3, [0.1, -1], [np.nan])),
        (BlockCholeskyCV, {"scoring": "r2"}),
        (BlockCholeskyCV, {"scoring": "forecast"}),
        *((BlockCholeskyCV, {"cv": cv}) for cv in (1, "five", [], [([0, 1], [99])])),
    ],
)
def test_a_bad_argument_is_named(X, kind, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        kind(**settings).fit(X)
