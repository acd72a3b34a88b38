"""The estimate itself, against references, the textbook solver and invariances."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.covariance import graphical_lasso as sklearn_glasso
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso

from bcd import BlockCholesky, BlockCholeskyIC, graphical_lasso
from bcd.datasets import make_scenario

from oracles.checker import assert_inverses, assert_solves, certify
from oracles.textbook import textbook_fit

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "reference_fits.json").read_text())
GROUPS = [5, 4, 6]
both_penalties = pytest.mark.parametrize("penalty", ["scaled", "plain"])


def fit(X, groups=GROUPS, **settings):
    return BlockCholesky(groups, **{"lambda1": 0.3, "lambda2": 0.1, "tol": 1e-9, **settings}).fit(X)


def exact_glasso(emp_cov, alpha):
    """Safe as an oracle only on well-conditioned input."""
    return sklearn_glasso(emp_cov, alpha, tol=1e-10, enet_tol=1e-12, max_iter=2000)[1]


@pytest.mark.parametrize("penalty", ["scaled", "plain", "convex"])
def test_matches_the_reference_fits(penalty):
    case = REFERENCE[penalty]
    penalties = {name: case[name] for name in ("lambda1", "lambda2")}
    model = fit(case["X"], case["groups"], penalty=penalty, **penalties)
    assert_allclose(model.coef_.toarray(), case["coef"], atol=1e-5)
    assert_allclose(model.noise_precision_.toarray(), case["noise_precision"], atol=1e-5)
    if penalty != "plain":
        assert_allclose(model.noise_scale_, case["noise_scale"], atol=1e-5)


def test_matches_the_singular_reference_glasso():
    case = REFERENCE["glasso_singular"]
    emp_cov = np.cov(np.transpose(case["X"]), bias=True)
    _, precision = graphical_lasso(emp_cov, case["alpha"], tol=1e-9)
    assert_allclose(precision, case["precision"], atol=1e-5)
    model = fit(case["X"], None, penalty="plain", lambda2=case["alpha"])
    assert_allclose(model.precision_, case["precision"], atol=1e-5)


@pytest.mark.parametrize(
    ("seed", "n", "lambda1", "lambda2"), [(0, 60, 0.2, 0.1), (1, 40, 0.5, 0.3), (2, 20, 1.1, 0.5)]
)
def test_plain_matches_the_textbook_solver(seed, n, lambda1, lambda2):
    groups = [10, 12, 8]
    X, _ = make_scenario(5, groups, n, random_state=seed)
    coef, theta = textbook_fit(X, groups, lambda1, lambda2)
    model = fit(X, groups, penalty="plain", lambda1=lambda1, lambda2=lambda2)
    assert np.count_nonzero(coef) > 0
    assert_allclose(model.coef_.toarray(), coef, atol=1e-6)
    assert_allclose(model.noise_precision_.toarray(), theta, atol=1e-6)


@both_penalties
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("assume_centered", [False, True])
def test_the_checker_confirms_the_certificate(X, penalty, tol, assume_centered):
    assert_solves(fit(X, penalty=penalty, tol=tol, assume_centered=assume_centered), X)


@pytest.mark.parametrize("settings", [{}, {"bandwidth": 2}, {"groups": "ordered"}])
def test_the_certificate_covers_entries_that_were_screened_out(wide, settings):
    X, groups = wide
    assert_solves(BlockCholesky(**{"groups": groups, **settings}).fit(X), X)


@both_penalties
def test_an_unfinished_fit_warns_is_honest_and_never_rises(rng, penalty):
    X = np.cumsum(rng.standard_normal((100, 60)), axis=1)
    objectives = []
    for max_iter in range(1, 6):
        with pytest.warns(ConvergenceWarning, match="did not converge"):
            model = fit(X, [20] * 3, penalty=penalty, lambda1=0.1, lambda2=0.02, max_iter=max_iter)
        objective, violation = certify(model, X)
        assert (model.converged_, model.n_iter_) == (False, max_iter)
        assert_allclose([model.objective_, model.kkt_violation_], [objective, violation], rtol=1e-4)
        assert_inverses(model.covariance_, model.precision_)
        objectives.append(objective)
    assert np.all(np.diff(objectives) <= 1e-9)


@both_penalties
def test_permuting_within_groups_changes_nothing_else(X, rng, penalty):
    order = np.concatenate([rng.permutation(part) for part in np.split(np.arange(15), [5, 9])])
    expected = fit(X, penalty=penalty).precision_[np.ix_(order, order)]
    assert_allclose(fit(X[:, order], penalty=penalty).precision_, expected, atol=1e-6)


def test_the_precision_is_the_product_of_its_factors(scattered):
    whitener = np.eye(15) - scattered.coef_.toarray()
    product = whitener.T @ scattered.noise_precision_.toarray() @ whitener
    assert_allclose(scattered.precision_, product, atol=1e-12)
    assert_array_equal(scattered.sparse_precision_.toarray(), scattered.precision_)


def test_default_penalties_follow_the_theorem(X):
    model, rate = BlockCholesky(GROUPS).fit(X), np.sqrt(np.log(15) / 60)
    assert_allclose([model.lambda1_, model.lambda2_], [2 * rate, rate])


def test_one_group_is_the_graphical_lasso(X):
    emp_cov, units = np.cov(X.T, bias=True), np.outer(X.std(axis=0), X.std(axis=0))
    assert_allclose(fit(X, None, penalty="plain").precision_, exact_glasso(emp_cov, 0.1), atol=1e-6)
    assert_allclose(fit(X, None).precision_ * units, exact_glasso(emp_cov / units, 0.1), atol=1e-6)


def test_bandwidth_zero_is_block_diagonal(X):
    expected = np.zeros((15, 15))
    for own in np.split(np.arange(15), [5, 9]):
        expected[np.ix_(own, own)] = exact_glasso(np.cov(X[:, own].T, bias=True), 0.1)
    assert_allclose(fit(X, penalty="plain", bandwidth=0).precision_, expected, atol=1e-6)


def test_block_banded_sees_only_the_last_groups(X):
    coef, theta = textbook_fit(X[:, 5:], [4, 6], 0.3, 0.1)
    model = fit(X, penalty="plain", bandwidth=1)
    assert model.coef_[9:, :5].nnz == 0
    assert_allclose(model.coef_[9:, 5:].toarray(), coef[4:], atol=1e-6)
    assert_allclose(model.noise_precision_[9:, 9:].toarray(), theta[4:, 4:], atol=1e-6)


def test_ordered_and_plain_is_a_lasso_of_each_column(X):
    model = fit(X, "ordered", penalty="plain")
    for k in range(1, 15):
        before, variance = np.inf, 1.0
        while abs(variance / before - 1) > 1e-10:
            lasso = Lasso(0.3 * variance / 2, tol=1e-12, max_iter=10_000).fit(X[:, :k], X[:, k])
            before, variance = variance, np.var(X[:, k] - X[:, :k] @ lasso.coef_)
        assert_allclose(model.coef_.toarray()[k, :k], lasso.coef_, atol=1e-6)
        assert_allclose(model.noise_precision_[k, k], 1 / variance, rtol=1e-6)


def test_ordered_and_scaled_is_cscs(X):
    """Row k of the Cholesky factor minimises η' S η - 2 log η_k + λ Σ_{i<k} |η_i|."""
    model, correlation, factor = fit(X, "ordered"), np.corrcoef(X.T), np.zeros((15, 15))
    for k in range(15):
        to_row = np.hstack([np.eye(k + 1, k), -np.eye(k + 1, k), np.eye(k + 1)[:, k:]])

        def objective(parts, k=k, to_row=to_row):
            row, cost = to_row @ parts, np.append(np.full(2 * k, 0.3), -2 / parts[-1])
            pull = correlation[: k + 1, : k + 1] @ row
            value = row @ pull - 2 * np.log(parts[-1]) + 0.3 * parts[:-1].sum()
            return value, 2 * to_row.T @ pull + cost

        bounds, options = [(0, None)] * (2 * k) + [(1e-3, None)], {"ftol": 0, "gtol": 1e-10}
        best = minimize(objective, np.ones(2 * k + 1), jac=True, bounds=bounds, options=options)
        factor[k, : k + 1] = to_row @ best.x / X.std(axis=0)[: k + 1]
    assert_allclose(model.precision_, factor.T @ factor, atol=1e-5)


