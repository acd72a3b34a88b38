"""The penalties. docs/method.md defines each in the data's units; here they are standardised."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats


class CoefPenalty(NamedTuple):
    """Σ_k (rooted sqrt(Θ_kk) + linear[k]) * norms[k]: one of the two terms is zero."""

    rooted: float
    linear: Floats


class Penalty(ABC):
    """All that differs between objectives. `scale` is always the columns' standard deviations."""

    has_pilot: bool  # the start fits Θ's diagonal too, and its σ is part of the objective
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


class Scaled(Penalty):
    has_pilot, remedy = True, ""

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


class Plain(Penalty):
    has_pilot, remedy = False, "use penalty='scaled', "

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


PENALTIES: dict[str, Penalty] = {"scaled": Scaled(), "plain": Plain()}
