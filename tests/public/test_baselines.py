import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcd import DegenerateFitError
from bcd._estimators.scio import scio_columns
from bcd._parallel.threads import Team
from bcd.baselines import CSCS, MCD, SCIO, Glasso

from oracles.checker import certify_factors, glasso_violation


def assert_lasso_optimal(gradient, values, alpha):
    assert np.abs(gradient).max() <= alpha + 1e-3
    assert_allclose(gradient[values != 0], -alpha * np.sign(values[values != 0]), atol=1e-3)


def lower_factor(precision):
    """L with L' L = precision, cleared of rounding."""
    factor = np.linalg.cholesky(precision[::-1, ::-1]).T[::-1, ::-1]
    return np.where(np.abs(factor) < 1e-10, 0, factor)


@pytest.mark.parametrize(("n", "alpha"), [(60, 0.1), (12, 0.6)])
def test_scio_meets_its_optimality_conditions(X, n, alpha):
    X = X[:n] / X[:n].std(axis=0)
    emp_cov = np.cov(X.T, bias=True)
    columns = scio_columns(emp_cov, alpha, Team())
    assert_lasso_optimal(columns @ emp_cov - np.eye(15), columns, alpha)
    precision = SCIO(alpha).fit(X).precision_
    assert_allclose(np.abs(precision), np.minimum(np.abs(columns), np.abs(columns.T)), atol=1e-6)


def test_scio_says_when_it_has_no_estimate(X):
    with pytest.raises(DegenerateFitError, match="singular"):
        SCIO(0.01).fit(X[:6])
    with pytest.raises(DegenerateFitError, match="diagonal"):
        SCIO(1.5).fit(X)


def test_cscs_meets_its_optimality_conditions(X):
    factor = lower_factor(CSCS(0.3).fit(X).precision_) * X.std(axis=0)
    gradient, below = 2 * factor @ np.corrcoef(X.T), np.tri(15, k=-1, dtype=bool)
    assert_lasso_optimal(gradient[below], factor[below], 0.3)
    assert_allclose(np.diag(gradient) * np.diag(factor), 2, atol=1e-3)


def test_mcd_and_glasso_meet_theirs(X):
    assert glasso_violation(np.cov(X.T, bias=True), Glasso(0.2).fit(X).precision_, 0.2) <= 1e-4
    factor = lower_factor(MCD(0.3).fit(X).precision_)
    coef, theta = np.eye(15) - factor / np.diag(factor)[:, None], np.diag(np.diag(factor) ** 2)
    assert certify_factors(X, list(np.arange(15)[:, None]), coef, theta, 0.3, 0)[1] <= 1e-4


@pytest.mark.parametrize("kind", [Glasso, MCD, CSCS, SCIO])
def test_bic_beats_other_penalties_and_the_forecast_is_the_papers(kind, X):
    def bic(model):
        omega = model.precision_
        loss = np.sum(omega * np.cov(X.T, bias=True)) - np.linalg.slogdet(omega)[1]
        return loss + np.log(60) / 60 * np.count_nonzero(np.tril(omega))

    model = kind().fit(X)
    assert_allclose(kind(model.alpha_).fit(X).precision_, model.precision_)
    assert bic(model) <= min(bic(kind(alpha).fit(X)) for alpha in (0.1, 0.3, 0.9)) + 0.1
    omega, mean = model.precision_, X.mean(axis=0)
    shift = np.linalg.solve(omega[9:, 9:], omega[9:, :9] @ (X - mean)[:, :9].T).T
    assert_allclose(model.forecast(X[:, :9]), mean[9:] - shift, atol=1e-9)
