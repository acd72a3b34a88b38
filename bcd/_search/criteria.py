"""Scores of a fit, in the data's own units. Lower is better."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common.arrays import Floats
from .._kernels import solver
from .._model.factors import count_precision_entries
from .._solver.design import Design
from .._solver.problem import Problem
from .._solver.solution import Solution

SATURATION = 0.9
_FREE_SHARE, _STRONG = 0.6, 0.15


@dataclass(frozen=True)
class Criterion:
    """`score` gives the score, NaN if the fit is saturated, and its number of non-zeros."""

    score: Callable[[Solution], tuple[float, int]]
    additive: bool  # it takes a batch on its own, and the whole is the sum


def count_parameters(fit: Solution) -> int:
    """The non-zeros of A, or of Θ A if that is the sparse one, and of the lower triangle of Θ."""
    return int(fit.link_counts.sum()) + (len(fit.theta_rows.data) + len(fit.noise_scale)) // 2


def is_saturated(fit: Solution, problem: Problem) -> bool:
    """Whether the fit all but interpolates, so that an in-sample score falls without bound.

    One row of A can. Θ can only in a group wider than the rank of its residuals, with an entry for
    most of their free parameters. A common factor gives as many entries at a high penalty, but weak
    ones, so each row's squared partial correlations must add up to something too.
    """
    if fit.link_counts.max() >= SATURATION * problem.design.rank:
        return True
    sizes = np.diff(problem.bounds)
    rank = problem.design.rank - np.add.reduceat(fit.link_counts, problem.bounds[:-1]) / sizes
    pairs = (np.diff(fit.theta_rows.indptr[problem.bounds]) - sizes) / 2
    dense = (sizes > rank) & (pairs >= _FREE_SHARE * rank * (sizes - rank / 2))
    if not dense.any():
        return False
    variances = 1 / fit.theta.diagonal()
    squares = variances * (fit.theta.power(2) @ variances) - 1
    strength = np.add.reduceat(squares, problem.bounds[:-1]) / sizes
    return bool(np.any(dense & (strength >= np.minimum(_STRONG, 2 * rank / sizes))))


def log_det_of_units(design: Design) -> float:
    """What standardising adds to log det Ω."""
    return float(2 * np.log(design.scale).sum())


def information_criterion(problem: Problem, extended: bool, gamma: float) -> Criterion:
    design = problem.design
    n, p, units = design.n_samples, len(design.scale), log_det_of_units(design)
    cost = (np.log(n) + (4 * gamma * np.log(p) if extended else 0)) / n

    def score(fit: Solution) -> tuple[float, int]:
        count = count_parameters(fit) if extended else count_precision_entries(fit.coef, fit.theta)
        if is_saturated(fit, problem):
            return np.nan, count
        return float(fit.trace - fit.log_det + units + cost * count), count

    return Criterion(score, additive=False)


def held_out_criterion(design: Design, held_out: Floats, forecast: bool) -> Criterion:
    """The mean negative log-likelihood, or the mean squared error given the earlier groups."""
    variables = np.ascontiguousarray(((held_out - design.location) / design.scale).T)
    constants = np.append(0, np.cumsum(np.log(2 * np.pi * design.scale**2)))

    def score(fit: Solution) -> tuple[float, int]:
        noise, distance = solver.held_out_noise(fit.coef_rows, fit.theta_rows, fit.first, variables)
        if forecast:
            return float(np.sum(noise**2)) / variables.size, count_parameters(fit)
        constant = constants[fit.first + len(noise)] - constants[fit.first]
        return (distance / len(held_out) - fit.log_det + constant) / 2, count_parameters(fit)

    return Criterion(score, additive=True)
