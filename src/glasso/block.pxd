# One graphical lasso, with a weight for each entry and a term in the diagonal's root:
#
#     minimise  -log det Θ + tr(S Θ) + Σ_{k≠l} penalty_kl |Θ_kl| + Σ_k root_k sqrt(Θ_kk)

from libc.math cimport INFINITY, fabs, log, sqrt
from sparse_row cimport SparseRow
from symmetric cimport Symmetric

cdef enum DualState:
    UNSET  # W and the draft hold nothing
    CARRIED  # W is near its box, and may be positive definite; a sweep that fails proves nothing
    VERIFIED  # W is in its box and positive definite; the next sweep is exact, and so is proof

ctypedef struct Block:
    Py_ssize_t q
    double* emp_cov
    double* root
    # penalty_kl = alpha * factors[k] * factors[l] * weights[k, l]; NULL weights are all 1
    double alpha
    const double* factors
    const double* weights
    Py_ssize_t weights_stride

    SparseRow* theta  # the best Θ so far: symmetric and positive definite
    double log_det
    double objective  # of theta, as of the last Θ-step or `update_objective`
    double violation  # of theta; infinite until it is measured

    DualState dual_state
    Symmetric dual  # the W that the sweeps improve
    float* single_cov  # S, laid out as W is, for as long as that is in single precision
    SparseRow* draft  # row k of Θ as the lasso of column k last had it
    double change  # the largest in W during the last sweep
    double last_change  # and during the one before
    double narrowest  # the smallest share of a variance that the other columns leave
    int n_sweeps


cdef inline void start_diagonal(Block* block, const double* variances) noexcept nogil:
    """Set Θ to 1 / variances, which are all 1 if NULL, and forget W."""
    cdef Py_ssize_t k
    block.log_det, block.violation, block.dual_state = 0, INFINITY, UNSET
    block.n_sweeps, block.change, block.last_change = 0, 1, 1
    block.dual.q, block.dual.first, block.dual.end = block.q, 0, 0
    for k in range(block.q):
        block.theta[k].size = 0
        block.theta[k].diagonal = 1 if variances == NULL else 1 / variances[k]
        block.log_det += log(block.theta[k].diagonal)


cdef inline double penalty_at(const Block* block, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
    """A forbidden pair stays so at alpha = 0."""
    cdef double weight = 1 if block.weights == NULL else block.weights[k * block.weights_stride + j]
    if weight == INFINITY:
        return weight
    return block.alpha * block.factors[k] * block.factors[j] * weight


cdef inline void get_penalties(
    const Block* block, Py_ssize_t k, Py_ssize_t count, double* out
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double own = block.alpha * block.factors[k]
    cdef const double* factors = block.factors
    cdef const double* weights
    if block.weights == NULL:
        for j in range(count):
            out[j] = own * factors[j]
    elif own > 0:
        weights = block.weights + k * block.weights_stride
        for j in range(count):
            out[j] = own * factors[j] * weights[j]
    else:
        for j in range(count):
            out[j] = penalty_at(block, k, j)


cdef inline bint is_unpenalised(const Block* block) noexcept nogil:
    cdef Py_ssize_t k, j
    for k in range(block.q):
        for j in range(k):
            if penalty_at(block, k, j) > 0:
                return False
    return True


cdef inline double target_variance(
    const Block* block, Py_ssize_t k, double precision
) noexcept nogil:
    """What W_kk must be, at Θ_kk = precision."""
    return block.emp_cov[k * (block.q + 1)] + block.root[k] / (2 * sqrt(precision))


cdef inline double lone_variance(double unexplained, double root) noexcept nogil:
    """The best 1 / Θ_kk for a column on its own: the t² that is unexplained + root * t / 2."""
    cdef double deviation = root / 4 + sqrt(root * root / 16 + max(unexplained, 0.0))
    return deviation * deviation


cdef inline double trace_with(const Block* block, const SparseRow* theta) noexcept nogil:
    cdef Py_ssize_t k, i
    cdef const double* emp_cov
    cdef double total = 0
    for k in range(block.q):
        emp_cov = block.emp_cov + k * block.q
        total += emp_cov[k] * theta[k].diagonal
        for i in range(theta[k].size):
            total += emp_cov[theta[k].index[i]] * theta[k].value[i]
    return total


cdef inline double objective_at(
    const Block* block, const SparseRow* theta, double log_det
) noexcept nogil:
    cdef Py_ssize_t k, i, j
    cdef const double* emp_cov
    cdef double total = -log_det, trace, penalty
    for k in range(block.q):
        emp_cov, penalty = block.emp_cov + k * block.q, 0
        trace = emp_cov[k] * theta[k].diagonal
        for i in range(theta[k].size):
            j = theta[k].index[i]
            trace += emp_cov[j] * theta[k].value[i]
            penalty += penalty_at(block, k, j) * fabs(theta[k].value[i])
        total += trace + penalty + block.root[k] * sqrt(theta[k].diagonal)
    return total


cdef inline void update_objective(Block* block) noexcept nogil:
    block.objective = objective_at(block, block.theta, block.log_det)


cdef inline double objective_rounding(const Block* block) noexcept nogil:
    """A bound on the rounding of the objective near the best Θ, whose terms cancel."""
    cdef Py_ssize_t k
    cdef double total = fabs(block.log_det)
    for k in range(block.q):
        total += (1 + block.theta[k].size) * (
            1 + block.emp_cov[k * (block.q + 1)] * block.theta[k].diagonal
        )
    return 1e-14 * total
