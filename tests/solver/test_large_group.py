"""The sparse solver, for a large group without predictors."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_triangular

import bcd
from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV, BlockCholeskyIC, graphical_lasso
from bcd._common import memory
from bcd._estimators.preparing import prepare_table
from bcd._solver import pairs, sparse_glasso, sparsity
from bcd._solver.problem import Stopping

from oracles.checker import assert_inverses, assert_solves, certify, glasso_violation
from oracles.random_problems import KINDS, random_columns, random_problem
from search.helpers import solve


def lattice(rng, side, n, link=-0.22):
    path = np.eye(side, k=1) + np.eye(side, k=-1)
    precision = np.eye(side**2) + link * (np.kron(path, np.eye(side)) + np.kron(np.eye(side), path))
    return solve_triangular(np.linalg.cholesky(precision).T, rng.standard_normal((side**2, n))).T


def chain(rng, p, n):
    X = rng.standard_normal((n, p))
    for j in range(1, p):
        X[:, j] += 0.6 * X[:, j - 1]
    return X


@pytest.fixture
def sparse_fits(monkeypatch):
    """The sizes of the components that the sparse solver has finished."""
    sizes, as_matrix = [], sparse_glasso._as_matrix
    monkeypatch.setattr(
        sparse_glasso, "_as_matrix", lambda *own: sizes.append(len(own[0])) or as_matrix(*own)
    )
    return sizes


@pytest.fixture
def forced(monkeypatch, sparse_fits):
    """Every component goes to the sparse solver, which keeps it for as long as it gains."""
    monkeypatch.setattr(sparsity, "FEWEST_COLUMNS", 2)
    monkeypatch.setattr(sparsity, "is_sparse", lambda *_: True)
    monkeypatch.setattr(sparse_glasso, "_dense_cost", lambda *_: 1e10)
    monkeypatch.setattr(pairs, "_TILE_HEIGHT", 24)
    monkeypatch.setattr(pairs, "_TILE_WIDTH", 40)
    return sparse_fits


@pytest.fixture
def no_dense_room(monkeypatch):
    """For a group of over 500 columns."""
    monkeypatch.setattr(memory, "memory_limit", lambda: 60 * 500**2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", ["scaled", "plain", "convex"])
def test_the_sparse_and_dense_solvers_agree(request, monkeypatch, rng, kind, penalty):
    X = random_columns(rng, kind, 40, 90)
    X *= rng.uniform(0.7, 1.4, 90) / X.std(axis=0)
    model = BlockCholesky(lambda2=0.25, penalty=penalty, tol=1e-8)
    dense = model.fit(X).precision_
    finished = request.getfixturevalue("forced")
    monkeypatch.setattr(sparse_glasso, "has_dense_room", lambda _: False)
    assert_solves(model.fit(X), X)
    assert finished
    assert_allclose(model.precision_, dense, atol=1e-6)


def test_weights_may_forbid_a_pair_or_free_it(rng, forced):
    X, weights = (
        lattice(rng, 9, 150),
        np.triu(rng.choice([0, 0.5, 1, 2, np.inf], (81, 81), p=[0.01, 0.2, 0.5, 0.2, 0.09]), 1),
    )
    model = BlockCholesky(lambda2=0.2, weights=weights + weights.T).fit(X)
    assert_solves(model, X)
    assert forced == [81]


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("max_iter", [1, 100])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_certificate_covers_pairs_that_were_never_listed(monkeypatch, forced, n_jobs, max_iter):
    monkeypatch.setattr(sparse_glasso, "has_dense_room", lambda _: False)
    # W links the two ends of each path strongly, and S shows no sign of that.
    block = np.array([[1, 0.68, 0], [0.68, 1, 0.68], [0, 0.68, 1]])
    X = np.kron(np.eye(30), np.linalg.cholesky(block).T)
    X += 0.01 * np.roll(X, 3, axis=1)
    model = BlockCholesky(lambda2=0.005, assume_centered=True, n_jobs=n_jobs, max_iter=max_iter)
    _, violation = certify(model.fit(X), X)
    assert forced
    assert_allclose(model.kkt_violation_, violation, rtol=1e-6, atol=1e-10)
    assert model.converged_ == (max_iter == 100)


@pytest.mark.parametrize("kind", ["entry", "pooled"])
def test_learned_weights_and_unlinked_columns_give_the_dense_fit(request, rng, kind):
    X, stopping = lattice(rng, 10, 80), Stopping(1e-9, 100)
    problem = prepare_table(X, None, BlockCholesky([70, 30]).get_params()).problem
    problem = replace(problem, stopping=stopping).unlinking([3, 41])
    problem = problem.reweighted(kind, [solve(problem, 0.5, 0.2)])
    dense = solve(problem, 0.5, 0.3)
    finished = request.getfixturevalue("forced")
    assert_allclose(solve(problem, 0.5, 0.3).theta.toarray(), dense.theta.toarray(), atol=1e-7)
    assert finished


def test_hard_problems_end_certified_with_the_sparse_solver_forced_on(forced):
    for seed in range(16):
        X, _, _, lambda2 = random_problem(seed, lowest=-3)
        assert certify(BlockCholesky(lambda2=lambda2).fit(X), X)[1] <= 1.01e-4
    assert len(forced) >= 8


def test_it_is_picked_by_itself_and_no_thread_changes_the_fit(rng, sparse_fits):
    X = lattice(rng, 30, 400)
    one, two = (BlockCholesky(lambda2=0.2, n_jobs=n_jobs).fit(X) for n_jobs in (1, 2))
    assert sparse_fits == [900, 900]
    assert_solves(one, X)
    assert_allclose(two.precision_, one.precision_, atol=1e-12)


def test_a_hub_and_small_components_beside_later_groups(rng, sparse_fits):
    X = np.hstack([chain(rng, 700, 300), rng.standard_normal((300, 60))])
    X[:, 1:400] += 0.8 * X[:, :1]
    X[:, 400:700] += 0.3 * rng.standard_normal((300, 1))
    assert_solves(BlockCholesky([740, 20], lambda2=0.42).fit(X), X)
    assert sparse_fits


@pytest.mark.parametrize("as_matrix", [False, True])
def test_the_graphical_lasso_picks_it_too(rng, sparse_fits, as_matrix):
    X = np.hstack([lattice(rng, 26, 500), chain(rng, 20, 500)])[:, rng.permutation(696)]
    scale = rng.uniform(0.9, 1.1, 696) * (10.0 ** rng.integers(-20, 20, 696) if as_matrix else 1)
    emp_cov = np.corrcoef(X.T) * np.outer(scale, scale)
    emp_cov, alpha = (emp_cov + emp_cov.T) / 2, 0.2 * np.outer(scale, scale) if as_matrix else 0.2
    covariance, precision = graphical_lasso(emp_cov, alpha, n_jobs=2)
    assert len(sparse_fits) == 1
    assert glasso_violation(emp_cov, precision, alpha) <= 1e-4
    assert_inverses(covariance, precision)


def test_a_fill_without_room_is_refused_with_a_lambda2_that_has_room(rng, no_dense_room):
    X = chain(rng, 3000, 100)
    with pytest.raises(MemoryError, match="Raise lambda2 to about") as refusal:
        BlockCholesky(lambda2=0.2).fit(X)
    named = float(re.search(r"about ([\d.]+),", str(refusal.value))[1])
    assert 0.2 < named < 0.7
    assert BlockCholesky(lambda2=named).fit(X).converged_


def test_a_fill_that_only_the_ordering_shows_is_refused_too(rng, no_dense_room):
    X = rng.standard_normal((100, 2500))
    with pytest.raises(MemoryError, match="Raise lambda2 to about"):
        BlockCholesky(lambda2=0.25, penalty="plain").fit(X)


@pytest.mark.parametrize("search", [BlockCholeskyIC, BlockCholeskyCV, BlockCholeskyAuto])
def test_a_search_stays_where_there_is_room(rng, no_dense_room, search):
    X = chain(rng, 900, 120)
    model = search().fit(X)
    assert model.converged_
    edges = getattr(model, "sparse_part_", model).noise_precision_
    assert np.count_nonzero(edges.diagonal(1)) > 850 > edges.nnz / 6


def test_a_given_grid_marks_what_has_no_room(rng, no_dense_room):
    X = chain(rng, 3000, 100)
    with pytest.warns(UserWarning, match="edge"):
        model = BlockCholeskyIC(lambda2s=[0.45, 0.1]).fit(X)
    assert model.search_results_["status"].tolist() == ["ok", "too dense"]
    with pytest.raises(MemoryError, match="every lambda2 tried"):
        BlockCholeskyIC(lambda2s=[0.12, 0.1]).fit(X)


def test_such_a_model_scores_lists_its_edges_and_is_saved(rng, no_dense_room, tmp_path):
    X = chain(rng, 1500, 120)
    model = BlockCholesky(lambda2=0.35).fit(X[:100])
    theta, centred = model.noise_precision_.toarray(), X[100:] - X[:100].mean(axis=0)
    distance = np.mean(np.sum(centred @ theta * centred, axis=1))
    expected = (np.linalg.slogdet(theta)[1] - distance - 1500 * np.log(2 * np.pi)) / 2
    assert_allclose(model.score(X[100:]), expected)
    assert len(model.edges()) == np.count_nonzero(np.triu(theta, 1))
    model.save(tmp_path / "model.npz")
    assert_allclose(bcd.load(tmp_path / "model.npz").score(X[100:]), expected)


def two_chains(rng, q, n):
    """Each column of the second group has the same one of the first as its parent."""
    first = chain(rng, q, n)
    return np.hstack([first, 0.8 * first + chain(rng, q, n)])


@pytest.mark.parametrize("kind", KINDS)
def test_the_two_step_fit_solves_a_later_group_sparsely(request, monkeypatch, rng, kind):
    X = random_columns(rng, kind, 40, 120)
    weights = np.triu(rng.choice([0.8, 1, 3, np.inf], (120, 120)), 1)
    model = BlockCholesky([30, 90], lambda2=0.3, penalty="two-step", weights=weights + weights.T)
    dense = model.set_params(tol=1e-8).fit(X).objective_
    finished = request.getfixturevalue("forced")
    monkeypatch.setattr(sparse_glasso, "has_dense_room", lambda _: False)
    assert_solves(model.fit(X), X)
    assert sum(finished) > 30
    assert_allclose(model.objective_, dense, rtol=1e-7)


@pytest.mark.usefixtures("no_dense_room")
def test_only_the_two_step_fit_takes_a_later_group_without_room_to_be_dense(rng, monkeypatch):
    X, settings = two_chains(rng, 600, 150), {"lambda1": 0.7, "lambda2": 0.35}
    with pytest.raises(MemoryError, match="penalty='two-step'"):
        BlockCholesky([600, 600], **settings).fit(X)
    model = BlockCholesky([600, 600], penalty="two-step", **settings).fit(X)
    alone = BlockCholesky([600, 600], penalty="two-step", n_jobs=1, **settings).fit(X)
    with pytest.raises(MemoryError, match="Raise lambda2"):
        BlockCholesky([600, 600], penalty="two-step", lambda2=0).fit(X)
    monkeypatch.undo()
    assert_solves(model, X)
    assert_allclose(model.precision_, alone.precision_, atol=1e-10)
    assert np.mean(model.coef_.diagonal(-600) != 0) > 0.99


@pytest.mark.usefixtures("no_dense_room")
@pytest.mark.parametrize(
    "model",
    [
        BlockCholeskyIC([520, 520], penalty="two-step", criterion="ebic"),
        BlockCholeskyAuto([520, 520], cv=2, factors=0),
        BlockCholeskyAuto([520, 520], cv=2, goal="graph"),
    ],
)
def test_a_search_takes_a_later_group_without_room_to_be_dense(rng, model):
    assert model.fit(two_chains(rng, 520, 120)).converged_
    assert np.mean(model.coef_.diagonal(-520) != 0) > 0.95
