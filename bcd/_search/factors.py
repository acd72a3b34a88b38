"""Held-out scores with common factors, and the choice of c and ρ, which needs no further fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack

from .._common.arrays import Floats
from .._model.kalman import filter_groups
from .._solver.solution import Solution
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

    The fit may cover only some groups. The factors are then learned from those alone, so a score
    is still that of a density: of each such group, given all before it.
    """

    def __init__(self, fold: Fold, trimmed: Trimmed, parts: Sequence[Solution], loss: Loss) -> None:
        assert fold.held_out is not None
        design, parts = trimmed.design, sorted(parts, key=lambda part: part.first)
        rows = np.concatenate([np.arange(part.first, part.end) for part in parts])
        p, variables = len(design.scale), fold.held_out.standardised(design)
        coef = vstack([part.coef_rows.matrix(p) for part in parts], format="csr")
        self._theta = csr_array(
            block_diag([own.theta_rows.matrix(p)[:, own.first : own.end] for own in parts])
        )
        self._noise = variables[rows] - coef @ variables
        self._directions = trimmed.directions[rows] - coef @ trimmed.directions
        self._bounds = np.flatnonzero(
            np.diff(fold.problem.layout.groups[rows], prepend=-1, append=-1)
        )
        self._log_norm = np.log(2 * np.pi * design.scale[rows] ** 2).sum() - sum(
            own.log_det for own in parts
        )
        self._to_fold_units = (design.scale / fold.problem.design.scale)[rows, None]
        self._price = loss.price * sum(map(count_parameters, parts)) / design.n_samples
        self._trimmed, self._shares, self._loss = trimmed, fold.held_out.shares, loss

    def deviances(self, blends: Blends) -> Floats:
        """Of each blend, up to a constant. The cap on a distance is here that of a whole row."""
        weighted, size = self._theta @ self._directions, len(self._noise)
        gram, pull = self._directions.T @ weighted, weighted.T @ self._noise
        squares = np.sum(self._noise * (self._theta @ self._noise), axis=0)
        cs, table = np.array(blends.cs, dtype=float)[:, None], []
        for rho in blends.rhos:
            lengths = self._trimmed.lengths(rho)
            used = slice(len(lengths))
            values, vectors = np.linalg.eigh(gram[used, used] * np.outer(lengths, lengths))
            values, pulls = values.clip(0), (vectors.T * lengths @ pull[used]) ** 2
            distances = (squares - (1 / (cs + values)) @ pulls) / cs
            log_dets = size * np.log(cs[:, 0]) + np.log1p(values / cs).sum(axis=1)
            table.append(log_dets + self._loss.capped(distances, size) @ self._shares)
        return np.array(table)

    def score(self, blend: Blend) -> float:
        lengths = self._trimmed.lengths(blend.rho)
        loadings = self._directions[:, : len(lengths)] * lengths
        filtered = filter_groups(self._noise, loadings, self._theta / blend.c, self._bounds)
        errors = np.add.reduceat(np.abs(filtered.errors) * self._to_fold_units, self._bounds[:-1])
        sizes = np.diff(self._bounds)[:, None] * np.ones(len(self._shares))
        log_norm = self._log_norm + len(self._noise) * np.log(blend.c) + filtered.log_det
        misses = Misses(errors, filtered.distances, sizes)
        return self._loss.total(misses, log_norm, self._shares) + self._price
