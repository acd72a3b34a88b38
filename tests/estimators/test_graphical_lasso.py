import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.signal import lfilter
from sklearn.exceptions import ConvergenceWarning

from bcd import BlockCholesky, DegenerateFitError, graphical_lasso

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


def test_an_entry_barely_above_its_penalty_is_found():
    _, precision = graphical_lasso([[1, 0.501, 0.29], [0.501, 1, 0.6], [0.29, 0.6, 1]], 0.5)
    assert_allclose(precision[0, 1], -0.001000001, rtol=1e-6)


@pytest.mark.parametrize("alpha", np.linspace(0.3, 0.6, 16))
def test_easy_chains_converge(alpha):
    normal = np.random.default_rng(int(1000 * alpha)).standard_normal((200, 100))
    emp_cov = np.corrcoef(lfilter([1], [1, -0.5], normal, axis=0))
    assert glasso_violation(emp_cov, graphical_lasso(emp_cov, alpha)[1], alpha) <= 1e-4


@pytest.mark.parametrize("alpha", [1e-2, 3e-4, 1e-6, 1e-9, 0])
def test_a_dense_and_ill_conditioned_answer(real_table, alpha):
    emp_cov = np.corrcoef(real_table("tablets").whole.T)
    assert glasso_violation(emp_cov, graphical_lasso(emp_cov, alpha)[1], alpha) <= 1e-4


@pytest.mark.parametrize("rounding", [12, 6, "single"])
def test_a_rounded_singular_matrix_is_accepted(rng, rounding):
    X = rng.standard_normal((50, 200)) + rng.standard_normal((50, 1))
    exact = np.corrcoef(X.T)
    single = np.corrcoef(X.T.astype(np.float32), dtype=np.float32).astype(float)
    rounded = single if rounding == "single" else exact.round(rounding)
    assert_allclose(graphical_lasso(rounded, 0.3)[1], graphical_lasso(exact, 0.3)[1], atol=1e-4)
    fits = (BlockCholesky([50] * 4, tol=1e-6).fit_covariance(S, 50) for S in (rounded, exact))
    assert_allclose(*(fit.precision_ for fit in fits), atol=1e-4)


def test_pairwise_correlations_are_solved_where_there_is_an_optimum(rng):
    X = rng.standard_normal((100, 30)) + 2 * rng.standard_normal((100, 1))
    emp_cov = pd.DataFrame(np.where(rng.random(X.shape) < 0.2, np.nan, X)).corr().to_numpy()
    assert np.linalg.eigvalsh(emp_cov)[0] < -0.01
    assert glasso_violation(emp_cov, graphical_lasso(emp_cov, 0.1)[1], 0.1) <= 1e-4
    with pytest.raises(ValueError, match=r"indefinite.*pairwise"):
        graphical_lasso(emp_cov, 1e-4)


def test_components_that_are_scattered_among_the_columns(rng):
    blocks = [
        np.corrcoef(rng.standard_normal((q, 40)) + rng.standard_normal(40)) for q in (3, 30, 9)
    ]
    order = np.ix_(*[rng.permutation(42)] * 2)
    covariance, precision = graphical_lasso(block_diag(*blocks)[order], 0.1, tol=1e-9)
    expected = block_diag(*(graphical_lasso(block, 0.1, tol=1e-9)[1] for block in blocks))
    assert_allclose(precision, expected[order], atol=1e-7)
    assert_inverses(covariance, precision)
