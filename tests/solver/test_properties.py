import warnings

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning

from bcd import BlockCholesky, BlockCholeskyIC, DegenerateFitError

from oracles.checker import certify
from oracles.random_problems import KINDS, random_columns, random_problem


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    sizes = draw(st.lists(st.integers(1, 9), min_size=1, max_size=5))
    n, p = draw(st.integers(2, 50)), sum(sizes)
    X = random_columns(rng, draw(st.sampled_from(KINDS)), n, p)
    if draw(st.booleans()):
        rank = draw(st.integers(1, p))
        X = X[:, :rank] @ rng.standard_normal((rank, p))
    X = X * 10 ** (draw(st.sampled_from([0, 1, 6])) * rng.uniform(-1, 1, p))
    weights = np.triu(rng.choice(draw(st.sampled_from([[0.5, 2], [0, 1, np.inf]])), (p, p)), 1)
    return X, {
        "groups": rng.permutation(np.repeat(list("abcde")[: len(sizes)], sizes)).tolist(),
        "penalty": draw(st.sampled_from(["scaled", "plain", "two-step"])),
        "bandwidth": draw(st.none() | st.integers(0, 3)),
        "weights": weights + weights.T if draw(st.booleans()) else None,
        "assume_centered": draw(st.booleans()),
        "max_iter": draw(st.sampled_from([1, 15])),
    }


def assert_certified_or_explained(model, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.filterwarnings("ignore", "X is square|The rows have a constant sum")
        try:
            model.fit(X)
        except DegenerateFitError:
            # With every pair penalised, the scaled objective always has a minimum.
            free = 0 in (getattr(model, "lambda1", 1), getattr(model, "lambda2", 1))
            assert model.penalty == "plain" or free or model.weights is not None
            return
    assert model.converged_ == (not caught) == (model.kkt_violation_ <= model.tol)
    theta = model.noise_precision_.toarray()
    np.linalg.cholesky(theta / np.outer(*[np.sqrt(np.diag(theta))] * 2))
    assert np.isfinite(model.precision_).all()
    assert np.array_equal(model.precision_, model.precision_.T)
    _, violation = certify(model, X)
    assert violation <= 1.05 * model.tol if model.converged_ else violation > 0.95 * model.tol


penalties = st.sampled_from([0, 0.01, 0.1, 0.5, 3])


@settings(max_examples=300)
@given(problems(), penalties, penalties)
def test_a_fit_is_certified_or_says_why_not(problem, lambda1, lambda2):
    X, options = problem
    assert_certified_or_explained(BlockCholesky(lambda1=lambda1, lambda2=lambda2, **options), X)


@settings(max_examples=40)
@given(problems())
def test_a_search_is_certified_or_says_why_not(problem):
    X, options = problem
    assert_certified_or_explained(BlockCholeskyIC(**options), X)


def test_the_start_of_the_reliability_sweep_converges():
    for seed in range(40):
        X, sizes, lambda1, lambda2 = random_problem(seed)
        model = BlockCholesky(sizes, lambda1=lambda1, lambda2=lambda2).fit(X)
        assert certify(model, X)[1] <= 1.01 * model.tol
