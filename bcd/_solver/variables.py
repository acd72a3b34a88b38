"""The variables of a graphical lasso: a batch's columns, or their residuals."""

from functools import cached_property

import numpy as np

from .._common.arrays import Floats, Ints, Singles
from .._common.singles import inner_products
from .layout import Batch
from .pairs import PairSource
from .problem import Problem

_CHUNK_CELLS = 2**16  # cells that are copied at a time for scattered correlations


class Variables(PairSource):
    """A row of unit length for each column of a batch, with the problem's penalty weights."""

    def __init__(self, problem: Problem, batch: Batch, rows: Floats, factors: Floats) -> None:
        self.problem, self.batch, self.rows, self.factors = problem, batch, rows, factors
        self.rounding = (rows.shape[1] + 4) * float(np.finfo(np.float32).eps)

    @classmethod
    def of_columns(cls, problem: Problem, batch: Batch) -> "Variables":
        """Return the batch's own columns, penalised as for a noise scale of 1."""
        scale = problem.design.scale[batch.rows]
        factors = problem.penalty.theta_factors(scale, np.ones_like(scale))
        return cls(problem, batch, problem.design.rows[batch.rows], factors)

    @cached_property
    def _single_rows(self) -> Singles:
        return self.rows.astype(np.float32)

    def tile(self, rows: slice, columns: slice) -> Singles:
        return inner_products(self._single_rows[rows], self._single_rows[columns])

    def tile_weights(self, rows: slice, columns: slice) -> Floats | None:
        first = self.batch.first
        return self.problem.theta_weights(
            *(slice(first + span.start, first + span.stop) for span in (rows, columns))
        )

    def correlations(self, left: Ints, right: Ints) -> Floats:
        products, step = np.empty(len(left)), max(_CHUNK_CELLS // self.rows.shape[1], 1)
        for start in range(0, len(left), step):
            part = slice(start, start + step)
            products[part] = np.einsum("ij,ij->i", self.rows[left[part]], self.rows[right[part]])
        return products

    def weights(self, left: Ints, right: Ints) -> Floats | None:
        return self.problem.theta_weights_at(self.batch.first + left, self.batch.first + right)
