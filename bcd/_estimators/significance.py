"""Which edges and effects are real, at a known rate of false ones. See docs/method.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.errors import warn
from .._inputs.arguments import check_choice
from .._model.debiasing import q_values
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._series.significance import SeriesTests
from .base import Estimator, require_groups
from .fitted import FittedEstimator
from .link_tests import LinkTests
from .var import BlockCholeskyVAR


def significance(
    model: Estimator | BlockCholeskyVAR,
    X: ArrayLike,
    *,
    of: str = "edges",
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Test each of a model's edges or effects, with control of the false discovery rate.

    Of those with a `q_value` of at most 0.05, about 5% or fewer are false, if the rows are
    independent and Gaussian; or for a series, its noise. With factors, they are those of
    `sparse_part_`. That rate then needs `goal="graph"`, enough factors, and a graph that is sparse
    enough to be told from them. Where the times share a model, a link is tested on all the times
    that have it.

    Parameters
    ----------
    model : fitted estimator
    X : array or DataFrame
        The table that it was fitted on.
    of : "edges" or "effects"
    sample_weight : array of shape (n,) or None
        The weights that it was fitted with.

    Returns
    -------
    DataFrame
        `model.edges()` or `model.effects()` with `z`, which is about standard normal where there is
        no link, and `q_value`; the most significant first. A partial correlation is that of the
        table without any copies and totals, unless it is with one of those.

    Examples
    --------
    >>> X, truth = bcd.datasets.make_staged([5] * 3, 400, random_state=0)
    >>> edges = bcd.significance(bcd.BlockCholesky([5] * 3).fit(X), X)
    >>> bool(truth[edges["source"][0], edges["target"][0]] != 0)
    True
    """
    check_choice(of, "of", ("edges", "effects"))
    return most_significant_first(links_with_z(model, X, [of], sample_weight)[of])


def most_significant_first(links: pd.DataFrame) -> pd.DataFrame:
    """Return a table of links in falling order of |z|."""
    return links.sort_values("z", key=lambda z: -z.abs(), kind="stable", ignore_index=True)


def links_with_z(
    model: FittedEstimator[Any],
    X: ArrayLike,
    kinds: Sequence[str],
    sample_weight: ArrayLike | None = None,
) -> dict[str, pd.DataFrame]:
    """Return the table of `significance` for "edges", "effects" or both, with the strongest first.

    X is prepared and filled once for both.
    """
    tests, tables = prepare_tests(model, X, sample_weight, "significance"), {}
    for of in kinds:
        if of == "edges":
            values = tests.correlations(places := tests.model.ranked_links()[0])
            table, n_pairs = tests.model.label_links(places, values), count_pairs(tests)
        else:
            places, values = tests.model.ranked_effects()
            table = tests.model.label_effects(places, values)
            n_pairs = tests.count_possible_effects()
        with limit_blas(count_threads(model.n_jobs)):
            test = tests.edge_z if of == "edges" else tests.effect_z
            z = test(places, values) if len(values) else np.empty(0)
        tables[of] = table.assign(z=z, q_value=q_values(z, max(n_pairs, len(z))))
    return tables


def prepare_tests(
    model: FittedEstimator[Any], X: ArrayLike, sample_weight: ArrayLike | None, purpose: str
) -> LinkTests | SeriesTests:
    """Return the tests of a model on its own table. `purpose` names the caller."""
    if isinstance(model, BlockCholeskyVAR):
        if sample_weight is not None:
            raise ValueError("BlockCholeskyVAR is fitted without sample_weight; leave it out.")
        with limit_blas(count_threads(model.n_jobs)):
            return SeriesTests(model._model, X, model.n_jobs, purpose)
    tests = LinkTests(require_groups(model), X, sample_weight, purpose)
    if (trim := tests.model.candidate.trim).n_factors and not trim.flatten:
        warn(
            "The model was fitted to predict, so its sparse part holds some of its common factors, "
            f"and the q-values of {purpose} can be too low. Fit BlockCholeskyAuto(goal='graph') "
            "with as many factors as you believe in."
        )
    return tests


def count_pairs(tests: LinkTests | SeriesTests) -> int:
    """Return the number of edges that a model could have."""
    p = int(np.sum(~tests.model.gaussian.aside))
    return p * (p - 1) // 2
