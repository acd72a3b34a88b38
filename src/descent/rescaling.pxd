# The best scale for a row of A together with its row and column of Θ.
#
# Where the rest of a group all but determines a residual, A_k cannot grow unless Θ's row shrinks,
# and the two steps would each take hundreds of turns. With f the row's fitted values, let its
# residual r become r - (c - 1) f, and multiply Θ's row and column by d. Under the root penalty the
# objective is convex in d and e = d (c - 1), and has its minimum in closed form.

from block cimport Block, penalty_at
from group cimport Group
from libc.math cimport fabs, log, sqrt
from sparse_row cimport SparseRow

cdef enum:
    # For this many steps a row is only scaled up. Scaled down, it would reach zero before Θ had
    # made it a hub, and the fit would end at a worse stationary point.
    GROWING_STEPS = 20

# Of r, f and the pull of the other rows, m = Σ Θ_kl r_l over l != k.
ctypedef struct Products:
    double rr
    double rf
    double ff
    double rm
    double fm

ctypedef struct Scales:
    double coef  # c
    double theta  # d


cdef inline Scales best_scales(
    const Group* group, Py_ssize_t k, const double* scales, Products products, double root
) noexcept nogil:
    """`scales` has the d of the other rows, which are not yet applied to the block."""
    cdef const Block* block = &group.block
    cdef const SparseRow* theta = block.theta + k
    cdef double penalty = 0, half_root = root * sqrt(theta.diagonal) / 2
    cdef Py_ssize_t i
    for i in range(theta.size):
        penalty += (penalty_at(block, k, theta.index[i]) * fabs(theta.value[i])
                    * scales[theta.index[i]])
    if not products.ff > 1e-8 * products.rr:
        return Scales(1, 1)
    cdef double slope = products.rf / products.ff, pull = products.fm - half_root
    cdef double square = theta.diagonal * max(products.rr - slope * products.rf, 0.0)
    cdef double linear = products.rm + penalty + half_root - slope * pull
    cdef double d = 2 / (linear + sqrt(linear * linear + 4 * square))
    cdef double e = d * slope + pull / (theta.diagonal * products.ff)
    if not d < 1e6 or e < 0 and group.n_steps < GROWING_STEPS:  # the first is rounding
        return Scales(1, 1)
    # A longer move can leave W far from positive definite.
    cdef double length = min(1.0, (1.0 / 3) / (fabs(d - 1) + fabs(e) + 1e-300))
    d, e = 1 + length * (d - 1), length * e
    return Scales(1 + e / d, d)


cdef inline void scale_rows(SparseRow* rows, Py_ssize_t q, const double* scales) noexcept nogil:
    cdef Py_ssize_t k, i
    for k in range(q):
        rows[k].diagonal *= scales[k] * scales[k]
        for i in range(rows[k].size):
            rows[k].value[i] *= scales[k] * scales[rows[k].index[i]]


cdef inline void scale_theta(Block* block, const double* scales) noexcept nogil:
    cdef Py_ssize_t k
    scale_rows(block.theta, block.q, scales)
    scale_rows(block.draft, block.q, scales)
    for k in range(block.q):
        block.log_det += 2 * log(scales[k])
