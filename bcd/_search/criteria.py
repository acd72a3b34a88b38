"""Scores of a fit, in the data's own units. Lower is better."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._kernels import solver
from .._model.sparse import count_precision_entries
from .._solver.design import Design
from .._solver.problem import Problem
from .._solver.sample import Sample
from .._solver.solution import Solution
from .saturation import is_saturated

# The score, or NaN if the fit is saturated; and its number of non-zeros.
Criterion = Callable[[Solution, Problem], tuple[float, int]]


@dataclass(frozen=True)
class Loss:
    """The weights of the terms in a held-out score. Errors are of a group given earlier ones."""

    likelihood: float = 0  # the mean negative log-likelihood
    squared_error: float = 0  # the mean over all cells, in standard deviations
    log_error: float = 0  # for each column, the logarithm of its group's mean absolute error
    price: float = 0  # for each non-zero, over the number of training rows
    # Past this many times its size, a group's squared distance in one row counts only by its
    # logarithm. Otherwise one gross error in a held-out row would choose the penalties.
    cap: float = 0

    def capped(self, distances: Floats, sizes: Floats | int) -> Floats:
        limits = self.cap * np.maximum(sizes, 1)
        if not self.cap or np.all(distances <= limits):
            return distances
        excess = np.maximum(distances / limits, 1)
        return distances / excess + sizes * np.log(excess)

    def total(self, misses: "Misses", log_norm: float, shares: Floats) -> float:
        """`log_norm` is the mean log det (2π Σ) of the rows, which count by their `shares`."""
        errors, distances, sizes = misses
        errors, counts = errors @ shares, sizes @ shares
        log_error = counts[errors > 0] @ np.log(errors[errors > 0] / counts[errors > 0])
        likelihood = (log_norm + np.sum(self.capped(distances, sizes) @ shares)) / 2
        return float(self.likelihood * likelihood + self.log_error * log_error)

    def of_cells(self, cells: "Cells", log_norm: float, shares: Floats, n_cells: float) -> float:
        if self.squared_error:
            return float(self.squared_error * np.sum(cells.errors**2 @ shares) / n_cells)
        if not (self.log_error or self.cap):  # then the groups need not be told apart
            return float(self.likelihood * (log_norm + np.sum(cells.squares @ shares)) / 2)
        starts = np.flatnonzero(np.diff(cells.groups, prepend=-1))
        parts = np.abs(cells.errors), cells.squares, cells.seen
        return self.total(
            Misses(*(np.add.reduceat(own, starts) for own in parts)), log_norm, shares
        )


class Cells(NamedTuple):
    """A row for each column of the table, and a column for each held-out row."""

    errors: Floats
    squares: Floats  # they add up to each group's squared Mahalanobis distance
    seen: Floats
    groups: Ints  # of the table's columns


class Misses(NamedTuple):
    """A row for each group, and a column for each held-out row."""

    errors: Floats  # absolute, in standard deviations, and summed
    distances: Floats  # squared
    sizes: Floats  # the number of cells seen


def count_parameters(fit: Solution) -> int:
    """The non-zeros of A, or of Θ A if that is the sparse one, and of the lower triangle of Θ."""
    return len(fit.link_rows.data) + (len(fit.theta_rows.data) + len(fit.noise_scale)) // 2


def log_det_of_units(design: Design) -> float:
    """What standardising adds to log det Ω."""
    return float(2 * np.log(design.scale).sum())


def information_criterion(
    misfit: Callable[[Solution, Problem], float], extended: bool, gamma: float
) -> Criterion:
    """It takes a whole fit. `misfit` is tr(Ω S) - log det Ω."""

    def score(fit: Solution, problem: Problem) -> tuple[float, int]:
        n, p = problem.design.n_samples, len(fit.noise_scale)
        count = count_parameters(fit) if extended else count_precision_entries(fit.coef, fit.theta)
        if is_saturated(fit, problem):
            return np.nan, count
        cost = (np.log(n) + (4 * gamma * np.log(p) if extended else 0)) / n
        return float(misfit(fit, problem) + cost * count), count

    return score


def held_out_criterion(design: Design, held_out: Sample, loss: Loss) -> Criterion:
    """It takes any batch on its own, and the whole is the sum."""
    shares, variables = held_out.shares, held_out.standardised(design)
    constants = np.append(0, np.cumsum(np.log(2 * np.pi * design.scale**2)))

    def score(fit: Solution, problem: Problem) -> tuple[float, int]:
        errors, squares = solver.held_out_noise(fit.coef_rows, fit.theta_rows, fit.first, variables)
        groups, count = problem.layout.groups[fit.first : fit.end], count_parameters(fit)
        cells = Cells(errors, squares, np.ones_like(errors), groups)
        log_norm = float(constants[fit.end] - constants[fit.first] - fit.log_det)
        total = loss.of_cells(cells, log_norm, shares, len(variables))
        return total + loss.price * count / design.n_samples, count

    return score
