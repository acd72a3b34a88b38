"""All that IC and CV do otherwise when cells are missing, and so are fitted by EM."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._common.arrays import Floats
from .._common.memory import memory_limit
from .._model.observed import Innovations, innovations
from .._parallel.threads import Team
from .._solver.design import Design
from .._solver.em import expecting, solve_by_em
from .._solver.passes import Pass, problem_of, rough_stopping
from .._solver.problem import Problem
from .._solver.sample import Sample
from .._solver.solution import Solution
from .._solver.workers import Workers
from .criteria import (
    Cells,
    Criterion,
    Loss,
    count_parameters,
    held_out_criterion,
    log_det_of_units,
)

_GRAM_BYTES = 2**29


class NoHoles:
    """Each batch is a problem of its own, and every fit starts cold."""

    by_em = False

    def held_out_criterion(self, design: Design, held_out: Sample, loss: Loss) -> Criterion:
        return held_out_criterion(design, held_out, loss)

    def misfit(self, fit: Solution, problem: Problem) -> float:
        return fit.trace - fit.log_det + log_det_of_units(problem.design)

    def prepare(self, problems: Sequence[Problem], workers: Workers) -> list[Problem]:
        """Do once what speeds up every fit."""
        budget = min(_GRAM_BYTES, memory_limit() / 4) / len(problems)
        return [problem.with_gram(budget) for problem in problems]


class Holes:
    """EM ties the batches together, and is so dear that each fit starts from the nearest."""

    by_em = True

    def held_out_criterion(self, design: Design, held_out: Sample, loss: Loss) -> Criterion:
        shares, seen = held_out.shares, 1.0 * ~np.isnan(held_out.ordered).T

        def score(fit: Solution, problem: Problem) -> tuple[float, int]:
            found = _observer(fit, problem)(held_out.ordered)
            cells = Cells(found.errors.T, found.white.T**2, seen, problem.layout.groups)
            log_norm, n_cells = float(shares @ found.log_norms), np.sum(seen @ shares) or 1
            return loss.of_cells(cells, log_norm, shares, n_cells), count_parameters(fit)

        return score

    def misfit(self, fit: Solution, problem: Problem) -> float:
        assert problem.incomplete is not None
        observe, total = _observer(fit, problem), 0.0
        for values, shares in problem.incomplete.chunks():
            constant = np.sum(~np.isnan(values), axis=1) * np.log(2 * np.pi)
            total -= float(shares @ (2 * observe(values).log_density() + constant))
        return total

    def prepare(self, problems: Sequence[Problem], workers: Workers) -> list[Problem]:
        return workers.run(_fill_roughly, [(problem,) for problem in problems])


def holes_of(problem: Problem) -> NoHoles | Holes:
    return NoHoles() if problem.incomplete is None else Holes()


def _observer(fit: Solution, problem: Problem) -> Callable[[Floats], Innovations]:
    """For rows in group order. It standardises them, but keeps the constants of their own units."""
    design = problem.design
    covariance = np.asarray(np.linalg.inv(fit.dense_precision()), dtype=np.float64)

    def observe(values: Floats) -> Innovations:
        centred = (values - design.location) / design.scale - fit.shift
        found = innovations(covariance, centred, problem.layout.groups)
        units = ~np.isnan(centred) @ np.log(design.scale**2)
        return found._replace(log_norms=found.log_norms + units)

    return observe


def _fill_roughly(problem: Problem, team: Team) -> Problem:
    """Fill the holes under a moderate penalty, which is closer to any other than no links are."""
    if problem.incomplete is None:
        return problem
    rate = math.sqrt(math.log(len(problem.design.scale)) / problem.design.n_samples)
    step = Pass("scaled", None, rate, rate / 2)
    scaled = problem_of(step, problem, [])
    (fit,) = solve_by_em(scaled, rate, [step.lambda2], rough_stopping(scaled, step), None, team)
    return expecting(problem, fit, team) if isinstance(fit, Solution) else problem
