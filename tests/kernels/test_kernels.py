"""The kernels on their own. CI repeats these with bounds checks and in each instruction set."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from sklearn.linear_model import Lasso

from bcd._kernels import solver
from bcd._kernels.cpu import has_avx2
from bcd._model.matrices import count_precision_entries
from bcd._solver.gram import rough_gram


def ints(*values):
    return np.array(values, dtype=np.intc)


def unit_rows(rng, count, n):
    rows = rng.standard_normal((count, n))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def descent(design, q, level, weight=None, grouped=False, single=None, since=0, gram=False):
    """The last q rows on those before, at 2 * level * weight * |A|: one group, or each at Θ = 1."""
    m, ones = len(design) - q, np.ones(q)
    single = design.astype(np.float32) if single is None else single
    table = solver.Table(design, single, *(rough_gram(single) if gram else ()))
    predictors = solver.Predictors(
        ints(*[since] * q),
        ints(*[m] * q),
        np.ones((1, m - since)) if weight is None else weight,
        np.inf,
        None,
    )
    screen = solver.Screen(predictors, solver.Regressions(table, m, q, ints(0)))
    bounds = ints(0, q) if grouped else ints(*range(q + 1))
    return solver.Alternation(
        screen, bounds, 0, 2 * level * ones, ones, 0.05, ones, None, not grouped
    )


def dense(rows, p):
    return csr_array(rows, shape=(len(rows[2]) - 1, p)).toarray()


@pytest.mark.parametrize("n", [16, 37, 90])
def test_the_lasso_equals_one_on_the_kronecker_design(rng, n):
    m, q = 8, 3
    design, weight = unit_rows(rng, m + q, n), rng.uniform(0.5, 2, (q, m))
    fit = descent(design, q, 0.05, weight, grouped=True)
    fit.run(1e-11, 100)
    root = np.linalg.cholesky(dense(fit.precision(), m + q)[:, m:]).T

    oracle = Lasso(0.05 / (n * q), fit_intercept=False, tol=1e-14, max_iter=10**6)
    oracle.fit(np.kron(root, design[:m].T) / weight.ravel(), (root @ design[m:]).ravel())
    assert_allclose(dense(fit.coef(), m), oracle.coef_.reshape(q, m) / weight, atol=1e-7)


@pytest.mark.parametrize("max_iter", [1, 2, 3, 100])
def test_the_violation_covers_predictors_outside_the_working_sets(rng, max_iter):
    design = unit_rows(rng, 2500 + 300, 20)
    fit = descent(design, 300, 0.2)
    fit.run(1e-9, max_iter)
    coef = dense(fit.coef(), 2500)
    gradient = (design[2500:] - coef @ design[:2500]) @ design[:2500].T
    excess = np.where(coef == 0, abs(gradient) - 0.2, abs(gradient - 0.2 * np.sign(coef)))
    assert_allclose(fit.totals()[-1], excess.max(), atol=1e-12)
    assert excess.max() > 0.01 if max_iter == 1 else excess.max() <= 1e-9 or max_iter < 100


@pytest.mark.parametrize("gram", [False, True])
def test_a_violator_too_close_for_single_precision_is_not_lost(rng, gram):
    design = unit_rows(rng, 200 + 50, 500)
    scores = np.abs(design[200:] @ design[:200].T)
    fit = descent(design, 50, scores.max(axis=1) - 1e-11, gram=gram)
    fit.run(1e-13, 10)
    assert_allclose(np.abs(dense(fit.coef(), 200)).sum(axis=1), 1e-11, rtol=1e-3)


def test_the_check_gives_the_same_fit_from_a_gram_matrix(rng):
    design = unit_rows(rng, 1500 + 30, 400)
    design[1500:] += 0.4 * design[rng.integers(1500, size=30)] + 0.4 * design[1499:-1]
    design /= np.linalg.norm(design, axis=1, keepdims=True)
    direct, cached = (descent(design, 30, 0.16, grouped=True, gram=gram) for gram in (False, True))
    assert direct.run(1e-10, 50) < 50 > cached.run(1e-10, 50)
    assert len(direct.coef()[0]) > 30 < len(direct.precision()[0])
    assert_allclose(dense(cached.coef(), 1500), dense(direct.coef(), 1500), atol=1e-8)


@pytest.mark.parametrize("q", [1, 15, 16, 33, 129, 300, 530])
def test_the_blocked_cholesky_factor(rng, q):
    rows = unit_rows(rng, q, q + 300)
    product = rows @ rows.T
    assert not solver.factor_in_place(product - np.eye(q) * 1.01, ints(0))
    assert solver.factor_in_place(product, ints(0))
    assert_allclose(np.triu(product), np.linalg.cholesky(rows @ rows.T).T, atol=1e-12)


@pytest.mark.parametrize(
    ("q", "degree", "n_hubs"), [(1, 0, 0), (40, 2, 0), (300, 6, 0), (500, 2, 3)]
)
def test_the_sparse_factor_and_its_inverse(rng, q, degree, n_hubs):
    linked = rng.random((q, q)) < degree / q
    linked[:, :n_hubs] = rng.random((q, n_hubs)) < 0.5
    lower = np.tril(linked * rng.uniform(-1, 1, (q, q)), -1)
    theta = lower + lower.T
    theta += (0.1 - np.linalg.eigvalsh(theta)[0]) * np.eye(q)
    left, right = (own.astype(np.intc) for own in np.nonzero(lower))
    fit = solver.SparseGlasso(q, left, right, np.inf, ints(0))
    inverse, written = np.linalg.inv(theta), np.zeros((q, q))
    emp_cov, start = (np.append(own.diagonal(), own[left, right]) for own in (inverse, theta))

    log_det, _ = fit.run(emp_cov, np.zeros(len(start)), start, 0, 0, np.inf)
    for share in range(2):
        solver.write_inverse(fit, ints(*range(q)), np.ones(q), written, share, 2)
    assert_allclose(log_det, np.linalg.slogdet(theta)[1])
    assert fit.violation < 1e-11
    assert_allclose(written, inverse, atol=1e-11)


@pytest.mark.parametrize("p", [1, 64, 513, 1100])
def test_the_count_of_the_precisions_entries(rng, p):
    coef, links = np.tril(rng.random((2, p, p)) < 3 / p, -1).astype(float)
    whitener, theta = np.eye(p) + coef, np.eye(p) + links + links.T
    expected = np.count_nonzero(np.tril(whitener.T @ theta @ whitener))
    assert count_precision_entries(csr_array(coef), csr_array(theta)) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="relies on untouched pages being free")
def test_offsets_past_two_to_the_31(rng, tmp_path):
    n, p = 2**12, 2**19 + 2
    design = np.memmap(tmp_path / "design", dtype=float, mode="w+", shape=(p, n))
    design[-2:] = unit_rows(rng, 2, n)
    single = np.memmap(tmp_path / "single", dtype=np.float32, mode="w+", shape=(p, n))
    single[-2:] = design[-2:]
    fit = descent(design, 1, 0, single=single, since=p - 2)
    fit.run(1e-12, 5)
    assert_allclose(dense(fit.coef(), p)[0, -2], design[-1] @ design[-2])


def test_both_instruction_sets_give_the_same_fit(capsys):
    script = """
