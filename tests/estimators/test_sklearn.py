import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC

ESTIMATORS = [BlockCholesky, BlockCholeskyAuto, BlockCholeskyIC, BlockCholeskyCV]
BASELINES = [getattr(bcd.baselines, name) for name in bcd.baselines.__all__]


def quick(kind, *groups):
    return kind(*groups, **{"cv": 2} if "cv" in kind().get_params() else {})


@parametrize_with_checks([*map(quick, ESTIMATORS + BASELINES), BlockCholesky("ordered")])
def test_estimator_checks(estimator, check):
    check(estimator)


@parametrize_with_checks([bcd.Imputer(), bcd.Imputer(BlockCholesky("ordered"))])
def test_transformer_checks(estimator, check):
    check(estimator)


def test_the_imputer_is_a_step_of_a_pipeline(frame, rng):
    y, holed = frame.sum(axis=1), frame.mask(rng.random(frame.shape) < 0.1)
    imputer = bcd.Imputer(given := BlockCholesky([5, 4, 6]))
    pipeline = make_pipeline(imputer, Ridge()).set_output(transform="pandas").fit(holed, y)
    expected = BlockCholesky([5, 4, 6], missing="em").fit(holed).impute(holed)
    pd.testing.assert_frame_equal(imputer.transform(holed), expected)
    assert pipeline.score(holed, y) > make_pipeline(SimpleImputer(), Ridge()).fit(holed, y).score(
        holed, y
    )
    assert given.missing == "error"
    with pytest.raises(ValueError, match="estimator must be one of"):
        bcd.Imputer(Ridge()).fit(holed)


def test_the_imputer_fills_a_column_that_it_never_saw_with_0(frame):
    with pytest.warns(UserWarning, match="'c'"):
        filled = bcd.Imputer().fit_transform(frame.assign(c=np.nan))
    assert_array_equal(filled, frame.assign(c=0))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_clone_pickle_pipeline_and_discriminant_analysis(kind, X):
    X = X[:, :6]
    model = quick(kind, [2, 1, 3]).fit(X)
    assert_array_equal(pickle.loads(pickle.dumps(model)).precision_, model.precision_)
    assert not hasattr(clone(model), "precision_")

    pipeline = make_pipeline(StandardScaler(), clone(model)).fit(X)
    assert_allclose(pipeline.score(X), model.score(X) + np.log(X.std(axis=0)).sum(), rtol=1e-3)

    y = np.arange(60) % 2
    classifier = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=clone(model))
    assert classifier.fit(X + 3 * y[:, None], y).score(X + 3 * y[:, None], y) > 0.95


def test_grid_search_prefers_a_sensible_penalty(X):
    search = GridSearchCV(BlockCholesky([5, 4, 6]), {"lambda1": [5, 0.3]}, cv=3).fit(X)
    assert search.best_params_ == {"lambda1": 0.3}


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_only_verbose_shows_a_progress_bar(kind, X, capsys):
    kind().fit(X)
    assert capsys.readouterr() == ("", "")
    kind(verbose=True).fit(X)
    assert "100%" in capsys.readouterr().err
