"""The two-step fit: the pilot's A, then a graphical lasso on the correlations of its residuals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._common.arrays import Floats
from .._kernels import solver
from .._parallel.threads import Team
from .graphs import fit_graphs
from .layout import Batch
from .pilot import fit_pilot
from .problem import Problem, Stopping
from .solution import Fit, NoSolution, Pilot, Solution, WarmStart
from .variables import Variables

# Below this, the Θ of a larger λ2 would pass for the solution, and all small λ2 would score alike.
_LAMBDA2_OVER_TOL = 4


def solve_in_two_steps(
    problem: Problem,
    batch: Batch,
    lambda1: float,
    lambda2s: Sequence[float],
    stopping: Stopping,
    team: Team,
    warm: WarmStart | None,
) -> list[Fit]:
    """Fit a batch at each λ2, with one pilot. Both steps are convex, so `warm` only saves time."""
    pilot = (warm and warm.pilot) or fit_pilot(
        problem, batch, lambda1, stopping, team, warm and warm.link_rows
    )
    if isinstance(pilot, NoSolution):
        return [pilot] * len(lambda2s)
    residuals = solver.find_residuals(pilot.coef_rows, batch.first, problem.design.rows)
    lengths = np.sqrt(np.einsum("ij,ij->i", residuals, residuals))
    if not lengths.all():
        return [NoSolution(batch.first + int(lengths.argmin()))] * len(lambda2s)
    residuals /= lengths[:, None]
    variables = Variables(problem, batch, residuals, np.ones(batch.size))
    budget = stopping.budget - pilot.n_operations / batch.size
    tol, rounding = min(stopping.tol, stopping.theta_tol), _rounding(pilot, lengths)
    stopping = replace(stopping, tol=max(tol - rounding, tol / 2), budget=budget)

    start = warm and warm.theta_rows and warm.theta_rows.congruent(lengths, batch.first)
    for_each = warm.entry_operations if warm else 0
    fits: dict[float, Fit] = {}
    for lambda2 in sorted(lambda2s, reverse=True):  # each starts from the sparser one before it
        may_start = stopping.max_iter == 0 or lambda2 > _LAMBDA2_OVER_TOL * stopping.tol
        fit = fit_graphs(variables, lambda2, stopping, team, start if may_start else None)
        if isinstance(fit, Solution):
            cold = max(fit.n_operations, may_start * for_each * len(fit.theta_rows.data))
            start, fit = fit.theta_rows, _combine(variables, pilot, lengths, fit, lambda2)
            violation = max(fit.violation + rounding, pilot.violation)
            fit = replace(fit, violation=violation, theta_operations=cold)
        fits[lambda2] = fit
    return [fits[lambda2] for lambda2 in lambda2s]


def _combine(
    variables: Variables, pilot: Pilot, lengths: Floats, graphs: Solution, lambda2: float
) -> Solution:
    """Join the pilot with the fit to its residuals, which were divided by these lengths.

    The objective is that of the scaled penalty, at this A and Θ.
    """
    theta, sigma = graphs.theta_rows.congruent(1 / lengths, graphs.first), pilot.noise_scale
    log_det = graphs.log_det - 2 * float(np.log(lengths).sum())
    owners, partners = theta.owners, theta.indices - graphs.first
    is_pair = owners != partners
    left, right = owners[is_pair], partners[is_pair]
    sizes, weights = np.abs(theta.data[is_pair]), variables.weights(left, right)
    on_theta = (
        lambda2 * (sigma[left] * sigma[right]) @ (sizes * (1 if weights is None else weights))
    )
    on_coef = np.sqrt(theta.data[~is_pair]) @ pilot.coef_penalties
    return replace(
        graphs,
        coef_rows=pilot.coef_rows,
        link_rows=pilot.coef_rows,
        theta_rows=theta,
        noise_scale=sigma,
        log_det=log_det,
        objective=float(graphs.trace - log_det + on_coef + on_theta),
        n_operations=graphs.n_operations + pilot.n_operations,
        pilot=pilot,
    )


def _rounding(pilot: Pilot, lengths: Floats) -> float:
    """Return how far rounding can move a correlation of the residuals, which have these lengths.

    It matters only where a column is fitted all but exactly.
    """
    coef = pilot.coef_rows
    terms = 1 + np.bincount(coef.owners, np.abs(coef.data), len(lengths))
    return float(8 * np.finfo(float).eps * np.max(terms / lengths))
