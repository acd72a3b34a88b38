# One group under the convex penalty, with B = Θ A:
#
#     minimise  -log det Θ + tr(Θ R R') + 2 Σ_k level_k Σ_i weight_ki |B_ki| + Σ penalty_kl |Θ_kl|
#
# The group's rows share one set of chosen predictors. Joint positions count the group's own
# variables first, then those.

from block cimport Block
from sparse_row cimport SparseRow

cdef enum Method:
    FROM_PILOT  # nothing has been solved yet
    FROM_GIVEN  # Θ and B were loaded, and the sweeps' state is still to be derived from them
    BY_SWEEPS
    BY_NEWTON  # the sweeps crawled

ctypedef struct Stage:
    Py_ssize_t first  # in the batch
    SparseRow* chosen  # the table's rows. Convex writes this and the next six.
    Method method
    double violation  # as of the last check
    double outside  # the violation that the last check found among predictors not yet chosen
    double settled  # the change in a sweep at which the next measure is due
    double lowest  # violation since predictors last came in
    int n_idle  # iterations since that

    # Primal writes the block's Θ, log det and violation, and the next three.
    Block block
    SparseRow* links  # the rows of the B that goes with Θ, by the table's rows
    double trace
    double objective

    # Joint writes the block's `dual`, which is V, the fitted covariance of the group; and the next
    # three. The block's `draft`, by joint positions, is what Joint or Newton last proposed.
    double* explained  # F, for which F Z' is the fitted covariance with the predictors
    double slack  # of the lassos in the last sweep
    int n_slow  # sweeps that gained little
