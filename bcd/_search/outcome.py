"""A fit with the choices behind it, and the Gaussian that it stands for."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from .._common.arrays import Floats, Ints
from .._model.derived import Derived, derive
from .._model.factor_model import Distribution, FactorGaussian
from .._model.sparse import SparseGaussian
from .._model.validation import Validation
from .._solver.passes import Recipe
from .._solver.problem import Problem
from .._solver.solution import Rows, Solution
from .._solver.trimming import Trimmed
from .factors import Blend


@dataclass(frozen=True)
class Choice:
    """A fit of all the groups, with all that the model needs beside it."""

    fit: Solution
    problem: Problem  # of the last pass
    recipe: Recipe
    results: pd.DataFrame | None = None
    derived: Sequence[Derived] = ()
    trimmed: Trimmed | None = None
    blend: Blend = field(default_factory=Blend)
    validation: Validation | None = None

    @property
    def scale(self) -> Floats:
        """Penalties are free of units, so c Σ_s is the fit to sqrt(c) times the trimmed table."""
        return np.sqrt(self.blend.c) * self.problem.design.scale

    def distribution(self, location: Floats | float = 0) -> Distribution:
        """In the data's own units. A column that the problem lacks is set aside at `location`."""
        fit, design, layout, scale = self.fit, self.problem.design, self.problem.layout, self.scale
        columns, p = layout.columns, int(layout.starts[-1])
        mean = np.zeros(p) + location
        mean[columns] = design.location + design.scale * fit.shift
        coef = _spread(fit.coef_rows.rescaled(scale, 1 / scale), columns, p)
        theta = _spread(fit.theta_rows.rescaled(1 / scale, 1 / scale), columns, p)
        derived = [own for own in self.derived if own.is_among(layout.row_at)]
        sparse = derive(SparseGaussian(mean, coef, theta, layout.starts.astype(int)), derived)
        if self.trimmed is None or not (own := self.trimmed.loadings(self.blend.rho)).size:
            return sparse
        loadings = np.zeros((p, own.shape[1]))
        loadings[columns] = own * design.scale[:, None]
        return FactorGaussian(sparse, loadings)


def _spread(rows: Rows, columns: Ints, p: int) -> csr_array:
    """A p x p matrix with only these rows and columns. It takes over their `data`."""
    starts = rows.indptr[np.searchsorted(columns, np.arange(p + 1))]
    indices = columns.astype(np.intc)[rows.indices]
    matrix = csr_array((rows.data, indices, starts), shape=(p, p))
    matrix.sort_indices()
    return matrix
