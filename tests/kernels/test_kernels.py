"""The kernels on their own. CI repeats these with bounds checks and in each instruction set."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from sklearn.linear_model import Lasso

from bcd._kernels import glasso, lasso, screening
from bcd._kernels.cpu import has_avx2
from bcd._model.factors import count_precision_entries


def ints(*values):
    return np.array(values, dtype=np.intc)


def unit_rows(rng, count, n):
    rows = rng.standard_normal((count, n))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("n", [2, 5, 16, 37])
def test_the_lasso_equals_one_on_the_kronecker_design(rng, n):
    m, q = 12, 3
    design, weight = unit_rows(rng, m + q, n), rng.uniform(0.5, 2, (q, m))
    root = np.eye(q) + 0.3 * rng.standard_normal((q, q))
    theta, coef, residuals = root.T @ root, np.zeros((q, m)), design[m:].copy()
    regressions = lasso.Regressions(design, m, residuals, ints(0))
    regressions.attach(np.tile(ints(*range(m)), (q, 1)), ints(m, m, m), weight, coef)
    threshold, violation = 0.05 / np.sqrt(np.diag(theta)), np.empty(1)
    for _ in range(50):
        regressions.solve(theta, threshold, ints(0, q), ints(0), 0.01, 1e-13, 100, 1.3, violation)

    oracle = Lasso(0.05 / (n * q), fit_intercept=False, tol=1e-14, max_iter=10**6)
    oracle.fit(np.kron(root, design[:m].T) / weight.ravel(), (root @ design[m:]).ravel())
    assert_allclose(coef, oracle.coef_.reshape(q, m) / weight, atol=1e-7)
    assert_allclose(residuals, design[m:] - coef @ design[:m], atol=1e-13)


def screen_once(design, residuals, threshold, quota):
    q, m = len(residuals), len(design)
    screen = screening.Screen(
        design.astype(np.float32), residuals, np.ones((q, m)), np.ones(q), 0, ints(0)
    )
    bounds, since, until = ints(*range(q + 1)), ints(*[0] * q), ints(*[m] * q)

    def find_stale():
        return screen.find_stale(np.eye(q), threshold, bounds, bounds[:-1], since, until)

    find_stale()
    columns, complete = np.full((q, quota), -1, dtype=np.intc), np.ones(q, dtype=np.uint8)
    slots = np.zeros((3, q, quota))
    screen.renew(since, until, ints(*[quota] * q), columns, ints(*[0] * q), *slots, complete)
    return columns, complete, find_stale


def test_screening_keeps_the_highest_scores_and_admits_an_overflow(rng):
    design, residuals = unit_rows(rng, 2500, 20), unit_rows(rng, 300, 20)
    scores = np.abs(residuals @ design.T)
    columns, complete, _ = screen_once(design, residuals, np.full(300, 0.63), quota=5)
    assert_allclose(np.sort(np.take_along_axis(scores, columns, 1)), np.sort(scores)[:, -5:], 1e-5)
    assert not complete[(scores > 0.63).sum(axis=1) > 5].any()
    assert complete[(scores > 0.629).sum(axis=1) <= 5].all()


def test_a_violator_too_close_for_single_precision_is_not_lost(rng):
    design, residuals = unit_rows(rng, 200, 500), unit_rows(rng, 50, 500)
    second_best = np.sort(np.abs(residuals @ design.T))[:, -2]
    _, complete, _ = screen_once(design, residuals, second_best - 1e-12, quota=1)
    assert not complete.any()


def test_a_row_is_skipped_only_while_it_can_have_no_violator(rng):
    design, residuals = unit_rows(rng, 500, 50), unit_rows(rng, 100, 50)
    columns, _, find_stale = screen_once(design, residuals, np.full(100, 0.5), quota=30)
    residuals += np.linspace(0, 0.5, 100)[:, None] * design[:100]
    scores = np.abs(residuals @ design.T)
    for row, members in zip(scores, columns, strict=True):
        row[members[members >= 0]] = 0
    stale = set(find_stale())
    assert set(np.flatnonzero(scores.max(axis=1) > 0.5)) < stale < set(range(1, 100))


@pytest.mark.parametrize("q", [1, 15, 16, 33, 129, 300, 530])
def test_the_blocked_cholesky_factor(rng, q):
    rows, product = unit_rows(rng, q, q + 300), np.empty((q, q))
    glasso.residual_covariance(rows, ints(0, q), ints(0), product, ints(0))
    assert_allclose(product, rows @ rows.T, atol=1e-14)
    assert not glasso.factor_in_place(product - np.eye(q) * 1.01, ints(0))
    assert glasso.factor_in_place(product, ints(0))
    assert_allclose(np.triu(product), np.linalg.cholesky(rows @ rows.T).T, atol=1e-12)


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
    coef, residuals = np.zeros((1, 1)), np.array(design[-1:])
    regressions = lasso.Regressions(design, p - 1, residuals, ints(0))
    regressions.attach(ints([p - 2]), ints(1), np.ones((1, 1)), coef)
    regressions.solve(np.eye(1), np.zeros(1), ints(0, 1), ints(0), 0, 1e-12, 5, 1, np.empty(1))
    assert_allclose(coef, design[-1] @ design[-2])
    assert_allclose(residuals[0], design[-1] - coef[0] * design[-2], atol=1e-14)


def test_both_instruction_sets_give_the_same_fit():
    script = """
import sys, bcd
X, _ = bcd.datasets.make_scenario(5, random_state=0)
model = bcd.BlockCholesky([40] * 5, lambda1=0.5, tol=1e-9).fit(X)
print(bcd._kernels.INSTRUCTION_SET, model.objective_, abs(model.precision_).sum())
assert sys.float_info.min / 4 > 0, "subnormal numbers are flushed to zero"
"""
    baseline, best = (
        subprocess.check_output(
            [sys.executable, "-P", "-c", script], env={**os.environ, "BCD_SIMD": choice}, text=True
        ).split()
        for choice in ("baseline", "")
    )
    assert (baseline[0], best[0]) == ("baseline", "avx2" if has_avx2() else "baseline")
    assert_allclose(np.array(baseline[1:], dtype=float), np.array(best[1:], dtype=float), 1e-8)
