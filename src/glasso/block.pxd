# One graphical lasso, with a weight for each entry and a term in the diagonal's root:
#
#     minimise  -log det Θ + tr(S Θ) + Σ_{k≠l} penalty_kl |Θ_kl| + Σ_k root_k sqrt(Θ_kk)

from libc.math cimport INFINITY, fabs, log, sqrt
from sparse_row cimport SparseRow
from symmetric cimport Symmetric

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
    double violation  # of theta; infinite until it is measured

    Symmetric dual  # the W that the sweeps improve
    SparseRow* draft  # row k of Θ as the lasso of column k last had it
    bint has_dual
    double change  # the largest in W during the last sweep
    double narrowest  # the smallest share of a variance that the other columns leave
    int n_stalls  # failed sweeps and steps since the last that found a better Θ

cdef enum:
    MOST_STALLS = 3


cdef inline bint is_majorised(const Block* block) noexcept nogil:
    """Solving for the roots can cycle. Their tangents at the best Θ are slower, but descend."""
    return block.n_stalls >= MOST_STALLS


cdef inline void start_diagonal(Block* block, const double* variances) noexcept nogil:
    """NULL variances are all 1."""
    cdef Py_ssize_t k
    block.log_det, block.violation, block.has_dual = 0, INFINITY, False
    block.n_stalls = 0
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
    if block.weights == NULL:
        for j in range(count):
            out[j] = own * factors[j]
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


cdef inline double conditional_variance(double unexplained, double root) noexcept nogil:
    """The t² = 1 / Θ_kk that solves t² = unexplained + root * t / 2, or 0 if none does."""
    cdef double discriminant = root * root / 16 + unexplained
    cdef double deviation = root / 4 + sqrt(discriminant) if discriminant > 0 else 0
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
    cdef Py_ssize_t k, i
    cdef double total = trace_with(block, theta) - log_det
    for k in range(block.q):
        total += block.root[k] * sqrt(theta[k].diagonal)
        for i in range(theta[k].size):
            total += penalty_at(block, k, theta[k].index[i]) * fabs(theta[k].value[i])
    return total


cdef inline double objective_rounding(const Block* block) noexcept nogil:
    """A bound on the rounding of the objective near the best Θ, whose terms cancel."""
    cdef Py_ssize_t k
    cdef double total = fabs(block.log_det)
    for k in range(block.q):
        total += (1 + block.theta[k].size) * (
            1 + block.emp_cov[k * (block.q + 1)] * block.theta[k].diagonal
        )
    return 1e-14 * total
