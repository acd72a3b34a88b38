"""The penalties. docs/method.md defines each in the data's units; here they are standardised."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Indices
from .._kernels import solver

Descent = solver.Alternation | solver.Convex


class CoefPenalty(NamedTuple):
    """Σ_k (rooted sqrt(Θ_kk) + linear[k]) * norms[k]: one of the two terms is zero."""

    rooted: float
    linear: Floats


class Start(NamedTuple):
    """A batch at the solution of its convex start, from which each λ2 sets out."""

    bounds: Indices
    lambda1: float
    scale: Floats
    variances: Floats
    theta_weights: Floats | None
    has_predictors: bool


class Penalty(ABC):
    """All that differs between objectives. `scale` is always the columns' standard deviations."""

    has_pilot: bool  # the start fits Θ's diagonal too, and its σ is part of the objective
    strictness = 1.0  # the violation of a fit that is as close as a scaled one, over that one's
    certifying_cost = 2.0  # of a fit at the default tol, over that of a search's rough one
    ends_at_pilot = False  # where each group is one column
    remedy: str  # for a degenerate fit, beyond those that suit every penalty

    @abstractmethod
    def predictor_weights(self, scale: Floats) -> Floats:
        """The weight of a standardised coefficient on each of these columns."""

    @abstractmethod
    def on_coef(self, lambda1: float, scale: Floats) -> CoefPenalty:
        """The penalty on the rows of A that belong to these columns."""

    @abstractmethod
    def on_start(self, lambda1: float, scale: Floats) -> CoefPenalty:
        """The same, in the convex problem from whose solution the alternation sets out."""

    @abstractmethod
    def theta_factors(self, scale: Floats, noise_scale: Floats) -> Floats:
        """The weight of Θ_kl is factors[k] * factors[l]."""

    @abstractmethod
    def emptying_lambda1(self, scale: Floats) -> Floats:
        """For each row, the λ1 that holds at zero a predictor of correlation and weight 1."""

    def descend(self, screen: solver.Screen, start: Start, lambda2: float) -> Descent:
        """The solver, which takes the screen over."""
        return solver.Alternation(
            screen,
            start.bounds,
            *self.on_coef(start.lambda1, start.scale),
            start.variances,
            lambda2,
            self.theta_factors(start.scale, np.sqrt(start.variances)),
            start.theta_weights,
            hold_theta=False,
        )


class Scaled(Penalty):
    has_pilot = ends_at_pilot = True
    remedy = ""

    def predictor_weights(self, scale: Floats) -> Floats:
        return np.ones_like(scale)

    def on_coef(self, lambda1: float, scale: Floats) -> CoefPenalty:
        return CoefPenalty(lambda1, np.zeros_like(scale))

    def on_start(self, lambda1: float, scale: Floats) -> CoefPenalty:
        return self.on_coef(lambda1, scale)

    def theta_factors(self, scale: Floats, noise_scale: Floats) -> Floats:
        return noise_scale

    def emptying_lambda1(self, scale: Floats) -> Floats:
        return np.full_like(scale, 2)


class Convex(Scaled):
    """Penalises B = Θ A, with the scaled penalty's pilot. Without predictors the two agree."""

    ends_at_pilot = False
    strictness = 2.5
    certifying_cost = 4.0

    def descend(self, screen: solver.Screen, start: Start, lambda2: float) -> Descent:
        if not start.has_predictors:
            return super().descend(screen, start, lambda2)
        sigma = np.sqrt(start.variances)
        return solver.Convex(
            screen, start.bounds, start.lambda1, sigma, lambda2, start.theta_weights
        )


class Plain(Penalty):
    has_pilot = False
    remedy = "use penalty='scaled', "

    def predictor_weights(self, scale: Floats) -> Floats:
        return 1 / scale

    def on_coef(self, lambda1: float, scale: Floats) -> CoefPenalty:
        return CoefPenalty(0, lambda1 * scale)

    def on_start(self, lambda1: float, scale: Floats) -> CoefPenalty:
        # The same lasso as Θ = I poses in the data's own units.
        return CoefPenalty(0, lambda1 / scale)

    def theta_factors(self, scale: Floats, noise_scale: Floats) -> Floats:
        return 1 / scale

    def emptying_lambda1(self, scale: Floats) -> Floats:
        # A must stay at zero both from Θ = I and at the diagonal solution.
        return 2 * np.maximum(scale, 1 / scale)


PENALTIES: dict[str, Penalty] = {"scaled": Scaled(), "plain": Plain(), "convex": Convex()}
