"""How a fit with common factors misses held-out rows, under any blend and with no further fit."""

import numpy as np

from .._common.arrays import Floats
from .._model.algebra import paired_sums
from .._model.kalman import filter_groups
from .._solver.solution import stack_rows
from .assembly import Blend
from .fitting import Fitted
from .folds import Fold
from .loss import Loss, Misses


class FactorNoise:
    """A fold's held-out rows and its loadings, each less what the sparse part predicts of them.

    The fit may cover only some groups. Its likelihood then learns the factors from those alone, and
    so is still that of a density: of each such group, given all before it.
    """

    def __init__(self, fold: Fold, fitted: Fitted, loss: Loss) -> None:
        assert fold.held_out is not None
        assert fitted.trimmed is not None
        self._trimmed, self._layout = fitted.trimmed, fold.problem.layout
        self._parts = fitted.in_order()
        design, directions, parts = self._trimmed.design, self._trimmed.directions, self._parts
        rows = np.concatenate([np.arange(part.first, part.end) for part in parts])
        coef = stack_rows([part.coef_rows for part in parts]).matrix(len(directions))
        theta = stack_rows([part.theta_rows for part in parts])
        indices = np.searchsorted(rows, theta.indices).astype(np.intc)
        self._theta = theta._replace(indices=indices).matrix(len(rows))
        self._variables = variables = fold.held_out.standardised(design)
        self._noise = variables[rows] - coef @ variables
        self._directions = directions[rows] - coef @ directions
        self._bounds = np.flatnonzero(np.diff(self._layout.groups[rows], prepend=-1, append=-1))
        log_det = sum(part.log_det for part in parts)
        self._log_norm = np.log(2 * np.pi * design.scale[rows] ** 2).sum() - log_det
        self._to_fold_units = (design.scale[rows] / fold.problem.design.scale[rows])[:, None]
        # Of each blend, up to a constant: a row for each ρ, and a column for each c.
        self.deviances = self._deviances(loss, fold.held_out.shares)

    def misses(self, blend: Blend) -> Misses:
        loadings = self._trimmed.loadings(blend.rho, self._directions)
        filtered = filter_groups(self._noise, loadings, self._theta / blend.c, self._bounds)
        is_whole = len(self._noise) == len(self._variables)
        errors = filtered.errors if is_whole else self._sample_errors(loadings, blend.rho)
        log_norm = self._log_norm + len(self._noise) * np.log(blend.c) + filtered.log_det
        starts, sizes = self._bounds[:-1], np.diff(self._bounds)[:, None]
        return Misses(errors * self._to_fold_units, starts, filtered.distances, sizes, log_norm)

    def _deviances(self, loss: Loss, shares: Floats) -> Floats:
        """Return twice the negative log-likelihoods, with the cap on a whole row's distance."""
        noise, cs, deviances = self._noise, np.array(loss.cs, dtype=float)[:, None], []
        is_used = self._trimmed.lengths(max(loss.rhos)) > 0
        weighted = self._theta @ self._directions[:, is_used]
        products, evidence = self._directions[:, is_used].T @ weighted, weighted.T @ noise
        of_noise = paired_sums(noise, self._theta @ noise)
        for rho in loss.rhos:
            lengths = self._trimmed.lengths(rho)
            rank = np.count_nonzero(lengths)  # those that are 0 come last
            lengths = lengths[:rank, None]
            # In the eigenvectors of B' Θ B, every c takes only a sum over the rank.
            values, vectors = np.linalg.eigh(lengths * products[:rank, :rank] * lengths.T)
            totals = cs + values.clip(0)
            distances = (
                of_noise - 1 / totals @ (vectors.T @ (lengths * evidence[:rank])) ** 2
            ) / cs
            log_dets = (len(noise) - rank) * np.log(cs[:, 0]) + np.log(totals).sum(axis=1)
            deviances.append(log_dets + loss.capped(distances, len(noise)) @ shares)
        return np.array(deviances)

    def _sample_errors(self, noise_loadings: Floats, rho: float) -> Floats:
        """Return a sample's forecast errors, with the factors estimated from all earlier columns.

        Those count as having independent noise. From the sample alone, the factors would hardly be
        known, and would seem to forecast nothing.
        """
        loadings, errors = self._trimmed.loadings(rho), self._noise.copy()
        rank, seen, first = loadings.shape[1], 0, 0
        precision, evidence = np.eye(rank), np.zeros((rank, errors.shape[1]))
        for part in self._parts:
            until, end = self._layout.until[part.first], first + part.end - part.first
            precision += loadings[seen:until].T @ loadings[seen:until]
            evidence += loadings[seen:until].T @ self._variables[seen:until]
            errors[first:end] -= noise_loadings[first:end] @ np.linalg.solve(precision, evidence)
            seen, first = until, end
        return errors
