"""The limit on BLAS's own threads."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """BLAS's thread count belongs to the process, so concurrent fits share one hold on it.

    The first to enter saves the count and the last to leave restores it. Those in between
    leave it alone, as another thread may be inside BLAS.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._original: list[int] = []

    def _set(self, counts: Sequence[int]) -> None:
        for library, count in zip(_blas().lib_controllers, counts, strict=True):
            library.set_num_threads(count)

    @contextmanager
    def __call__(self, n_threads: int) -> Iterator[None]:
        """At most `n_threads`, and never more than the user allows."""
        with self._lock:
            if not self._holders:
                self._original = [library.num_threads for library in _blas().lib_controllers]
                self._set([min(count, n_threads) for count in self._original])
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._set(self._original)


limit_blas = _BlasLimit()
