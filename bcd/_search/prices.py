"""What a candidate pays, beside its held-out score, for being slow or complicated.

Prices are in *deviance*: twice the held-out score, over the number of columns.
"""

import math

from .._common.candidate import Candidate
from .._solver.problem import Problem
from .folds import WIDEST
from .plan import CHANCE_GAIN, Goal, usual_factors

# The deviance that an operation must buy, in a table of up to so many columns. Without it, the last
# hundredth of a gain can take six times as long. A wider table is allowed more in proportion.
_OPERATION_PRICE, _PRICED_COLUMNS = 3e-12, 10_000
# A shared model pays this many times as much, unless its groups are sampled in pieces. Each fit of
# its search is nearly as slow as the final one.
_SHARED_OPERATIONS = 3
_FACTOR_PRICE = 0.005  # factors make Ω dense, so they must gain more than a sparse rival must
# A sample learns the factors from few columns, and understates what they add to a forecast. So k
# pays this, times the share by which it falls short of the usual number.
_SHORTFALL_PRICE = 0.04
_LAG_PRICE = 0.003  # for each doubling; without it, lags that add nothing would stay


def price(
    whole: Problem, goal: Goal, coverage: float, candidate: Candidate, count: float, cost: float
) -> float:
    """Return what is added to a held-out score for a fit's factors, lags, non-zeros and time."""
    n, p, k = whole.design.n_samples, len(whole.design.scale), candidate.trim.n_factors
    # This keeps k low where the score is flat. With many factors, an unusual new row costs much.
    for_rank = coverage * k**2 / (n * min(n, p))
    if goal.loss.log_error and k:
        for_rank += (1 - coverage) * _SHORTFALL_PRICE * max(1 - k / usual_factors(whole), 0)
    for_edges = goal.first_edge_price * math.log(p) / n * (count > p + 0.5)
    for_any = (k > 0) * (_FACTOR_PRICE + 4 * CHANCE_GAIN / (n * p))  # k, c and ρ fit noise too
    for_time = _OPERATION_PRICE * cost * min(_PRICED_COLUMNS / p, 1)
    if candidate.is_shared and whole.layout.sizes[-1] <= WIDEST:
        for_time *= _SHARED_OPERATIONS
    for_lags = _LAG_PRICE * math.log2(candidate.n_lags or 1)
    return (for_time + for_any + for_rank + for_lags) * p / 2 + for_edges
