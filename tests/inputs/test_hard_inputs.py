"""Input on which graphical-lasso software is known to fail."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from bcd import BlockCholesky, BlockCholeskyCV, BlockCholeskyIC, DegenerateFitError, graphical_lasso
from bcd.baselines import CSCS, MCD, SCIO, Glasso
from bcd.datasets import make_scenario

from oracles.checker import assert_inverses, assert_solves

layouts = pytest.mark.parametrize("layout", ["one", "several", "ordered"])
both_penalties = pytest.mark.parametrize("penalty", ["scaled", "plain"])
every_estimator = pytest.mark.parametrize(
    "kind", [BlockCholesky, BlockCholeskyIC, BlockCholeskyCV, Glasso, MCD, CSCS, SCIO]
)


def fit(X, layout, **settings):
    p = np.shape(X)[1]
    several = [len(part) for part in np.array_split(range(p), min(p, 3))]
    groups = {"one": None, "several": several, "ordered": "ordered"}[layout]
    return BlockCholesky(groups, **settings).fit(X)


@layouts
@both_penalties
@pytest.mark.parametrize("lambda2", [0.01, 0.1])
def test_ten_rows(rng, layout, penalty, lambda2):
    X = rng.standard_normal((10, 120))
    # Under the plain penalty, only a λ1 that keeps rows from interpolating has a solution.
    lambda1 = None if penalty == "scaled" else 30
    assert_solves(fit(X, layout, penalty=penalty, lambda1=lambda1, lambda2=lambda2), X)


def test_a_tiny_penalty_for_the_units(rng):
    X = 10 * rng.standard_normal((31, 100))
    assert_solves(fit(X, "one", penalty="plain", lambda2=0.1), X)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        early = fit(X, "one", penalty="plain", lambda2=0.1, max_iter=1)
    assert_inverses(early.covariance_, early.precision_)


@pytest.mark.parametrize("s", [1e-8, 1e-3, 1e3, 1e8])
def test_the_scale_of_the_whole_table_does_not_matter(rng, s):
    X = rng.standard_normal((250, 1)) + rng.standard_normal((250, 30))
    emp_cov = np.cov(X.T, bias=True)
    expected = graphical_lasso(emp_cov, 0.1, tol=1e-8)[1]
    rescaled = graphical_lasso(s**2 * emp_cov, 0.1 * s**2, tol=1e-8)[1]
    assert_allclose(rescaled * s**2, expected, atol=1e-6)
    model = fit(s * X, "one", penalty="plain", lambda2=0.1 * s**2, tol=1e-8)
    assert_allclose(model.precision_ * s**2, expected, atol=1e-6)


@layouts
@pytest.mark.parametrize("n", [12, 60])
def test_the_scaled_fit_follows_units_and_means(X, layout, n):
    X, units = X[:n], np.geomspace(1e-6, 1e9, 15)
    expected = fit(X, layout, tol=1e-8)
    model = fit(X * units, layout, tol=1e-8)
    assert_solves(model, X * units)
    assert_allclose(model.precision_ * np.outer(units, units), expected.precision_, atol=1e-6)
    forecast = model.forecast((X * units)[:, :7])
    assert_allclose(forecast / units[7:], expected.forecast(X[:, :7]), atol=1e-6)
    assert_allclose(fit(X + 1e9, layout, tol=1e-8).precision_, expected.precision_, atol=1e-4)


@layouts
def test_three_factors(rng, layout):
    X = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 40))
    X += 0.1 * rng.standard_normal((60, 40))
    assert_solves(fit(X, layout, lambda1=0.01, lambda2=0.01), X)
    assert_inverses(*graphical_lasso(np.corrcoef(X.T), 0.01))


@layouts
@pytest.mark.parametrize("n", [10, 60])
@pytest.mark.parametrize("copies", [[1], [14], [1, 2, 7, 8, 14]])
def test_a_repeated_column(X, layout, n, copies):
    X[:, copies] = X[:, :1]
    assert_solves(fit(X[:n], layout, lambda1=0.05, lambda2=0.05), X[:n])


@pytest.mark.parametrize("kind", [BlockCholeskyIC, BlockCholeskyCV])
@pytest.mark.parametrize(("n", "places"), [(60, [2, 12]), (12, [2])])
def test_a_copy_or_a_total_does_not_drag_a_search_down(X, kind, n, places):
    X = X[:n]
    sizes = np.array([5, 4, 6])
    clean = kind(sizes).fit(X)
    for place, recipe in [(own, recipe) for own in places for recipe in ([-3, 0], [1, 1])]:
        extended = np.insert(X, place, X[:, :2] @ recipe, axis=1)
        model = kind(sizes + ([1, 0, 0] if place < 5 else [0, 0, 1])).fit(extended)
        assert_solves(model, extended)
        assert 0.3 < model.lambda1_ / clean.lambda1_ < 3
        assert 0.3 < model.lambda2_ / clean.lambda2_ < 3


def test_more_tied_predictors_than_a_working_set_takes_at_once(rng):
    X = np.repeat(rng.standard_normal((30, 2)), 100, axis=1)
    assert_solves(fit(X, "ordered", lambda1=0.1), X)


def test_one_dominant_factor_in_the_residuals():
    """Here the direct solution for the root term cycles, and the majorised step has to act."""
    groups = [30, 60, 40, 70]
    X, _ = make_scenario(4, groups, random_state=np.random.default_rng([2, 4, 1]))
    assert_solves(BlockCholesky(groups, lambda1=1, lambda2=0.33).fit(X[10:]), X[10:])


@every_estimator
@pytest.mark.parametrize("n", [8, 60])
@pytest.mark.parametrize("value", [0, 0.1, 1e9 + 0.1])
def test_a_constant_column_is_named(frame, kind, n, value):
    with pytest.raises(ValueError, match=r"constant.*column 'd'"):
        kind().fit(frame.assign(d=value)[:n])


@pytest.mark.parametrize("groups", [[5, 4, 6], "ordered", None])
def test_a_column_constant_in_one_training_fold(X, groups):
    X[:, 3] = np.arange(60) == 7
    model = BlockCholeskyCV(groups, bandwidth=2, weights=np.ones((15, 15))).fit(X)
    assert_solves(model, X)


@every_estimator
@pytest.mark.parametrize(
    ("value", "word"),
    [
        (np.nan, "NaN"),
        (None, "NaN"),
        (-np.inf, "infinity"),
        ("n/a", "text"),
        (10**400, "not a number"),
    ],
)
def test_a_bad_cell_is_located(frame, kind, value, word):
    frame = frame.astype({"c": object})
    frame.iloc[[4, 9], 2] = value
    with pytest.raises(ValueError, match=rf"{word}.*column 'c', first in row 4 \(r4\)"):
        kind().fit(frame)
    with pytest.raises(ValueError, match=rf"{word}.*column 2, first in row 4"):
        kind().fit(frame.to_numpy())


def test_missing_values_hidden_in_containers_are_found(X, frame):
    nullable = frame.astype("Float64")
    nullable.iloc[4, 2] = pd.NA
    with_null = pl.DataFrame({"a": [1.0, 2, 3, 4, 5], "b": [1, 2, 4, 3, None]})
    for table in (nullable, np.ma.masked_equal(X, X[4, 2]), with_null):
        with pytest.raises(ValueError, match=r"NaN.*row 4"):
            BlockCholesky().fit(table)


def test_dates_are_not_taken_for_numbers(frame):
    frame["c"] = pd.date_range("2020-01-01", periods=60)
    with pytest.raises(ValueError, match="column 'c'"):
        BlockCholesky().fit(frame)


@pytest.mark.parametrize(
    "solve",
    [
        lambda S: graphical_lasso(S, 0.1),
        lambda S: BlockCholesky().fit_covariance(S, 50),
        lambda S: BlockCholeskyIC("ordered").fit_covariance(S, 50),
    ],
)
def test_what_is_no_covariance_is_refused(solve):
    for S, cause in [
        (np.diag([1, -1, 1]), "negative variance in column 1"),
        (np.diag([1, 0, 1]), "constant"),
        ([[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]], "not symmetric"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "indefinite"),
        ([[1, np.nan], [np.nan, 1]], "NaN"),
        (np.ones((2, 3)), "square"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solve(S)
    solve([[1, 0.5], [0.5 + 1e-15, 1]])


def test_a_singular_covariance_in_single_precision_is_accepted(X):
    S = np.cov(X[:8].T, bias=True)
    model = BlockCholesky([5, 4, 6]).fit_covariance(S.astype(np.float32), 8)
    expected = BlockCholesky([5, 4, 6]).fit(X[:8])
    assert_allclose(model.precision_, expected.precision_, rtol=1e-2, atol=1e-2)


def test_a_covariance_given_to_fit_warns_at_the_caller(X):
    with pytest.warns(UserWarning, match="fit_covariance") as caught:
        assert BlockCholesky().fit(np.cov(X.T)).converged_
    assert caught[0].filename == __file__


@pytest.mark.parametrize("layout", ["several", "ordered"])
@pytest.mark.parametrize(("penalty", "lambda1"), [("plain", 0.05), ("plain", 0), ("scaled", 0)])
def test_an_exact_fit_is_degenerate(rng, layout, penalty, lambda1):
    with pytest.raises(DegenerateFitError, match=r"group \d+ \(column.*Raise lambda1"):
        fit(rng.standard_normal((20, 60)), layout, penalty=penalty, lambda1=lambda1)


@both_penalties
@pytest.mark.parametrize("groups", [None, [3, 12]])
def test_singular_residuals_without_lambda2_are_degenerate(X, penalty, groups):
    for table in (X[:10], X[:12], np.column_stack([X[:, :14], X[:, 13]])):
        with pytest.raises(DegenerateFitError):
            BlockCholesky(groups, penalty=penalty, lambda2=0).fit(table)


@layouts
@both_penalties
def test_no_penalty_inverts_the_sample_covariance(X, layout, penalty):
    model = fit(X, layout, penalty=penalty, lambda1=0, lambda2=0, tol=1e-9)
    assert_allclose(model.precision_, np.linalg.inv(np.cov(X.T, bias=True)), rtol=1e-6, atol=1e-6)


@layouts
def test_one_column_and_two_rows_solve(X, layout):
    assert_allclose(fit(X[:, :1], layout).precision_, 1 / X[:, 0].var())
    assert_solves(fit(X[:2], layout), X[:2])
    for table in (X[:, :1], X[:2]):
        assert_solves(BlockCholeskyIC("ordered" if layout == "ordered" else None).fit(table), table)


@every_estimator
@pytest.mark.parametrize("n", [0, 1])
def test_fewer_than_two_rows(X, kind, n):
    with pytest.raises(ValueError, match=f"{n} sample.*minimum of 2"):
        kind().fit(X[:n])


@pytest.mark.parametrize("n", [12, 60])
@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype(np.int16),
        lambda X: X.astype(np.float32),
        lambda X: X.astype(">f8"),
        lambda X: np.broadcast_to(X, X.shape),
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        np.asfortranarray,
        np.ndarray.tolist,
        lambda X: pd.DataFrame(X).astype("Int64"),
        pl.DataFrame,
    ],
)
def test_every_container_is_read_as_float64_and_left_alone(X, n, convert):
    X = np.round(100 * X[:n])
    table = convert(X.copy())
    assert_allclose(fit(table, "several").precision_, fit(X, "several").precision_, rtol=1e-9)
    assert_array_equal(np.asarray(table, dtype=float), X)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_units_beyond_the_range_of_a_double_are_refused(X, size):
    X[:, 4] *= size
    for table in (X, X[:10]):
        with pytest.raises(ValueError, match="column 4"):
            BlockCholesky().fit(table)


@pytest.mark.parametrize(
    "settings",
    [
        *({"lambda1": value} for value in (-1, np.nan, np.inf, "1", True, [1])),
        {"lambda2": -0.1},
        {"penalty": "l1"},
        {"bandwidth": -1},
        {"bandwidth": 1.5},
        {"tol": 0},
        {"max_iter": 0},
        {"n_jobs": 0},
        {"assume_centered": "no"},
        {"weights": np.ones((3, 3))},
        {"weights": -np.ones((15, 15))},
        {"weights": np.full((15, 15), np.nan)},
        {"weights": np.tri(15)},
        {"weights": np.where(np.tri(15), np.inf, 1)},
    ],
)
def test_a_bad_argument_is_named(X, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        BlockCholesky([5, 4, 6], **settings).fit(X)
