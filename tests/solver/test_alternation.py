import numpy as np
import pytest

from bcd import BlockCholesky
from bcd._common import memory

from oracles.checker import assert_solves
from oracles.random_problems import KINDS, random_columns
from oracles.textbook import textbook_fit


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_no_iteration_raises_the_objective(rng, kind):
    X = random_columns(rng, kind, 30, 45)
    model = BlockCholesky([15] * 3, lambda1=0.1, lambda2=0.03, tol=1e-9)
    objectives = [model.set_params(max_iter=count).fit(X).objective_ for count in range(1, 8)]
    assert objectives[-1] < objectives[0]
    assert np.diff(objectives).max() < 1e-9


def test_lone_columns_in_large_units_end_where_the_textbook_solver_does(rng):
    X = 100 * np.cumsum(rng.standard_normal((40, 5)) * [1, 0.1, 0.1, 0.1, 0.1], axis=1)
    model = BlockCholesky("ordered", lambda1=5, penalty="plain", tol=1e-8).fit(X)
    coef, _ = textbook_fit(X, [1] * 5, 5, 0)
    assert np.count_nonzero(coef) >= 4
    np.testing.assert_allclose(model.coef_.toarray(), coef, atol=1e-4)


def test_a_tall_table_too_collinear_for_its_gram_matrix(rng):
    X = np.cumsum(rng.standard_normal((3000, 8)) * np.append(1, np.full(7, 1e-5)), axis=1)
    model = BlockCholesky("ordered", lambda1=0, tol=1e-8).fit(X)
    expected = np.abs(np.diag(np.linalg.qr(X - X.mean(axis=0), mode="r"))) / np.sqrt(3000)
    np.testing.assert_allclose(model.noise_scale_, expected, rtol=1e-7)


def test_a_tall_table_in_many_chunks(rng):
    X = 1e6 + np.cumsum(rng.standard_normal((30_000, 20)), axis=1)
    assert_solves(BlockCholesky([10, 10]).fit(X[np.argsort(X[:, 0])]), X)


def test_what_will_not_fit_in_memory_is_refused(monkeypatch, rng):
    X = rng.standard_normal((400, 600))
    dense = BlockCholesky([20] * 30, lambda1=0.15, lambda2=0.05).fit(X)
    monkeypatch.setattr(memory, "memory_limit", lambda: 5e6)
    with pytest.raises(MemoryError, match=r"group of 599 columns.*smaller ordered groups"):
        BlockCholesky([1, 599]).fit(X)
    with pytest.raises(MemoryError, match="Raise lambda1"):
        BlockCholesky([20] * 30, lambda1=1e-4).fit(X)
    with pytest.raises(MemoryError, match="Raise the penalties"):
        dense.edges()


def test_a_row_that_becomes_a_hub_needs_few_iterations(real_table):
    table = real_table("taxi").fold(2)
    X, groups = table.train[:, : sum(table.groups[:2])], table.groups[:2]
    model = BlockCholesky(groups, lambda1=0.88, lambda2=0.44).fit(X)
    assert_solves(model, X)
    assert np.diff(model.noise_precision_.indptr).max() > 500
    assert model.n_iter_ <= 9


@pytest.mark.parametrize("penalty", ["scaled", "plain"])
def test_smooth_curves_end_certified_through_coupled_steps(rng, penalty):
    grid = np.linspace(0, 1, 60)
    X = rng.standard_normal((150, 8)) @ np.exp(-40 * (grid - rng.random((8, 1))) ** 2)
    X += 0.02 * rng.standard_normal(X.shape)
    model = BlockCholesky([15] * 4, lambda1=0.1 if penalty == "scaled" else 3, lambda2=0.01)
    assert_solves(model.set_params(penalty=penalty).fit(X), X)
    assert model.n_iter_ > 2  # the first two go row by row


def test_copied_predictors_and_a_gram_matrix_leave_the_fit_certified(rng):
    counts = np.cumsum(rng.random((260, 330)) < 0.03, axis=1) % 2 + (rng.random((260, 1)) < 0.5)
    X = counts[:, np.sort(rng.integers(5, 330, size=400))] * rng.choice([-1.0, 1.0], 400)
    assert_solves(BlockCholesky([50] * 8).fit(X), X)


@pytest.mark.parametrize("q", [47, 48, 257, 272])
def test_single_precision_gives_way_to_a_tight_tolerance(rng, q):
    X = random_columns(rng, "factor", 60, q)
    assert_solves(BlockCholesky(lambda2=0.2, tol=1e-10).fit(X), X)
