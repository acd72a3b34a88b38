"""How a fit with common factors misses held-out rows, under any blend and with no further fit."""

from collections.abc import Sequence
from functools import partial
from operator import call
from weakref import WeakKeyDictionary

import numpy as np

from .._common.arrays import Floats
from .._common.candidate import Blend
from .._kernels import solver
from .._model.algebra import lower_root, paired_sums, solve_lower
from .._model.kalman import filter_groups
from .._parallel.threads import map_on_threads
from .._solver.solution import stack_rows
from .._solver.trimming import Trimmed
from .fitter import Fitted
from .folds import Fold
from .loss import Loss, Misses


class _HeldOutFactors:
    """What a fold's held-out rows show of the factors of one trim, whatever the sparse fit."""

    def __init__(self, variables: Floats, directions: Floats) -> None:
        self.variables, self._directions = variables, directions
        rank = directions.shape[1]
        # D' D and D' x over the first so many columns, for the directions D and the rows x.
        self._sums = {0: (np.zeros((rank, rank)), np.zeros((rank, variables.shape[1])))}
        self._estimates: dict[tuple[int, bytes], Floats] = {}

    def estimate(self, until: int, lengths: Floats) -> Floats:
        """Return each row's factors given its first columns, if those had independent noise.

        The loadings are the leading directions times `lengths`.
        """
        if until not in self._sums:
            since = max(known for known in self._sums if known < until)
            added, (products, evidence) = self._directions[since:until], self._sums[since]
            evidence = evidence + added.T @ self.variables[since:until]
            self._sums[until] = products + added.T @ added, evidence
        if (key := (until, lengths.tobytes())) not in self._estimates:
            products, evidence = _scaled(*self._sums[until], lengths)
            root = lower_root(np.eye(len(lengths)) + products)
            self._estimates[key] = solve_lower(root, solve_lower(root, evidence), trans=1)
        return self._estimates[key]


# A trimmed table belongs to one fold, and its entry goes when it does.
_HELD_OUT: WeakKeyDictionary[Trimmed, _HeldOutFactors] = WeakKeyDictionary()


def _scaled(products: Floats, evidence: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """Turn D' M D and D' M x into the same for the loadings, which are D times `lengths`."""
    rank, column = len(lengths), lengths[:, None]
    return column * products[:rank, :rank] * lengths, column * evidence[:rank]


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
        if self._trimmed not in _HELD_OUT:
            standardised = fold.held_out.standardised(design)
            _HELD_OUT[self._trimmed] = _HeldOutFactors(standardised, directions)
        self._held_out = _HELD_OUT[self._trimmed]
        variables = self._held_out.variables
        self._noise = variables[rows] - coef @ variables
        self._directions = directions[rows] - coef @ directions
        self._bounds = np.flatnonzero(np.diff(self._layout.groups[rows], prepend=-1, append=-1))
        log_det = sum(part.log_det for part in parts)
        self._log_norm = np.log(2 * np.pi * design.scale[rows] ** 2).sum() - log_det
        self._to_fold_units = (design.scale[rows] / fold.problem.design.scale[rows])[:, None]
        self._loss, self._shares, self._weight = loss, fold.held_out.shares, fold.weight
        used = self._directions[:, : len(self._trimmed.lengths(max(loss.rhos)))]
        weighted = self._theta @ used
        self._products, self._evidence = used.T @ weighted, weighted.T @ self._noise
        self._distances = paired_sums(self._noise, self._theta @ self._noise)

    def misses(self, blend: Blend) -> Misses:
        loadings = self._trimmed.loadings(blend.rho, self._directions)
        filtered = filter_groups(self._noise, loadings, self._theta / blend.c, self._bounds)
        is_whole = len(self._noise) == len(self._held_out.variables)
        errors = filtered.errors if is_whole else self._sample_errors(loadings, blend.rho)
        log_norm = self._log_norm + len(self._noise) * np.log(blend.c) + filtered.log_det
        starts, sizes = self._bounds[:-1], np.diff(self._bounds)[:, None]
        return Misses(errors * self._to_fold_units, starts, filtered.distances, sizes, log_norm)

    def deviances(self, rho: float) -> Floats:
        """Return twice the negative log-likelihood at each c, up to a constant.

        It is weighted as the fold is, and has the cap on a whole row's distance.
        """
        size, cs = len(self._noise), np.array(self._loss.cs, dtype=float)
        lengths = self._trimmed.lengths(rho)
        products, evidence = _scaled(self._products, self._evidence, lengths)
        log_dets, explained = solver.shifted_forms(products, evidence, cs)
        log_dets += (size - len(lengths)) * np.log(cs)
        distances = self._loss.capped((self._distances - explained) / cs[:, None], size)
        return self._weight * (log_dets + distances @ self._shares)

    def _sample_errors(self, noise_loadings: Floats, rho: float) -> Floats:
        """Return a sample's forecast errors, with the factors estimated from all earlier columns.

        Those count as having independent noise. From the sample alone, the factors would hardly be
        known, and would seem to forecast nothing.
        """
        lengths, errors, first = self._trimmed.lengths(rho), self._noise.copy(), 0
        for part in self._parts:
            factors = self._held_out.estimate(int(self._layout.until[part.first]), lengths)
            end = first + part.size
            errors[first:end] -= noise_loadings[first:end] @ factors
            first = end
        return errors


def choose_blend(
    noises: Sequence[FactorNoise], loss: Loss, guess: Blend, earlier: Floats | None, n_threads: int
) -> tuple[Blend, Floats]:
    """Return the best blend on these folds and on `earlier` ones, and the deviances of all.

    Those have a row for each ρ and a column for each c. Each ρ takes a factorisation, so only
    those beside the best so far are tried, and the others' rows are infinite.
    """
    table, row = np.full((len(loss.rhos), len(loss.cs)), np.inf), loss.rhos.index(guess.rho)
    untried = np.ones(len(table), dtype=bool) if earlier is None else earlier[:, 0] < np.inf
    while rows := [i for i in range(len(table)) if untried[i] and abs(i - row) <= 1]:
        tasks = [partial(noise.deviances, loss.rhos[i]) for i in rows for noise in noises]
        found = np.reshape(map_on_threads(call, tasks, n_threads), (len(rows), len(noises), -1))
        table[rows] = found.sum(axis=1) + (0 if earlier is None else earlier[rows])
        untried[rows] = False
        row, column = divmod(int(np.argmin(table)), len(loss.cs))
    return Blend(float(loss.cs[column]), float(loss.rhos[row])), table
