"""Whole fits."""

from functools import partial

import numpy as np

import bcd
from bcd import BlockCholesky, BlockCholeskyCV, BlockCholeskyIC

from . import workloads
from .base import _Suite, sizes, skipping_missing_tables
from .oracles.real_tables import NINE, WIDE, load_table
from .oracles.repeated_rows import repeated_rows
from .workloads import SMALL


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


class RealSearch(_Suite):
    params = (["yields"] if SMALL else [*NINE, "tecator"], ["IC", "CV"])
    param_names = ("table", "criterion")
    timeout = 300

    def setup(self, name: str, criterion: str) -> None:
        with skipping_missing_tables():
            table = load_table(name).fold(0)
        kind = BlockCholeskyIC if criterion == "IC" else BlockCholeskyCV
        self.job = partial(kind(table.groups, n_jobs=1).fit, table.train)


class GridSearch(_Suite):
    timeout = 300

    def setup(self) -> None:
        X, settings = workloads.staged(200 if SMALL else 2000, 500)
        self.job = partial(BlockCholeskyIC(n_jobs=1, **workloads.search_grid(settings)).fit, X)


class Automatic(_Suite):
    params = (["predict", "graph"], [0, 0.1])
    param_names = ("goal", "missing")
    timeout = 300

    def setup(self, goal: str, missing: float) -> None:
        if not hasattr(bcd, "BlockCholeskyAuto"):
            raise NotImplementedError("this commit has no BlockCholeskyAuto")
        groups = [5] * 2 if SMALL else [20] * 5
        X, _ = bcd.datasets.make_staged(groups, 150, random_state=0)
        X[np.random.default_rng(0).random(X.shape) < missing] = np.nan
        self.job = partial(bcd.BlockCholeskyAuto(groups, goal=goal, n_jobs=1).fit, X)


class WideFit(_Suite):
    params = (["stocks"] if SMALL else list(WIDE),)
    param_names = ("table",)
    timeout, number, repeat, rounds, warmup_time = 900, 1, 1, 1, 0

    def setup(self, name: str) -> None:
        with skipping_missing_tables():
            table = load_table(name).fold(2)
        self.job = partial(BlockCholesky(table.groups, n_jobs=1).fit, table.train)


class TwoStepFit(_Suite):
    params = (["stocks", "two-chains"] if SMALL else [*WIDE, "two-chains"],)
    param_names = ("table",)
    timeout, number, repeat, rounds, warmup_time = 600, 1, 1, 1, 0

    def setup(self, name: str) -> None:
        if "two-step" not in (BlockCholesky.__doc__ or ""):
            raise NotImplementedError("this commit has no two-step fit")
        if name == "two-chains":
            X, settings = workloads.two_chains(), workloads.TWO_CHAINS
        else:
            with skipping_missing_tables():
                table = load_table(name).fold(2)
            X, settings = table.train, {"groups": table.groups, "penalty": "two-step"}
        self.job = partial(BlockCholesky(n_jobs=1, **settings).fit, X)


class LargeGroup(_Suite):
    params = (["chain-10000"] if SMALL else list(workloads.LARGE_GROUPS),)
    param_names = ("workload",)
    timeout, number, repeat, rounds, warmup_time = 600, 1, 1, 1, 0

    def setup(self, name: str) -> None:
        make, lambda2 = workloads.LARGE_GROUPS[name]
        with skipping_missing_tables():
            self.job = partial(BlockCholesky(lambda2=lambda2, n_jobs=1).fit, make())


class WideAutomatic(_Suite):
    params = (["stocks"] if SMALL else list(WIDE), ["predict", "graph"])
    param_names = ("table", "goal")
    timeout, number, repeat, rounds, warmup_time = 600, 1, 1, 1, 0

    def setup(self, name: str, goal: str) -> None:
        if not hasattr(getattr(bcd, "BlockCholeskyAuto", None), "n_factors_"):
            raise NotImplementedError("this commit takes minutes or hours on these tables")
        with skipping_missing_tables():
            table = load_table(name).fold(2)
        model = bcd.BlockCholeskyAuto(table.groups, goal=goal, cv=table.cv, n_jobs=1)
        self.job = partial(model.fit, table.train)


class GrowthInTimes(_Suite):
    params = (sizes(50, 500, 5000, small=10),)
    param_names = ("n_times",)
    timeout = 300

    def setup(self, n_times: int) -> None:
        if not hasattr(getattr(bcd, "BlockCholeskyAuto", None), "shared_"):
            raise NotImplementedError("this commit has no shared model")
        model = bcd.BlockCholeskyAuto([20] * n_times, n_jobs=1)
        self.job = partial(model.fit, repeated_rows(100, n_times, 20))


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
