import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from sklearn.exceptions import ConvergenceWarning

from bcd import DegenerateFitError, graphical_lasso

from oracles.checker import assert_inverses, glasso_violation


def assert_solved(emp_cov, alpha, **settings):
    covariance, precision = graphical_lasso(emp_cov, alpha, **settings)
    assert glasso_violation(emp_cov, precision, alpha) <= 1.01 * settings.get("tol", 1e-4)
    assert_inverses(covariance, precision)
    return precision


@pytest.mark.parametrize("p", [1, 2, 17, 130, 300])
@pytest.mark.parametrize("alpha", [0.05, 0.4])
def test_solves_on_either_side_of_each_block_size(rng, p, alpha):
    assert_solved(np.atleast_2d(np.cov(rng.standard_normal((p, 40)))), alpha)


def test_components_on_threads_equal_those_on_one(rng):
    emp_cov = block_diag(*(np.corrcoef(rng.standard_normal((70, 30))) for _ in range(5)))
    order = rng.permutation(350)
    emp_cov = emp_cov[np.ix_(order, order)]
    alone, shared = (assert_solved(emp_cov, 0.2, n_jobs=n_jobs) for n_jobs in (1, 3))
    assert_allclose(shared, alone, atol=1e-10)


def test_a_matrix_of_penalties_may_free_or_forbid_pairs_of_singular_data(rng):
    emp_cov, alpha = np.cov(rng.standard_normal((20, 10))), np.full((20, 20), 0.1)
    alpha[np.abs(np.subtract.outer(range(20), range(20))) <= 2] = 0
    alpha[0, 9:] = alpha[9:, 0] = np.inf
    precision = assert_solved(emp_cov, alpha, tol=1e-7)
    assert np.diag(precision, 2).all()
    assert not precision[0, 9:].any()


def test_no_penalty_is_the_inverse_if_there_is_one(X):
    emp_cov = np.cov(X.T)
    assert_allclose(assert_solved(emp_cov, 0), np.linalg.inv(emp_cov), atol=1e-9)
    with pytest.raises(DegenerateFitError, match="singular"):
        graphical_lasso(np.cov(X[:8].T), 0)


def test_an_unpenalised_singular_block_has_no_solution(X):
    alpha = np.full((15, 15), 0.1)
    alpha[:10, :10] = 0
    with pytest.raises(DegenerateFitError):
        graphical_lasso(np.cov(X[:6].T), alpha)


def test_one_sweep_warns_and_is_still_positive_definite(rng):
    emp_cov = np.cov(10 * rng.standard_normal((100, 31)))
    with pytest.warns(ConvergenceWarning):
        assert_inverses(*graphical_lasso(emp_cov, 0.1, max_iter=1))


@pytest.mark.parametrize("alpha", [-1, np.nan, "1", np.ones((2, 2)), -np.ones((3, 3)), np.tri(3)])
def test_a_bad_alpha_is_named(alpha):
    with pytest.raises(ValueError, match="alpha"):
        graphical_lasso(np.eye(3), alpha)
