"""The asv suites. Each class sets `self.job`, whose time and peak memory are measured."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bcd import BlockCholesky, BlockCholeskyCV, BlockCholeskyIC, graphical_lasso
from bcd._factors import count_precision_entries
from bcd._kernels import lasso, screening
from bcd._solver.design import design_from_data
from bcd._solver.threads import limit_blas
from bcd.baselines import SCIO

from . import workloads
from .workloads import SMALL


def sizes(*full: int, small: int) -> list[int]:
    return [small] if SMALL else list(full)


class _Suite:
    job: Callable[[], object]

    def time_it(self, *_: object) -> None:
        self.job()

    def peakmem_it(self, *_: object) -> None:
        self.job()

    def fit_staged(self, p: int, n: int, **changes: object) -> None:
        X, settings = workloads.staged(p, n)
        self.job = partial(BlockCholesky(**{"n_jobs": 1, **settings, **changes}).fit, X)


class RegressionKernels(_Suite):
    """The last 100 columns of L(p, 500) on all before them: one check, or the lasso after it."""

    params = (["screening", "lasso"], sizes(10_000, small=300))
    param_names = ("kernel", "p")

    def setup(self, kernel: str, p: int) -> None:
        X, _ = workloads.staged(p, 500)
        rows, q, m = design_from_data(X, np.arange(p), True, False).rows, 100, p - 100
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
            with limit_blas(1):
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
        self.job = partial(count_precision_entries, model.coef_, model.noise_precision_)


class PaperFit(_Suite):
    def setup(self) -> None:
        model = BlockCholesky(n_jobs=1, **workloads.PAPER_SETTINGS)
        self.job = partial(model.fit, workloads.paper())


class Search(_Suite):
    params = (["IC", "CV"],)
    param_names = ("criterion",)

    def setup(self, criterion: str) -> None:
        kind = BlockCholeskyIC if criterion == "IC" else BlockCholeskyCV
        groups = [15] * 2 if SMALL else [40] * 5
        self.job = partial(kind(groups, n_jobs=1).fit, workloads.paper()[:, : sum(groups)])


class GrowthInP(_Suite):
    params = (sizes(2500, 10_000, 40_000, small=400), [None, 3])
    param_names = ("p", "bandwidth")

    def setup(self, p: int, bandwidth: int | None) -> None:
        self.fit_staged(p, 200, bandwidth=bandwidth)


class GrowthInN(_Suite):
    params = (sizes(1000, 10_000, 100_000, small=1000),)
    param_names = ("n",)

    def setup(self, n: int) -> None:
        self.fit_staged(500, n, lambda1=0.1, lambda2=0.05)


class TinyGroups(_Suite):
    params = ([1, 4],)
    param_names = ("size",)

    def setup(self, size: int) -> None:
        p = 400 if SMALL else 5000
        self.fit_staged(p, 500, groups=[size] * (p // size))


class Collinear(_Suite):
    params = (["cumulative", "factors"],)
    param_names = ("kind",)

    def setup(self, kind: str) -> None:
        rng, p = np.random.default_rng(0), 40 if SMALL else 400
        noise, common = rng.standard_normal((80, p)), rng.standard_normal((80, 3))
        X = noise.cumsum(axis=1) if kind == "cumulative" else 0.1 * noise + common @ noise[:3]
        model = BlockCholesky([20] * (p // 20), lambda1=0.05, lambda2=0.02, n_jobs=1)
        self.job = partial(model.fit, X)


class Threads(_Suite):
    params = ([1, 2],)
    param_names = ("threads",)

    def setup(self, threads: int) -> None:
        self.fit_staged(400 if SMALL else 10_000, 500, n_jobs=threads)
