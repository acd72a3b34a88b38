"""Notebooks, Arrow, and the methods that scikit-learn's covariance estimators have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.covariance import EmpiricalCovariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import bcd
from bcd._model import matrices


@pytest.mark.parametrize("model", [bcd.BlockCholesky([5, 4, 6]), bcd.baselines.Glasso(0.1)])
def test_showing_a_model_builds_no_matrix(model, X, monkeypatch):
    model.fit(X)
    for name in ("sparse_precision", "dense_covariance"):
        monkeypatch.setattr(matrices, name, lambda _: pytest.fail("a matrix was built"))
    assert "precision_" in dir(model)
    assert type(model).__name__ in model._repr_mimebundle_()["text/html"]


def test_an_arrow_table_gives_its_names_and_none_of_its_rows(frame, tmp_path):
    table = pytest.importorskip("pyarrow").table(frame.to_dict("list"))
    bcd.BlockCholesky([5, 4, 6]).fit(table).save(tmp_path / "model.npz")
    model = bcd.load(tmp_path / "model.npz")
    assert list(model.feature_names_in_) == list(frame)
    assert model.score(table) == pytest.approx(model.score(frame))
    assert str(frame.iloc[0, 0])[:10].encode() not in (tmp_path / "model.npz").read_bytes()


@pytest.mark.parametrize(
    "convert", [lambda S: pd.DataFrame(S, dtype="Float32"), lambda S: S.astype(">f4")]
)
def test_a_singular_covariance_in_any_single_precision(X, convert):
    S = np.cov(X[:8].T, bias=True)
    exact, rounded = (
        bcd.BlockCholesky([5, 4, 6]).fit_covariance(own, 8) for own in (S, convert(S))
    )
    assert_allclose(rounded.precision_, exact.precision_, atol=1e-3)


def test_the_glasso_baseline_in_discriminant_analysis(X):
    y = np.arange(60) % 2
    classifier = LinearDiscriminantAnalysis("lsqr", covariance_estimator=bcd.baselines.Glasso(0.1))
    assert classifier.fit(X + 3 * y[:, None], y).score(X + 3 * y[:, None], y) > 0.95


@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
@pytest.mark.parametrize(("scaling", "squared"), [(True, True), (False, False)])
def test_error_norm_and_get_precision_are_scikit_learns(X, norm, scaling, squared):
    ours, theirs = bcd.BlockCholesky(lambda2=0, tol=1e-10).fit(X), EmpiricalCovariance().fit(X)
    assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-7)
    assert_allclose(
        *(model.error_norm(np.eye(15), norm, scaling, squared) for model in (ours, theirs))
    )


def test_a_series_is_one_row_to_forecast(scattered, frame):
    early = frame[list("nbf")]
    pd.testing.assert_frame_equal(
        scattered.forecast(early.iloc[2]), scattered.forecast(early.iloc[[2]])
    )


def test_the_summary_says_when_every_pair_is_linked(frame):
    text = (
        bcd.BlockCholesky({"raw": list("abcde"), "rest": list("fghijklmno")}, lambda1=0, lambda2=0)
        .fit(frame)
        .summary()
    )
    for line in ("raw: a to e", "edges: 105 (55 within groups, 50 across)", "Every pair is linked"):
        assert line in text


def test_levels_of_column_names_are_kept(frame):
    frame.columns = pd.MultiIndex.from_product([list("abc"), range(5)], names=["stage", "sensor"])
    model, holed = bcd.BlockCholesky([5] * 3).fit(frame), frame.mask(frame > 2)
    for found in (*model.impute(holed, return_std=True), *model.sample_missing(holed, 1)):
        pd.testing.assert_index_equal(found.columns, frame.columns)
    pd.testing.assert_index_equal(model.forecast(frame[["a", "b"]]).columns, frame.columns[10:])
    assert model.sample(3)["b"].shape == (3, 5)


@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_weights_and_groups_are_matched_by_name_after_saving_too(frame, library, rng, tmp_path):
    weights = pd.DataFrame(np.add.outer(*[rng.random(15)] * 2), frame.columns, frame.columns)
    groups = pd.Series(list("xxxxxyyyyzzzzzz"), frame.columns)
    expected = bcd.BlockCholesky(groups, weights=weights).fit(frame)
    module, columns = pytest.importorskip(library), weights.iloc[::-1, ::-1].to_dict("list")
    table = module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
    bcd.BlockCholesky(groups[::-1], weights=table).fit(frame).save(tmp_path / "model.npz")
    loaded = bcd.load(tmp_path / "model.npz")
    assert_allclose(loaded.precision_, expected.precision_)
    assert_allclose(loaded.fit(frame).precision_, expected.precision_)
