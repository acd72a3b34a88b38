"""A fitted model on rows unlike its own, and a search with few rows or an unusual splitter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold, KFold

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV

from oracles.real_tables import table_path

UNLIKE = r"known cells of row 2 \(r2\) are unlike any in the fit.* column 'c'"


@pytest.fixture
def auto(frame):
    return BlockCholeskyAuto([5, 4, 6], cv=2).fit(frame)


def test_the_batch_with_a_failed_reading_is_named(real_table):
    real_table("chemical")
    table = pd.read_csv(table_path("chemical"), index_col=0)
    new = table[2::5].iloc[:, :-1]
    model = BlockCholeskyAuto([12, 45, 1]).fit(table.drop(new.index))
    worst = model.outliers(new.loc[[108]])["column"].item()
    with pytest.warns(UserWarning, match=f"unlike any in the fit.*{worst}': 0,"):
        model.forecast(new.loc[[108]])
    assert model.forecast(new.drop([23, 108])).iloc[:, -1].between(35, 46).all()


@pytest.mark.parametrize("kind", [BlockCholesky, BlockCholeskyAuto])
def test_every_estimate_from_a_gross_cell_warns(kind, frame, tmp_path):
    kind([5, 4, 6]).fit(frame).save(tmp_path / "model.npz")
    model, early = bcd.load(tmp_path / "model.npz"), frame.iloc[:4, :9].copy()
    early.loc["r2", "c"] += 25 * frame["c"].std()
    for call in (model.forecast, model.impute, model.sample_missing):
        with pytest.warns(UserWarning, match=UNLIKE):
            call(early)
    with pytest.warns(UserWarning, match=UNLIKE):
        model.probability(early, {"o": 0})
    # Nothing is estimated from a whole row, and a reading with that much noise is no surprise.
    assert model.impute(whole := early.join(frame.iloc[:, 9:])).equals(whole)
    assert model.impute(early, noise_std={"c": 100}).loc["r2", "c"] < frame["c"].max()


def test_cells_that_are_unlike_only_together_warn(rng):
    a, gap = rng.standard_normal((2, 200))
    X = np.column_stack([a, a + 0.01 * gap, gap + 0.1 * rng.standard_normal(200)])
    model = BlockCholesky([2, 1], lambda1=0, lambda2=0).fit(X)
    with pytest.warns(UserWarning, match="lead to values unlike any in the fit"):
        assert model.forecast([[0, 1]]) > 50


def test_a_rare_event_or_few_rows_give_no_warning(rng):
    X = rng.standard_normal((3000, 3))
    X[:, 0] = np.arange(3000) == 5
    assert np.isfinite(BlockCholesky([2, 1]).fit(X).forecast(X[:, :2])).all()
    X[:3, 1] = 0.01, 0.02, 0.03
    assert np.isfinite(BlockCholesky([1, 1]).fit(X[:3, 1:]).forecast(X[:50, 1:2])).all()


def test_a_series_warns_of_a_gross_last_cell(rng):
    walks = pd.DataFrame(rng.standard_normal((200, 2)).cumsum(axis=0), columns=["a", "b"])
    model = bcd.BlockCholeskyVAR(2).fit(walks)
    assert (model.forecast(walks + 1000) > 500).all(axis=None)  # a walk has no usual level
    expected, walks.loc[197, "b"] = model.forecast(walks), 1234  # before the lags
    assert model.forecast(walks).equals(expected)
    walks.loc[199, "b"] = 1234
    with pytest.warns(UserWarning, match="unlike any in the fit.* column 'b': 1234,"):
        model.forecast(walks[["b", "a"]])


def test_absent_columns_are_missing(auto, frame):
    given = frame[list("gcba")][:5]
    whole = given.reindex(columns=[*given, *frame.columns.drop(list(given))])
    assert auto.outliers(given).equals(auto.outliers(whole))
    assert auto.impute(given).equals(auto.impute(whole))
    assert auto.sample_missing(given, 1, 0)[0].equals(auto.sample_missing(whole, 1, 0)[0])
    for method in (auto.score, auto.score_samples, auto.mahalanobis):
        with pytest.warns(UserWarning, match="lacks columns 'd'.* scored on the rest"):
            assert_allclose(method(given), method(whole))
    with pytest.raises(ValueError, match="X has 4 features"):
        auto.outliers(given.to_numpy())


def test_a_discriminant_analysis_with_a_class_of_three_rows(rng):
    y = np.repeat([0, 1, 2], [30, 30, 3])
    X = rng.standard_normal((63, 8)) + 3 * y[:, None]
    lda = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=BlockCholeskyAuto([4, 4]))
    with pytest.warns(UserWarning, match="3 rows, too few .* default penalties"):
        assert lda.fit(X, y).score(X, y) == 1


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize(
    "model",
    [
        BlockCholeskyCV([5] * 3),
        BlockCholeskyAuto([5] * 3, goal="graph"),
        BlockCholeskyAuto([5] * 3, shared=True),
    ],
)
def test_too_few_rows_get_the_default_penalties(model, n, X, tmp_path):
    with pytest.warns(UserWarning, match="default penalties"):
        model.fit(X[:n]).save(tmp_path / "model.npz")
    model, rate = bcd.load(tmp_path / "model.npz"), np.sqrt(np.log(15) / n)
    assert (model.lambda1_, model.lambda2_) == pytest.approx((2 * rate, rate))
    assert np.linalg.eigvalsh(model.precision_).min() > 0
    assert list(model.search_results_["status"]) == ["not scored"]
    assert "the defaults" in model.summary()
    assert model.refit(X).converged_
    assert bcd.plot.search(model).has_data()


def test_more_folds_than_rows_leave_one_out(X):
    with pytest.warns(UserWarning, match="each of its 7 is a fold"):
        model = BlockCholeskyCV(cv=10, lambda2s=[0.5]).fit(X[:7])
    assert model.search_results_.equals(
        BlockCholeskyCV(cv=7, lambda2s=[0.5]).fit(X[:7]).search_results_
    )


class ByIndex(KFold):
    def split(self, X, y=None, groups=None):
        return GroupKFold(self.n_splits).split(X, groups=X.index.str[-1])


@pytest.mark.parametrize("kind", [BlockCholeskyAuto, BlockCholeskyCV])
@pytest.mark.parametrize("splitter", [GroupKFold(2), ByIndex(2)])
def test_a_splitter_that_needs_more_than_an_array_says_what_to_pass(kind, splitter, frame):
    with pytest.raises(ValueError, match=r"cv=list\(splitter.split\(table, groups=...\)\)"):
        kind(cv=splitter).fit(frame)
    assert kind(cv=list(splitter.split(frame, groups=frame.index.str[-1]))).fit(frame).converged_


@pytest.mark.parametrize("row", [0, 1500, 2999])
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.filterwarnings("ignore:X has a gross cell")
def test_the_range_has_every_row_of_positive_weight(row, sign, rng):
    X = rng.standard_normal((3000, 3))
    X[row, 0] = 100 * sign
    assert np.isfinite(BlockCholesky([2, 1]).fit(X).forecast(X[[row], :2])).all()
    model = BlockCholesky([2, 1]).fit(X, sample_weight=np.arange(3000) != row)
    with pytest.warns(UserWarning, match="unlike any in the fit"):
        model.forecast(X[[row], :2])
