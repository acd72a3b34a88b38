"""What the suites share. Each sets `self.job`, whose time and peak memory are measured."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from bcd import BlockCholesky

from . import workloads
from .workloads import SMALL


def sizes(*full: int, small: int) -> list[int]:
    return [small] if SMALL else list(full)


@contextmanager
def skipping_missing_tables() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as reason:
        raise NotImplementedError(reason) from None  # asv's way to skip


class _Suite:
    job: Callable[[], object]

    def time_it(self, *_: object) -> None:
        self.job()

    def peakmem_it(self, *_: object) -> None:
        self.job()

    def fit_staged(self, p: int, n: int, **changes: object) -> None:
        X, settings = workloads.staged(p, n)
        self.job = partial(BlockCholesky(**{"n_jobs": 1, **settings, **changes}).fit, X)
