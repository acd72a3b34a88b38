"""The kernels on their own."""

from functools import partial

import numpy as np

from bcd import BlockCholesky, _kernels, graphical_lasso
from bcd.baselines import SCIO

from . import workloads
from .base import _Suite, sizes, skipping_missing_tables
from .workloads import SMALL


class RegressionKernels(_Suite):
    """One column a group, so that the time goes to the checks or, at a low λ1, to the lassos."""

    params = (["screening", "lasso"],)
    param_names = ("kernel",)

    def setup(self, kernel: str) -> None:
        p, lambda1 = (5000, 0.5) if kernel == "screening" else (1000, 0.1)
        self.fit_staged(300 if SMALL else p, 500, groups="ordered", lambda1=lambda1)


class GlassoKernel(_Suite):
    params = (sizes(250, 1000, small=50), [1, 2])
    param_names = ("p", "threads")

    def setup(self, p: int, threads: int) -> None:
        self.job = partial(graphical_lasso, *workloads.random_graph(p), n_jobs=threads)


class GlassoWorkloads(_Suite):
    params = (["G5"] if SMALL else list(workloads.GRAPHS),)
    param_names = ("workload",)

    def setup(self, workload: str) -> None:
        with skipping_missing_tables():
            self.job = partial(graphical_lasso, *workloads.GRAPHS[workload](), n_jobs=1)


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
        module = getattr(_kernels, "pattern", _kernels.solver)  # older commits have it apart
        self.job = partial(module.count_precision_entries, *coef, *theta)
