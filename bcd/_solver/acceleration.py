"""Acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from .._common.arrays import Floats

_MEMORY = 12  # past results that Anderson's method mixes
_RIDGE = 1e-10  # keeps the mixing weights defined where the residuals are collinear
_SETBACK_RATIO = 3  # a step that multiplies the residual's norm by more than this is undone
_PATIENCE = 8  # steps in which the residual may fail to halve before momentum takes over


class Accelerator:
    """Anderson's method, which mixes the last results so that their residuals nearly cancel.

    That gets stuck where the residual is small but has no zero. So while the residual does not
    halve, Nesterov's momentum carries the iteration on in its own direction.
    """

    def __init__(self) -> None:
        self._results: deque[Floats] = deque(maxlen=_MEMORY)
        self._residuals: deque[Floats] = deque(maxlen=_MEMORY)
        self._milestone, self._last_size = np.inf, np.inf
        self._since_halving = self._streak = 0

    @property
    def is_coasting(self) -> bool:
        """Whether momentum has taken over from Anderson's method."""
        return self._since_halving > _PATIENCE

    def extrapolate(self, guess: Floats, result: Floats) -> Floats:
        """Return the next guess, given that one step of the iteration took `guess` to `result`."""
        residual = (result - guess).ravel()
        size, previous_size = float(np.linalg.norm(residual)), self._last_size
        self._last_size = size
        self._since_halving += 1
        if size <= self._milestone / 2:
            self._milestone, self._since_halving, self._streak = size, 0, 0
        if self.is_coasting:
            return self._momentum_step(result, residual, size)
        if size > _SETBACK_RATIO * previous_size:  # the extrapolation failed: take a plain step
            self._residuals.clear()
            self._last_size = np.inf
            return self._results[-1]
        self._results.append(result)
        self._residuals.append(residual)
        return self._anderson_step() if size > 0 else result

    def _momentum_step(self, result: Floats, residual: Floats, size: float) -> Floats:
        """Extend the last move, with a momentum that restarts if the residual opposes it."""
        move = result - self._results[-1]
        self._results.append(result)
        self._residuals.clear()
        self._milestone = max(self._milestone, size)
        self._streak = self._streak + 1 if move.ravel() @ residual > 0 else 0
        return result + self._streak / (self._streak + 3) * move

    def _anderson_step(self) -> Floats:
        """Return the affine combination of recent results whose combined residual is least."""
        products = np.array([[a @ b for a in self._residuals] for b in self._residuals])
        products += _RIDGE * np.diag(products.diagonal())
        shares = np.linalg.solve(products, np.ones(len(products)))
        mixed = np.zeros_like(self._results[-1])
        for share, result in zip(
            shares[::-1] / shares.sum(), reversed(self._results), strict=False
        ):
            mixed += share * result
        return mixed
