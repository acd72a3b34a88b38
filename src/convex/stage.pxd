# One group under the convex penalty, with B = Θ A:
#
#     minimise  -log det Θ + tr(Θ R R') + 2 Σ_k level_k Σ_i weight_ki |B_ki| + Σ penalty_kl |Θ_kl|
#
# The group's rows share one set of chosen predictors. Joint positions count the group's own
# variables first, then those.

from block cimport Block
from sparse_row cimport SparseRow

ctypedef struct Stage:
    Py_ssize_t first  # in the batch
    Block block  # its `dual` is V, the fitted covariance of the group, and `draft` is joint
    double* explained  # F, for which F Z' is the fitted covariance with the predictors
    SparseRow* chosen  # the design's rows
    SparseRow* links  # the rows of the B that goes with `block.theta`, by the design's rows
    double trace
    double objective
    double violation
    double outside  # the violation that the last check found among predictors not yet chosen
    double slack  # of the lassos in the last sweep
    double settled  # the change in a sweep at which the next measure is due
    double lowest  # violation since predictors last came in, and the iterations since that
    int n_idle
    bint is_warm  # Θ and B were given
    bint by_newton
    int n_slow  # sweeps that gained little
