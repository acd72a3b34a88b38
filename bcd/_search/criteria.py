"""Scores of a fit, in the data's own units. Lower is better."""

from collections.abc import Callable
from dataclasses import dataclass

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
            misfit = -rows.shares @ (2 * _observe(fit, problem, rows)[1] + constant)
        cost = (np.log(n) + (4 * gamma * np.log(p) if extended else 0)) / n
        return float(misfit + cost * count), count

    return Criterion(score, additive=False, held_out=False)


def held_out_criterion(design: Design, held_out: Sample, loss: Loss) -> Criterion:
    roots = np.sqrt(held_out.shares)
    standard = (held_out.ordered - design.location) / design.scale
    variables = np.ascontiguousarray(standard.T * roots)
    constants = np.append(0, np.cumsum(np.log(2 * np.pi * design.scale**2)))

    def score(fit: Solution, problem: Problem) -> tuple[float, int]:
        noise, distance = solver.held_out_noise(fit.coef_rows, fit.theta_rows, fit.first, variables)
        end, count = fit.first + len(noise), count_parameters(fit)
        total = (
            loss.likelihood * (distance - fit.log_det + constants[end] - constants[fit.first]) / 2
        )
        if loss.squared_error:
            total += loss.squared_error * np.sum(noise**2) / len(variables)
        if loss.log_error:
            until = problem.layout.until[fit.first : end]
            total += loss.log_error * _log_error(np.abs(noise) @ roots, np.ones(len(noise)), until)
        return float(total + loss.price * count / design.n_samples), count

    return Criterion(score, additive=True, held_out=True)


def observed_criterion(held_out: Sample, loss: Loss) -> Criterion:
    """The same on the observed cells alone, which needs the whole fit."""
    shares = held_out.shares
    seen = shares @ ~np.isnan(held_out.ordered)

    def score(fit: Solution, problem: Problem) -> tuple[float, int]:
        (found, densities), count = _observe(fit, problem, held_out), count_parameters(fit)
        total = (
            -loss.likelihood * shares @ densities
            + loss.squared_error * np.sum(shares @ found.errors**2) / (seen.sum() or 1)
            + loss.log_error * _log_error(shares @ np.abs(found.errors), seen, problem.layout.until)
        )
        return float(total + loss.price * count / problem.design.n_samples), count

    return Criterion(score, additive=False, held_out=True)


def _observe(fit: Solution, problem: Problem, rows: Sample) -> tuple[Innovations, Floats]:
    """The standardised innovations, and each row's log-likelihood in the data's units."""
    design = problem.design
    centred = (rows.ordered - design.location) / design.scale - fit.shift
    covariance = np.asarray(np.linalg.inv(fit.dense_precision()), dtype=np.float64)
    found = innovations(covariance, centred, problem.layout.groups)
    return found, found.log_density() - ~np.isnan(centred) @ np.log(design.scale)


def _log_error(errors: Floats, seen: Floats, until: Ints) -> float:
    """`errors` is each column's mean absolute error, times the share of it that was `seen`."""
    group = until - until[0]
    totals, sizes = np.bincount(group, errors), np.bincount(group, seen)
    return float(sizes[totals > 0] @ np.log(totals[totals > 0] / sizes[totals > 0]))
