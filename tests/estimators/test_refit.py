"""`refit`: a model's choices, on other rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC
from bcd.datasets import make_staged

NAMES = [f"c{i}" for i in range(20)]
GROUPS = {name: NAMES[5 * i : 5 * i + 5] for i, name in enumerate("wxyz")}
ESTIMATORS = {
    "fixed": BlockCholesky(GROUPS, tol=1e-8),
    "ic": BlockCholeskyIC(GROUPS, tol=1e-8),
    "cv": BlockCholeskyCV(GROUPS, penalty="two-step", cv=2, tol=1e-8),
    "factors": BlockCholeskyAuto(GROUPS, factors=2, shared=False, cv=2, tol=1e-8),
    "shared": BlockCholeskyAuto(GROUPS, shared=True, cv=2, tol=1e-8),
    "graph": BlockCholeskyAuto(GROUPS, goal="graph", cv=2, tol=1e-8),
}


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    X = make_staged([5] * 4, 240, random_state=0)[0]
    X += rng.standard_normal((240, 2)) @ rng.standard_normal((2, 20))
    table = pd.DataFrame(X, columns=NAMES).sample(frac=1, axis=1, random_state=0)
    return table[:120], table[120:]


@pytest.fixture(scope="module", params=ESTIMATORS)
def model(request, tables):
    return clone(ESTIMATORS[request.param]).fit(tables[0])


def assert_same_model(one, other, atol=1e-5):
    assert_allclose(one.location_, other.location_, atol=atol)
    assert_allclose(one.precision_, other.precision_, atol=atol, rtol=atol)


def test_the_same_rows_give_the_same_model(model, tables, tmp_path):
    model.save(tmp_path / "model.npz")
    again = bcd.load(tmp_path / "model.npz").refit(tables[0][NAMES])
    assert type(again) is type(model)
    assert list(again.feature_names_in_) == list(tables[0])
    assert_same_model(again, model)
    assert again.objective_ == pytest.approx(model.objective_)
    early = tables[1][NAMES[:8]]
    assert_allclose(again.forecast(early, True), model.forecast(early, True), atol=1e-5)


def test_other_rows_keep_the_choices_and_nothing_else(model, tables, tmp_path):
    (first, second), before = tables, model.precision_.copy()
    other = model.refit(3 * second + 1)
    assert_array_equal(model.precision_, before)
    assert other.converged_
    assert_allclose(other.location_, 3 * second.mean() + 1)
    for name in ("lambda1_", "lambda2_", "penalty_", "reweighting_", "n_factors_", "lags_"):
        assert getattr(other, name, None) == getattr(model, name, None)
    for name in ("validation_", "search_results_"):
        assert not hasattr(model, name) or getattr(other, name).equals(getattr(model, name))
    other.save(tmp_path / "other.npz")
    assert_same_model(bcd.load(tmp_path / "other.npz").refit(first), model)


@pytest.mark.parametrize("name", ["fixed", "ic", "cv"])
def test_a_refit_is_a_fit_at_the_same_penalties(name, tables, rng):
    model, weights = (
        clone(ESTIMATORS[name]).set_params(missing="em").fit(tables[0]),
        rng.random(120),
    )
    penalties = {"lambda1": model.lambda1_, "lambda2": model.lambda2_, "penalty": model.penalty}
    direct = BlockCholesky(GROUPS, missing="em", tol=1e-8, **penalties)
    holed = tables[1].mask(rng.random((120, 20)) < 0.03)
    assert_same_model(model.refit(holed, weights), direct.fit(holed, sample_weight=weights))


def test_copies_constants_and_holes_are_those_of_the_new_rows(tables, rng):
    first = tables[0].assign(c3=1.0, c9=tables[0]["c8"])
    second = tables[1].assign(c4=2.0, c17=2 * tables[1]["c1"]).mask(rng.random((120, 20)) < 0.05)
    with pytest.warns(UserWarning, match="Set aside.*'c3'"):
        model = clone(ESTIMATORS["factors"]).fit(first)
    with pytest.warns(UserWarning, match="Set aside.*'c4'"):
        other = model.refit(second)
    assert list(second.columns[other.constant_columns_]) == ["c4"]
    assert "follow from their parts: column 'c17'" in other.summary()
    assert_allclose(other.forecast(tables[0][["c1"]])["c17"], 2 * tables[0]["c1"], atol=1e-4)


def test_the_sparse_part_of_a_refit_is_the_refit_of_the_sparse_part(tables):
    model = clone(ESTIMATORS["factors"]).fit(tables[0])
    assert_same_model(model.sparse_part_.refit(tables[1]), model.refit(tables[1]).sparse_part_)
    with pytest.warns(UserWarning, match="2 rows, and .* made for 120"):
        assert np.isfinite(model.refit(tables[1][:2]).score(tables[0]))


def test_bad_rows_are_refused_as_in_a_fit(tables):
    model, table = BlockCholesky(GROUPS).fit(tables[0]), tables[1]
    for rows, message in (
        (table.drop(columns="c2"), "lacks column 'c2'"),
        (table.assign(c2=np.nan), 'missing="em"'),
        (table.assign(c2=1), "constant column"),
        (table[:1], "minimum of 2"),
    ):
        with pytest.raises(ValueError, match=message):
            model.refit(rows)
    with pytest.raises(bcd.DegenerateFitError, match="no finite estimate"):
        BlockCholesky(GROUPS, lambda1=0, lambda2=0).fit(table).refit(table[:15])
    with pytest.raises(NotFittedError):
        BlockCholesky().refit(table)
