"""Held-out scores with common factors, and the choice of c and ρ, which needs no further fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats
from .._model.kalman import filter_groups
from .._solver.solution import Solution, stack_rows
from .._solver.trimming import Trimmed
from .criteria import Loss, Misses, count_parameters
from .folds import Fold


class Blend(NamedTuple):
    """Σ = c Σ_s + L L', where L also has a share ρ of the trimmed table's own covariance."""

    c: float = 1
    rho: float = 0


class Blends(NamedTuple):
    """The values to choose from."""

    cs: Sequence[float] = (1,)
    rhos: Sequence[float] = (0,)

    def best(self, deviances: Floats) -> Blend:
        """`deviances` has a row for each ρ, and a column for each c."""
        row, column = divmod(int(deviances.argmin()), len(self.cs))
        return Blend(float(self.cs[column]), float(self.rhos[row]))


class HeldOutNoise:
    """A fold's held-out rows and its loadings, each less what a sparse fit predicts of them.

    The fit may cover only some groups. Its likelihood then learns the factors from those alone, and
    so is still that of a density: of each such group, given all before it.
    """

    def __init__(self, fold: Fold, trimmed: Trimmed, parts: Sequence[Solution], loss: Loss) -> None:
        assert fold.held_out is not None
        design, groups = trimmed.design, fold.problem.layout.groups
        parts = sorted(parts, key=lambda part: part.first)
        rows = np.concatenate([np.arange(part.first, part.end) for part in parts])
        coef = stack_rows([part.coef_rows for part in parts]).matrix(len(groups))
        theta = stack_rows([part.theta_rows for part in parts])
        self._theta = theta._replace(indices=np.searchsorted(rows, theta.indices).astype(np.intc))
        self._variables = variables = fold.held_out.standardised(design)
        # For each part: where its first group starts in the table, and its number of columns.
        self._runs = [(fold.problem.layout.until[own.first], own.end - own.first) for own in parts]
        self._noise = variables[rows] - coef @ variables
        self._directions = trimmed.directions[rows] - coef @ trimmed.directions
        self._bounds = np.flatnonzero(np.diff(groups[rows], prepend=-1, append=-1))
        log_det = sum(part.log_det for part in parts)
        self._log_norm = np.log(2 * np.pi * design.scale[rows] ** 2).sum() - log_det
        self._to_fold_units = (design.scale[rows] / fold.problem.design.scale[rows])[:, None]
        self._price = loss.price * sum(map(count_parameters, parts)) / design.n_samples
        self._trimmed, self._shares, self._loss = trimmed, fold.held_out.shares, loss

    def deviances(self, blends: Blends) -> Floats:
        """Of each blend, up to a constant. The cap on a distance is here that of a whole row."""
        size, theta = len(self._noise), self._theta.matrix(len(self._noise))
        lengths = np.array([self._trimmed.lengths(rho) for rho in blends.rhos])
        directions = self._directions[:, lengths.any(axis=0)]
        lengths, weighted = lengths[:, None, lengths.any(axis=0)], theta @ directions
        # In the eigenvectors of B' Θ B, every c is a sum over the rank. The first axis is ρ's.
        values, vectors = np.linalg.eigh(directions.T @ weighted * lengths * lengths.swapaxes(1, 2))
        pulls = (vectors.swapaxes(1, 2) * lengths @ (weighted.T @ self._noise)) ** 2
        cs = np.array(blends.cs, dtype=float)[:, None]
        totals = cs + values.clip(0)[:, None]
        distances = (np.sum(self._noise * (theta @ self._noise), axis=0) - 1 / totals @ pulls) / cs
        log_dets = (size - values.shape[1]) * np.log(cs[:, 0]) + np.log(totals).sum(axis=2)
        return log_dets + self._loss.capped(distances, size) @ self._shares

    def score(self, blend: Blend) -> float:
        loadings = self._trimmed.loadings(blend.rho, self._directions)
        theta = self._theta._replace(data=self._theta.data / blend.c).matrix(len(self._noise))
        filtered = filter_groups(self._noise, loadings, theta, self._bounds)
        is_whole = len(self._noise) == len(self._variables)
        errors = filtered.errors if is_whole else self._errors_in_sample(loadings, blend.rho)
        errors = np.add.reduceat(np.abs(errors) * self._to_fold_units, self._bounds[:-1])
        sizes = np.diff(self._bounds)[:, None] * np.ones(len(self._shares))
        log_norm = self._log_norm + len(self._noise) * np.log(blend.c) + filtered.log_det
        misses = Misses(errors, filtered.distances, sizes)
        return self._loss.total(misses, log_norm, self._shares) + self._price

    def _errors_in_sample(self, noise_loadings: Floats, rho: float) -> Floats:
        """Forecasts take the factors from all earlier columns, as if those had independent noise.

        From the sample alone they would hardly be known, and would seem to forecast nothing.
        """
        loadings, errors = self._trimmed.loadings(rho), self._noise.copy()
        information, pull = (
            np.eye(loadings.shape[1]),
            np.zeros((loadings.shape[1], errors.shape[1])),
        )
        seen = first = 0
        for until, size in self._runs:
            information += loadings[seen:until].T @ loadings[seen:until]
            pull += loadings[seen:until].T @ self._variables[seen:until]
            own = slice(first, first + size)
            errors[own] -= noise_loadings[own] @ np.linalg.solve(information, pull)
            seen, first = until, own.stop
        return errors
