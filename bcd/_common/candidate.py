"""What to fit, as a plain value. A search compares such candidates, and a model records its own."""

import math
from typing import NamedTuple

from .arrays import Floats


def penalty_rate(n_columns: int, n_rows: float) -> float:
    """Return √(log p / n): about the largest correlation that chance gives among p columns."""
    return math.sqrt(math.log(n_columns) / n_rows)


def default_penalties(n_columns: int, n_rows: float) -> tuple[float, float]:
    """Return the λ1 and λ2 of a fit that is given none, and does not choose them."""
    rate = penalty_rate(n_columns, n_rows)
    return 2 * rate, rate


class Trim(NamedTuple):
    """How many common factors are taken out of the table before the sparse fit, and how far.

    The leading singular values are capped at the next one, or flattened to the mean of the rest.
    """

    n_factors: int = 0
    flatten: bool = False


class Blend(NamedTuple):
    """How the factors are added back to the sparse part, whose covariance is Σ_s.

    Σ = c Σ_s + L L', where L also has a share ρ of the trimmed table's sample covariance.
    """

    c: float = 1
    rho: float = 0

    def scale(self, deviations: Floats) -> Floats:
        """Return the columns' units in c Σ_s, which is the fit to sqrt(c) times the table."""
        return math.sqrt(self.c) * deviations


NO_BLEND = Blend()


class Pass(NamedTuple):
    """One penalised fit. `reweighting` says how it learns weights from the pass before it."""

    penalty: str
    reweighting: str | None
    lambda1: float
    lambda2: float

    @property
    def penalties(self) -> tuple[float, float]:
        return self.lambda1, self.lambda2


class Candidate(NamedTuple):
    """All the choices behind a sparse fit: the passes, and the rows that they are fitted to."""

    passes: tuple[Pass, ...]
    trim: Trim = Trim()
    n_lags: int | None = None  # of a model that all times share; None fits each group separately
    form: str | None = None  # of a series: how each measure's own past enters

    @property
    def is_shared(self) -> bool:
        return self.n_lags is not None

    @property
    def last(self) -> Pass:
        return self.passes[-1]

    @property
    def earlier(self) -> "Candidate":
        """The candidate from whose fit the last pass learns its weights."""
        return self._replace(passes=self.passes[:-1])

    def then(self, step: Pass) -> "Candidate":
        """Return the candidate with one more pass."""
        return self._replace(passes=(*self.passes, step))

    def with_last(self, **changes: str | float | None) -> "Candidate":
        """Return the candidate with some fields of its last pass changed."""
        return self.earlier.then(self.last._replace(**changes))  # type: ignore[arg-type]

    def scaled(self, ratio: float) -> "Candidate":
        """Return the candidate with every λ1 and λ2 multiplied by `ratio`."""
        passes = (
            step._replace(lambda1=ratio * step.lambda1, lambda2=ratio * step.lambda2)
            for step in self.passes
        )
        return self._replace(passes=tuple(passes))
