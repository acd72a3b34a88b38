"""Anderson acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from .._common.arrays import Floats

_MEMORY = 12
_RIDGE = 1e-10
_SETBACK = 3


class Anderson:
    """Mixes the last few results so that their residuals cancel as far as they can."""

    def __init__(self) -> None:
        self._results: deque[Floats] = deque(maxlen=_MEMORY)
        self._residuals: deque[Floats] = deque(maxlen=_MEMORY)
        self._smallest = np.inf

    def extrapolate(self, guess: Floats, result: Floats) -> Floats:
        residual = (result - guess).ravel()
        size = float(np.linalg.norm(residual))
        if size > _SETBACK * self._smallest:  # the last leap failed, so go back to a plain step
            fallback, self._smallest = self._results[-1], np.inf
            self._results.clear()
            self._residuals.clear()
            return fallback
        self._smallest = min(size, 1.5 * self._smallest)
        self._results.append(result)
        self._residuals.append(residual)
        if size == 0:
            return result
        products = np.array([[a @ b for a in self._residuals] for b in self._residuals])
        products += _RIDGE * np.diag(products.diagonal()) + _RIDGE * size**2 * np.eye(len(products))
        mix = np.linalg.solve(products, np.ones(len(products)))
        mixed = np.zeros_like(result)
        for share, past in zip(mix / mix.sum(), self._results, strict=True):
            mixed += share * past
        return mixed
