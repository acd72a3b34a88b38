"""The Gaussian distribution that every estimator fits, and draws from it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, eye_array

from .._common.arrays import Floats, Ints, Mask
from .._inputs.arguments import Generator
from .algebra import factor_positive, factors_root, paired_sums, solve_lower
from .covariance import Covariance

_PANEL = 2048  # columns of Θ T to form at a time, since it may be far denser than either


@dataclass(frozen=True)
class Gaussian:
    """x = mean + s + L f, for a sparse part s and standard normal factors f.

    The sparse part is s = A s + e, where the noise e has the precision Θ. With T = I - A, it has
    the precision T' Θ T. A column that is *set aside* has no entry in A, Θ or L, and its mean is
    its one value, or NaN. Arrays have a row for each column of the table, unless they are tables.
    """

    mean: Floats
    coef: csr_array  # A
    theta: csr_array  # Θ
    bounds: Ints  # group g is bounds[g]:bounds[g + 1]
    loadings: Floats  # L, which has no columns if there are no factors

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def p(self) -> int:
        return len(self.mean)

    @property
    def has_factors(self) -> bool:
        return self.loadings.size > 0

    @cached_property
    def aside(self) -> Mask:
        """Which columns are set aside."""
        return self.theta.diagonal() == 0

    def without_factors(self) -> "Gaussian":
        """Return the sparse part alone."""
        return replace(self, loadings=np.empty((self.p, 0))) if self.has_factors else self

    def leading(self, size: int) -> "Gaussian":
        """Return the distribution of the first `size` columns, which must end with a group."""
        if size == self.p:
            return self
        coef, theta = self.coef[:size, :size], self.theta[:size, :size]
        bounds = self.bounds[self.bounds <= size]
        return Gaussian(self.mean[:size], coef, theta, bounds, self.loadings[:size])

    def observed_end(self, missing: Mask) -> Ints:
        """Return where the last group with an observed cell ends, for each row of a table."""
        seen = ~(missing | self.aside)
        ends = np.where(seen.any(axis=-1), self.p - seen[..., ::-1].argmax(axis=-1), 1)
        return self.bounds[np.searchsorted(self.bounds, ends)]

    def centre(self, X: Floats) -> Floats:
        """Return a table less the mean, with zeros in the columns that are set aside."""
        return np.where(self.aside, 0, X - self.mean)

    @cached_property
    def whitener(self) -> csr_array:
        """T = I - A"""
        return csr_array(eye_array(self.p, format="csr") - self.coef)

    @cached_property
    def whitener_by_column(self) -> csc_array:
        return csc_array(self.whitener)

    @cached_property
    def solvable_theta(self) -> csr_array:
        """Θ with a 1 for each column set aside, which then counts as independent of all others."""
        return csr_array(self.theta + diags_array(1.0 * self.aside))

    @cached_property
    def covariance(self) -> Covariance:
        """Σ, in which a column that is set aside has a variance of 1, as in `solvable_theta`."""
        return Covariance(self.coef, self.solvable_theta, self.bounds, self.loadings)

    @cached_property
    def noise_loadings(self) -> Floats:
        """B = T L, by which the factors enter each group's regression on the earlier ones."""
        return self.whitener @ self.loadings

    @cached_property
    def weighted_loadings(self) -> Floats:
        """Θ B"""
        return self.theta @ self.noise_loadings

    @cached_property
    def factors_root(self) -> Floats:
        """The Cholesky factor of the factors' precision, given a whole row."""
        return factors_root(self.noise_loadings, self.weighted_loadings)

    @cached_property
    def correction(self) -> Floats:
        """V, for which Ω = T' Θ T - V V' by Woodbury's identity."""
        return self.whitener.T @ solve_lower(self.factors_root, self.weighted_loadings.T).T

    @cached_property
    def log_dets(self) -> Floats:
        """log det Θ of the groups before each bound."""
        factor = factor_positive(self.solvable_theta)
        logs = np.log(factor.U.diagonal())[factor.perm_r]
        return np.append(0, np.add.reduceat(logs, self.bounds[:-1]).cumsum())

    @property
    def log_det(self) -> float:
        """log det Ω"""
        return float(self.log_dets[-1] - 2 * np.log(self.factors_root.diagonal()).sum())

    def first_deviation(self) -> float:
        """Return the standard deviation of the first column."""
        size = self.bounds[1]
        variance = factor_positive(self.solvable_theta[:size, :size]).solve(np.eye(size, 1))[0, 0]
        return float(np.sqrt(variance + self.loadings[0] @ self.loadings[0]))

    def precision_times(self, values: Floats) -> Floats:
        """Return Ω @ values, without forming Ω."""
        product = self.whitener_by_column.T @ (self.solvable_theta @ (self.whitener @ values))
        if self.has_factors:
            product -= self.correction @ (self.correction.T @ values)
        return product

    def covariance_times(self, values: Floats) -> Floats:
        """Return Σ @ values. Unlike `covariance.times`, this method can be pickled."""
        return self.covariance.times(values)

    @cached_property
    def precision_diagonal(self) -> Floats:
        rows, theta, ones = self.whitener_by_column.T, self.solvable_theta, np.ones(self.p)
        panels = (rows[start : start + _PANEL] for start in range(0, self.p, _PANEL))
        sparse = np.concatenate([panel.multiply(panel @ theta) @ ones for panel in panels])
        # Where a factor is all but one column, the difference is rounding, and may be negative.
        lost = paired_sums(self.correction.T, self.correction.T)
        return np.maximum(sparse - lost, 1e-15 * sparse)


class Sampler:
    """Draws from a Gaussian. Each column has a standard normal, which drives its own noise."""

    def __init__(self, gaussian: Gaussian) -> None:
        self._gaussian, self._theta = gaussian, factor_positive(gaussian.solvable_theta)
        pivots = self._theta.perm_r
        root = csr_array(self._theta.L @ diags_array(np.sqrt(self._theta.U.diagonal())))
        self._theta_root = root[pivots][:, pivots]  # Θ = theta_root @ theta_root.T

    def table(self, n_rows: int, rng: Generator) -> Floats:
        """Draw a table. A seed must keep its draws in every release, hence the order of pivots."""
        normals = rng.standard_normal((n_rows, self._gaussian.p)).T[self._theta.perm_r]
        return self.centred(normals, rng).T + self._gaussian.mean

    def centred(self, normals: Floats, rng: Generator) -> Floats:
        """Turn standard normals into draws less their mean. `rng` draws the factors."""
        gaussian = self._gaussian
        noise = self._theta.solve(self._theta_root @ normals) * ~gaussian.aside[:, None]
        of_factors = gaussian.loadings @ self._factors(normals, rng)
        return gaussian.covariance.propagate(noise) + of_factors

    def times_precision(self, normals: Floats, rng: Generator) -> Floats:
        """Return Ω @ centred(normals, rng), which takes no solve. Its covariance is Ω."""
        gaussian, weighted_noise = self._gaussian, self._theta_root @ normals
        factors = self._factors(normals, rng) - gaussian.noise_loadings.T @ weighted_noise
        of_factors = gaussian.correction @ solve_lower(gaussian.factors_root, factors)
        return gaussian.whitener_by_column.T @ weighted_noise + of_factors

    def _factors(self, normals: Floats, rng: Generator) -> Floats:
        return rng.standard_normal((normals.shape[1], self._gaussian.loadings.shape[1])).T
