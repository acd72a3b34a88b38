"""Scores of a fit, in the data's own units. Lower is better."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._kernels import solver
from .._model.factors import count_precision_entries
from .._model.observed import Innovations, innovations
from .._solver.design import Design
from .._solver.problem import Problem
from .._solver.sample import Sample
from .._solver.solution import Solution
from .saturation import is_saturated


@dataclass(frozen=True)
class Criterion:
    """`score` gives the score, NaN if the fit is saturated, and its number of non-zeros."""

    score: Callable[[Solution, Problem], tuple[float, int]]
    additive: bool  # it takes a batch on its own, and the whole is the sum
    held_out: bool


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


def count_parameters(fit: Solution) -> int:
    """The non-zeros of A, or of Θ A if that is the sparse one, and of the lower triangle of Θ."""
    return len(fit.link_rows.data) + (len(fit.theta_rows.data) + len(fit.noise_scale)) // 2


def log_det_of_units(design: Design) -> float:
    """What standardising adds to log det Ω."""
    return float(2 * np.log(design.scale).sum())


def information_criterion(rows: Sample | None, extended: bool, gamma: float) -> Criterion:
    """`rows` are those fitted, if they have holes."""

    def score(fit: Solution, problem: Problem) -> tuple[float, int]:
        n, p = problem.design.n_samples, len(fit.noise_scale)
        count = count_parameters(fit) if extended else count_precision_entries(fit.coef, fit.theta)
        if is_saturated(fit, problem):
            return np.nan, count
        if rows is None:
            misfit = fit.trace - fit.log_det + log_det_of_units(problem.design)
        else:
            constant = np.sum(~np.isnan(rows.ordered), axis=1) * np.log(2 * np.pi)
            misfit = -rows.shares @ (2 * _observe(fit, problem, rows).log_density() + constant)
        cost = (np.log(n) + (4 * gamma * np.log(p) if extended else 0)) / n
        return float(misfit + cost * count), count

    return Criterion(score, additive=False, held_out=False)


def held_out_criterion(design: Design, held_out: Sample, loss: Loss) -> Criterion:
    shares = held_out.shares
    variables = np.ascontiguousarray(((held_out.ordered - design.location) / design.scale).T)
    constants = np.append(0, np.cumsum(np.log(2 * np.pi * design.scale**2)))

    def score(fit: Solution, problem: Problem) -> tuple[float, int]:
        errors, squares = solver.held_out_noise(fit.coef_rows, fit.theta_rows, fit.first, variables)
        end, count = fit.first + len(errors), count_parameters(fit)
        cells = _Cells(errors, squares, np.ones_like(errors), problem.layout.until[fit.first : end])
        log_norm = float(constants[end] - constants[fit.first] - fit.log_det)
        total = _total(loss, cells, log_norm, shares, len(variables))
        return total + loss.price * count / design.n_samples, count

    return Criterion(score, additive=True, held_out=True)


def observed_criterion(held_out: Sample, loss: Loss) -> Criterion:
    """The same on the observed cells alone, which needs the whole fit."""
    shares, seen = held_out.shares, 1.0 * ~np.isnan(held_out.ordered).T

    def score(fit: Solution, problem: Problem) -> tuple[float, int]:
        found, count = _observe(fit, problem, held_out), count_parameters(fit)
        cells = _Cells(found.errors.T, found.white.T**2, seen, problem.layout.until)
        total = _total(
            loss, cells, float(shares @ found.log_norms), shares, np.sum(seen @ shares) or 1
        )
        return total + loss.price * count / problem.design.n_samples, count

    return Criterion(score, additive=False, held_out=True)


def _observe(fit: Solution, problem: Problem, rows: Sample) -> Innovations:
    """Standardised, but with the normalising constants of the data's own units."""
    design = problem.design
    centred = (rows.ordered - design.location) / design.scale - fit.shift
    covariance = np.asarray(np.linalg.inv(fit.dense_precision()), dtype=np.float64)
    found = innovations(covariance, centred, problem.layout.groups)
    return found._replace(log_norms=found.log_norms + ~np.isnan(centred) @ np.log(design.scale**2))


class _Cells(NamedTuple):
    """A row for each column of the table, and a column for each held-out row."""

    errors: Floats
    squares: Floats  # they add up to each group's squared Mahalanobis distance
    seen: Floats
    until: Ints  # the start of each one's group


def _total(loss: Loss, cells: _Cells, log_norm: float, shares: Floats, n_cells: float) -> float:
    if loss.squared_error:
        return float(loss.squared_error * np.sum(cells.errors**2 @ shares) / n_cells)
    if not (loss.log_error or loss.cap):
        return float(loss.likelihood * (log_norm + np.sum(cells.squares @ shares)) / 2)
    starts = np.flatnonzero(np.diff(cells.until, prepend=-1))
    errors, distances, sizes = (
        np.add.reduceat(part, starts) for part in (np.abs(cells.errors), cells.squares, cells.seen)
    )
    if loss.cap:
        excess = np.maximum(distances / (loss.cap * np.maximum(sizes, 1)), 1)
        distances = distances / excess + sizes * np.log(excess)
    errors, sizes = errors @ shares, sizes @ shares
    log_error = sizes[errors > 0] @ np.log(errors[errors > 0] / sizes[errors > 0])
    likelihood = (log_norm + np.sum(distances @ shares)) / 2
    return float(loss.likelihood * likelihood + loss.log_error * log_error)
