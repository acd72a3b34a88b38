"""The limit on BLAS's own threads."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

from .._common.memory import spare_address_space

_BUFFER_BYTES = 3 * 2**25  # 32 MB for each of the two, and as much to spare


@cache
def _libraries(per_thread: bool) -> list[Any]:
    """MKL and an OpenMP OpenBLAS keep a count for each thread, and others one for the process."""
    return [
        library
        for library in ThreadpoolController().select(user_api="blas").lib_controllers
        if per_thread
        == (library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp")
    ]


def _lower(libraries: Sequence[Any], n_threads: int) -> list[int]:
    """Return the counts as they were."""
    counts = [library.num_threads or 1 for library in libraries]
    _set(libraries, [min(count, n_threads) for count in counts])
    return counts


def _set(libraries: Sequence[Any], counts: Sequence[int]) -> None:
    for library, count in zip(libraries, counts, strict=True):
        # From 3.8, threadpoolctl lets the first caller control OpenBLAS, and ignores every other
        # thread, such as the one that has to restore the count.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


@cache
def _claim_buffers() -> None:
    """Have NumPy's and SciPy's BLAS allocate their buffers now, if `ulimit -v` limits memory.

    They keep those. If they found no room later on, they would hang or end the process.
    """
    if (spare := spare_address_space()) < _BUFFER_BYTES:
        raise MemoryError(
            f"The limit that ulimit sets leaves {max(spare, 0) / 1e6:.0f} MB, and BLAS needs "
            f"{_BUFFER_BYTES / 1e6:.0f} MB to start. Raise it."
        )
    if spare < math.inf:
        np.linalg.cholesky(np.eye(2))
        lapack.dpotrf(np.eye(2))


def allowed_here(n_threads: int) -> int:
    """Within the calling thread's own limit, which new threads do not inherit."""
    return min([n_threads, *(library.num_threads or 1 for library in _libraries(True))])


class _BlasLimit:
    """Concurrent fits share one hold on a count that belongs to the process.

    The first to enter saves the count and the last to leave restores it. Those in between
    leave it alone, as another thread may be inside BLAS.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._original: list[int] = []

    @contextmanager
    def __call__(self, n_threads: int) -> Iterator[None]:
        """At most `n_threads`, and never more than the user allows."""
        with self._lock:
            if not self._holders:
                _claim_buffers()
                self._original = _lower(_libraries(False), n_threads)
            self._holders += 1
        own = _lower(_libraries(True), n_threads)
        try:
            yield
        finally:
            _set(_libraries(True), own)
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    _set(_libraries(False), self._original)


limit_blas = _BlasLimit()