import sys, bcd
X, _ = bcd.datasets.make_scenario(5, random_state=0)
model = bcd.BlockCholesky([40] * 5, lambda1=0.5, tol=1e-9).fit(X)
print(bcd._kernels.INSTRUCTION_SET, model.objective_, abs(model.precision_).sum())
assert sys.float_info.min / 4 > 0, "subnormal numbers are flushed to zero"
"""
    exec(script, {})
    here = capsys.readouterr().out.split()
    other = {**os.environ, "BCD_SIMD": "" if here[0] == "baseline" else "baseline"}
    there = subprocess.check_output([sys.executable, "-P", "-c", script], env=other, text=True)
    assert {here[0], there.split()[0]} == {"baseline", "avx2" if has_avx2() else "baseline"}
    assert_allclose(np.array(here[1:], dtype=float), np.array(there.split()[1:], dtype=float), 1e-8)


@pytest.mark.parametrize(("q", "density"), [(1, 0), (30, 0), (200, 0.01), (200, 0.05), (40, 1)])
def test_the_sparse_solver_agrees_with_lapack(q, density, rng):
    upper = np.triu(rng.standard_normal((q, q)) * (rng.random((q, q)) < density), 1)
    matrix = upper + upper.T
    matrix += (0.1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(q)
    left, right = (own.astype(np.intc) for own in np.nonzero(upper))
    entries, values = np.append(matrix.diagonal(), upper[left, right]), rng.random((q, 5))
    factor, other = (
        solver.SparseSolver(q, left, right, np.inf, np.zeros(1, np.intc)) for _ in range(2)
    )
    assert_allclose(factor.factorise(entries), np.linalg.slogdet(matrix)[1])
    assert_allclose(factor.invert(), np.linalg.inv(matrix).diagonal())
    assert_allclose(factor.solve(values), np.linalg.solve(matrix, values), atol=1e-10)
    assert other.factorise(-entries) is None


@pytest.mark.parametrize(("rank", "n"), [(0, 3), (1, 1), (2, 5), (9, 4), (150, 70)])
def test_shifted_determinants_and_forms(rng, rank, n):
    root = rng.standard_normal((rank, rank // 2 + 1)) * 10 ** rng.uniform(-2, 2, (rank, 1))
    matrix, vectors, shifts = root @ root.T, rng.standard_normal((rank, n)), np.array([0.06, 1, 64])
    log_dets, forms = solver.shifted_forms(matrix.copy(), vectors.copy(), shifts)
    for shift, log_det, form in zip(shifts, log_dets, forms, strict=True):
        shifted = matrix + shift * np.eye(rank)
        assert_allclose(log_det, np.linalg.slogdet(shifted)[1], atol=1e-7)
        assert_allclose(form, np.sum(vectors * np.linalg.solve(shifted, vectors), 0), rtol=1e-7)
