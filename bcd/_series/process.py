"""A vector autoregression as a distribution: its forecasts, and the Gaussian of any times."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, hstack, kron, vstack

from .._common.arrays import Floats, Ints
from .._model.algebra import BLOCK_CELLS, paired_sums
from .._model.gaussian import Gaussian, Sampler
from .runs import Runs

# A process explodes if a shock grows more than threefold in the second half of so many steps. A
# trend, or a trend in the differences, at most doubles there.
_SHOCK_STEPS, _EXPLOSIVE_GROWTH = 256, 3
# With a larger state, a run's own first rows follow `Start`, as its unseen past is slow to solve.
_MOST_UNSEEN_CELLS = 512


class Start(NamedTuple):
    """The law of the unseen times before a run: a first-order autoregression for each measure."""

    first_variance: Floats
    slope: Floats
    noise_variance: Floats


@dataclass(frozen=True)
class Process:
    """x(t) = intercept + coef @ (x(t - L), ..., x(t - 1)) + e(t), where e has the precision Θ.

    A *state* is the last L rows, oldest first.
    """

    intercept: Floats
    coef: csr_array
    theta: csr_array
    start: Start
    # The longest `forecast_variances` so far; a shorter one is its first rows.
    _known: dict[str, Floats] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of_start(cls, start: Start) -> "Process":
        """Return the process in which the measures go on as they start, each by itself."""
        coef, theta = (_diagonal(x) for x in (start.slope, 1 / start.noise_variance))
        return cls(0 * start.slope, coef, theta, start)

    @property
    def n_measures(self) -> int:
        return len(self.intercept)

    @property
    def n_lags(self) -> int:
        return int(self.coef.shape[1] // self.n_measures)

    @property
    def n_unseen(self) -> int:
        """The times before a run that count as missing rows."""
        return self.n_lags if self.coef.shape[1] <= _MOST_UNSEEN_CELLS else 0

    @cached_property
    def noise(self) -> Gaussian:
        """The Gaussian of e, which has one group."""
        q = self.n_measures
        empty = csr_array((q, q))
        return Gaussian(np.zeros(q), empty, self.theta, np.array([0, q]), np.empty((q, 0)))

    def advance(self, states: Floats, n_steps: int, drifts: bool = True) -> Floats:
        """Return the means of the next rows. Both arrays are times by measures by states.

        Unless it `drifts`, the intercept is left out, which gives the response to a change.
        """
        path = np.empty((self.n_lags + n_steps, *states.shape[1:]))
        path[: self.n_lags], width = states, self.n_lags * self.n_measures
        intercept = drifts * self.intercept[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(n_steps):
                state = path[step : step + self.n_lags].reshape(width, -1)
                np.add(self.coef @ state, intercept, out=path[step + self.n_lags])
        return path[self.n_lags :]

    def errors(self, runs: Runs, rows: Ints) -> Floats:
        """Return the one-step errors of these rows; NaN where a cell that is needed is unknown."""
        errors, height = runs.values[rows], max(BLOCK_CELLS // self.coef.shape[1], 16)
        for part in (slice(first, first + height) for first in range(0, len(rows), height)):
            states = runs.earlier(rows[part], self.n_lags).transpose(1, 2, 0)
            errors[part] -= self.advance(states, 1)[0].T
        return errors

    def spread(self, root: Floats, n_steps: int) -> Floats:
        """Return the variances that the next rows get from a state of covariance root @ root.T."""
        variances = np.zeros(n_steps * self.n_measures)
        for panel in self._panels(root.shape[1], n_steps):
            states = root[:, panel].reshape(self.n_lags, self.n_measures, -1)
            responses = self.advance(states, n_steps, drifts=False).reshape(len(variances), -1).T
            variances += paired_sums(responses, responses)
        return variances.reshape(n_steps, self.n_measures)

    def forecast_variances(self, n_steps: int) -> Floats:
        """Return each measure's variance at each of the next steps, given a whole state."""
        if len(known := self._known.get("variances", ())) >= n_steps:
            return np.asarray(known[:n_steps])
        q, sampler, rng = self.n_measures, Sampler(self.noise), np.random.default_rng(0)
        of_shocks = np.zeros((n_steps, q))
        for panel in self._panels(q, n_steps):
            root = np.zeros((self.n_lags * q, panel.stop - panel.start))
            root[-q:] = sampler.centred(np.eye(q, root.shape[1], -panel.start), rng)
            of_shocks[0] += paired_sums(root[-q:].T, root[-q:].T)
            of_shocks[1:] += self.spread(root, n_steps - 1) if n_steps > 1 else 0
        self._known["variances"] = variances = of_shocks.cumsum(axis=0)
        return variances

    def _panels(self, count: int, n_steps: int) -> Iterator[slice]:
        """Cut `count` states into parts whose paths are small arrays."""
        width = max(BLOCK_CELLS // ((self.n_lags + n_steps) * self.n_measures), 16)
        return (slice(first, min(first + width, count)) for first in range(0, count, width))

    @cached_property
    def explodes(self) -> bool:
        """Whether some shock grows exponentially."""
        shocks = np.random.default_rng(0).standard_normal((self.n_lags, self.n_measures, 2))
        sizes = np.abs(self.advance(shocks, _SHOCK_STEPS, drifts=False)).reshape(4, -1).max(axis=1)
        return not sizes[3] <= max(_EXPLOSIVE_GROWTH * sizes[1], 1e-6) < np.inf

    def over(self, n_times: int) -> Gaussian:
        """Return the Gaussian of some times, with a group for each.

        The first L follow `start`. They are a run's unseen past, or rows whose past is left out.
        """
        q, n_lags, start = self.n_measures, self.n_lags, self.start
        if n_times < n_lags:
            return self.over(n_lags).leading(n_times * q)
        n_later = n_times - n_lags
        of_start = kron(eye_array(n_lags, n_times, k=-1), _diagonal(start.slope))
        # Each later time has the same rows, one time further to the right.
        columns = self.coef.indices + q * np.arange(n_later)[:, None]
        ends = np.append(0, np.tile(np.diff(self.coef.indptr), n_later).cumsum())
        later = np.tile(self.coef.data, n_later), columns.ravel(), ends
        coef = vstack([of_start, csr_array(later, shape=(n_later * q, n_times * q))], format="csr")
        variances = np.append(start.first_variance, np.tile(start.noise_variance, n_lags - 1))
        blocks = [_diagonal(1 / variances)]
        blocks += [kron(eye_array(n_later), self.theta, format="csr")] if n_later else []
        mean = np.append(np.zeros(n_lags * q), self.advance(np.zeros((n_lags, q, 1)), n_later))
        theta, bounds = csr_array(block_diag(blocks)), q * np.arange(n_times + 1)
        return Gaussian(mean, csr_array(coef), theta, bounds, np.empty((len(mean), 0)))


def stack_lags(by_lag: dict[int, csr_array]) -> csr_array:
    """Return a process's `coef` from the effects at some lags, up to the last that has any."""
    last = max((lag for lag, coef in by_lag.items() if coef.count_nonzero()), default=min(by_lag))
    empty = csr_array(by_lag[last].shape)
    coef = csr_array(hstack([by_lag.get(lag, empty) for lag in range(last, 0, -1)]))
    coef.eliminate_zeros()
    return coef.sorted_indices()


def _diagonal(values: Floats) -> csr_array:
    """Return a diagonal matrix that stores no zeros."""
    matrix = csr_array(diags_array(values))
    matrix.eliminate_zeros()
    return matrix
