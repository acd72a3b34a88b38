"""The kernels on their own."""

from functools import partial

import numpy as np
from threadpoolctl import ThreadpoolController

from bcd import BlockCholesky, graphical_lasso
from bcd._kernels import lasso, pattern, screening
from bcd.baselines import SCIO

from . import workloads
from .base import _Suite, sizes
from .workloads import SMALL


class RegressionKernels(_Suite):
    """The last 100 columns of L(p, 500) on all before them: one check, or the lasso after it."""

    params = (["screening", "lasso"], sizes(10_000, small=300))
    param_names = ("kernel", "p")

    def setup(self, kernel: str, p: int) -> None:
        X, _ = workloads.staged(p, 500)
        rows, q, m = np.ascontiguousarray(X.T), 100, p - 100
        rows -= rows.mean(axis=1, keepdims=True)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        blas = ThreadpoolController()
        single, theta = (
            rows.astype(np.float32),
            np.eye(q) + 0.4 * np.eye(q, k=1) + 0.4 * np.eye(q, k=-1),
        )
        threshold, leniency = np.full(q, 0.1), np.broadcast_to(np.ones(m), (q, m))
        bounds, stop = np.array([0, q], dtype=np.intc), np.zeros(1, dtype=np.intc)
        since, until, quota, used = (np.full(q, value, dtype=np.intc) for value in (0, m, 64, 0))
        columns, (weight, zeros) = np.empty((q, 64), dtype=np.intc), np.zeros((2, q, 64))

        def check() -> None:
            columns[:], used[:] = -1, 0
            screen = screening.Screen(single, rows[m:], leniency, np.ones(q), 0, stop)
            screen.find_stale(theta, threshold, bounds, bounds[:1], since, until)
            with blas.limit(limits=1):
                screen.renew(
                    since, until, quota, columns, used, weight, zeros, zeros, np.ones(q, "u1")
                )

        def solve() -> None:
            regressions = lasso.Regressions(rows, m, rows[m:].copy(), stop)
            regressions.attach(columns, used, weight, zeros.copy())
            for _ in range(10):
                regressions.solve(
                    theta, threshold, bounds, bounds[:1], 0.2, 1e-6, 10, 1, np.empty(1)
                )

        check()
        self.job = check if kernel == "screening" else solve


class GlassoKernel(_Suite):
    params = (sizes(250, 1000, small=50), [1, 2])
    param_names = ("p", "threads")

    def setup(self, p: int, threads: int) -> None:
        self.job = partial(graphical_lasso, *workloads.random_graph(p), n_jobs=threads)


class ScioKernel(_Suite):
    def setup(self) -> None:
        self.job = partial(SCIO(0.4, n_jobs=1).fit, workloads.paper())


class PatternKernel(_Suite):
    def setup(self) -> None:
        X, settings = workloads.staged(300 if SMALL else 20_000, 200)
        model = BlockCholesky(bandwidth=3, **settings).fit(X)
        coef, theta = (
            (matrix.indptr.astype(np.int64), matrix.indices.astype(np.intc))
            for matrix in (model.coef_, model.noise_precision_)
        )
        self.job = partial(pattern.count_precision_entries, *coef, *theta)
