"""The penalties. docs/method.md defines each in the data's units; here they are standardised."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Indices
from .._kernels import solver

Descent = solver.Alternation | solver.Convex


class CoefPenalty(NamedTuple):
    """The penalty on A: Σ_k (rooted sqrt(Θ_kk) + linear[k]) times the weighted L1 norm of row k.

    Either `rooted` or `linear` is zero.
    """

    rooted: float
    linear: Floats


class Start(NamedTuple):
    """A batch at the solution of its convex first problem, from which each λ2's fit starts."""

    bounds: Indices
    lambda1: float
    scale: Floats
    variances: Floats
    theta_weights: Floats | None
    has_predictors: bool


class Penalty(ABC):
    """All that differs between objectives. `scale` is always the columns' standard deviations."""

    has_pilot: bool  # whether the start fits Θ's diagonal too, whose σ is part of the objective
    strictness = 1.0  # a fit's violation, over that of an equally accurate scaled fit
    keeps_pilot = False  # whether A stays the pilot's, so that only Θ is left to fit
    ends_at_pilot = False  # whether the pilot is already the fit, where each group is one column
    remedy: str  # advice for a degenerate fit, beyond what suits every penalty

    @abstractmethod
    def predictor_weights(self, scale: Floats) -> Floats:
        """Return the weight of a standardised coefficient on each of these columns."""

    @abstractmethod
    def on_coef(self, lambda1: float, scale: Floats) -> CoefPenalty:
        """Return the penalty on the rows of A that belong to these columns."""

    @abstractmethod
    def theta_factors(self, scale: Floats, noise_scale: Floats) -> Floats:
        """Return the factors f for which Θ_kl has the penalty λ2 f[k] f[l]."""

    @abstractmethod
    def emptying_lambda1(self, scale: Floats) -> Floats:
        """Return each row's λ1 that holds at zero a predictor of correlation and weight 1."""

    def descend(self, screen: solver.Screen, start: Start, lambda2: float) -> Descent:
        """Return the kernel that minimises this objective. It goes on to change `screen`."""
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
    """The default penalty, which scales A's by sqrt(Θ_kk) and Θ's by the pilot's σ."""

    has_pilot = ends_at_pilot = True
    remedy = ""

    def predictor_weights(self, scale: Floats) -> Floats:
        return np.ones_like(scale)

    def on_coef(self, lambda1: float, scale: Floats) -> CoefPenalty:
        return CoefPenalty(lambda1, np.zeros_like(scale))

    def theta_factors(self, scale: Floats, noise_scale: Floats) -> Floats:
        return noise_scale

    def emptying_lambda1(self, scale: Floats) -> Floats:
        return np.full_like(scale, 2)


class TwoStep(Scaled):
    """The scaled penalty's pilot, then a graphical lasso on the correlations of its residuals."""

    keeps_pilot = True


class Convex(Scaled):
    """The penalty on B = Θ A, with the scaled penalty's pilot. Without predictors they agree."""

    ends_at_pilot = False
    strictness = 2.5

    def descend(self, screen: solver.Screen, start: Start, lambda2: float) -> Descent:
        if not start.has_predictors:
            return super().descend(screen, start, lambda2)
        sigma = np.sqrt(start.variances)
        return solver.Convex(
            screen, start.bounds, start.lambda1, sigma, lambda2, start.theta_weights
        )


class Plain(Penalty):
    """The paper's penalty: the L1 norms of A and of Θ off its diagonal, in the data's units."""

    has_pilot = False
    remedy = "use penalty='scaled', "

    def predictor_weights(self, scale: Floats) -> Floats:
        return 1 / scale

    def on_coef(self, lambda1: float, scale: Floats) -> CoefPenalty:
        return CoefPenalty(0, lambda1 * scale)

    def theta_factors(self, scale: Floats, noise_scale: Floats) -> Floats:
        return 1 / scale

    def emptying_lambda1(self, scale: Floats) -> Floats:
        # A must stay at zero both from Θ = I and at the diagonal solution.
        return 2 * np.maximum(scale, 1 / scale)


PENALTIES: dict[str, Penalty] = {
    "scaled": Scaled(),
    "plain": Plain(),
    "convex": Convex(),
    "two-step": TwoStep(),
}