@both_penalties
def test_banded_without_a_penalty_is_least_squares(X, penalty):
    model, centred = fit(X, "ordered", bandwidth=3, lambda1=0, penalty=penalty), X - X.mean(axis=0)
    for k in range(1, 15):
        expected, band = np.zeros(15), slice(max(k - 3, 0), k)
        expected[band] = np.linalg.lstsq(centred[:, band], centred[:, k], rcond=None)[0]
        assert_allclose(model.coef_.toarray()[k], expected, atol=1e-7)


@both_penalties
def test_weights_scale_each_pair_and_forbid_with_infinity(X, rng, penalty):
    weights = np.triu(rng.choice([0, 0.5, 2, np.inf], (15, 15)), 1)
    weights += weights.T
    model = fit(X, list("abcabcabcabcabc"), penalty=penalty, weights=weights, tol=1e-7)
    assert_solves(model, X)
    assert not (model.coef_ + model.noise_precision_).toarray()[np.isinf(weights)].any()
    doubled = fit(X, penalty=penalty, weights=np.full((15, 15), 2.0)).precision_
    assert_allclose(
        doubled, fit(X, penalty=penalty, lambda1=0.6, lambda2=0.2).precision_, atol=1e-6
    )


def test_a_forbidden_pair_stays_zero_without_a_penalty(X):
    weights = np.ones((15, 15))
    weights[[0, 1, 0, 14], [1, 0, 14, 0]] = np.inf
    model = fit(X, lambda1=0, lambda2=0, weights=weights, tol=1e-7)
    assert_solves(model, X)
    assert model.noise_precision_[0, 1] == model.coef_[14, 0] == 0


@pytest.mark.parametrize("n", [60, 10])
@pytest.mark.parametrize("kind", [BlockCholesky, BlockCholeskyIC])
def test_a_covariance_gives_what_its_data_give(X, n, kind):
    labels = list("abcabcabcabcabc")
    from_data = kind(labels, tol=1e-8).fit(X[:n])
    model = kind(labels, tol=1e-8).fit_covariance(np.cov(X[:n].T, bias=True), n)
    assert_allclose(model.precision_, from_data.precision_, rtol=1e-4, atol=1e-5)
    assert not model.location_.any()
