"""A fitted model's table once more, for the functions that question its edges."""

from numpy.typing import ArrayLike

from .._common.errors import warn
from .._inputs.weighting import check_weighted_table
from .._model.derived import Derived
from .._model.model import Model
from .._search.redundancy import split_redundant
from .._solver.sample import Sample
from .base import Estimator
from .preparing import Prepared, prepare_rows

_FEWEST_ROWS = 4


def sparse_part_of(model: object) -> Model:
    """Return an estimator's model without its factors, and refuse anything else."""
    if not isinstance(model, Estimator):
        raise ValueError(
            f"model must be one of the estimators of bcd that have groups; got {model!r:.60}."
        )
    return model._model.sparse_part


def prepare_again(
    model: Estimator, X: ArrayLike, sample_weight: ArrayLike | None, purpose: str
) -> Prepared:
    """Return the model's problem for the rows of positive weight. `purpose` names the caller."""
    fitted = model._model
    table, weights = check_weighted_table(X, sample_weight, model.missing == "em")
    if fitted.is_weighted and sample_weight is None:
        warn(f"The model was fitted with sample_weight, and {purpose} got none. Pass it here too.")
    rows = fitted.in_user_order(model._in_group_order(table)[1], axis=1)
    sample = Sample(rows, fitted.grouping.order, weights).without_idle_rows()
    if (n := len(sample.values)) < _FEWEST_ROWS:
        raise ValueError(f"{purpose} needs at least {_FEWEST_ROWS} rows; X has {n}.")
    params = model.get_params(deep=False) | {"penalty": fitted.candidate.passes[0].penalty}
    return prepare_rows(sample, fitted.grouping, params, derives=len(fitted.derived) > 0)


def find_derived(model: Estimator, prepared: Prepared) -> list[Derived]:
    """Return the relations of the copies and totals, if the model has any."""
    if not len(model._model.derived):
        return []
    return split_redundant(prepared.problem, prepared.sample)[1]
