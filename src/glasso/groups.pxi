# The graphical lasso of each group of a batch, from the rows of its variables.

from block cimport Block, trace_with, update_objective
from dense cimport gram
from runtime cimport BLOCKED_SPEED
from sparse_row cimport SparseRow, copy_rows, free_rows, new_rows

cdef enum:
    GLASSO_SWEEPS = 200  # in one iteration


def solve_groups(
    const double[:, ::1] rows, const int[::1] bounds, Py_ssize_t first, double alpha,
    const double[::1] factors, const double[:, ::1] weights, start, double tol,
    Py_ssize_t max_iter, double budget, const int[::1] stop,
):
    """Fit the rows between each two bounds, which have unit length. Raises Degenerate.

    Θ_kl costs alpha * factors[k] * factors[l] * weights[k, l]. `start` is None, or a Θ to start
    from, in the form of the result and with no link between groups. With no iterations it is only
    measured.

    Returns the rows of Θ, with columns that count from `first`; its log det, tr(S Θ), objective and
    violation; the iterations; and the operations.
    """
    cdef Py_ssize_t size = rows.shape[0], n = rows.shape[1], largest = 1, most_iter = 0, n_iter, g
    cdef double log_det = 0, trace = 0, objective = 0, violation = 0, of_products = 0
    cdef const int[::1] starts = group_starts(bounds, first)
    cdef bint is_warm = start is not None, has_weights = weights is not None
    for g in range(bounds.shape[0] - 1):
        largest = max(largest, bounds[g + 1] - bounds[g])
    cdef BlockSpace space = BlockSpace()
    space.allocate(largest, &stop[0])
    cdef Glasso glasso = space.glasso
    cdef Block* block = &space.block
    cdef SparseRow* theta = new_rows(size)
    block.alpha, block.weights_stride = alpha, size
    try:
        if is_warm:
            import_rows(start, theta, &starts[0], first)
        with nogil:
            for g in range(bounds.shape[0] - 1):
                block.factors = &factors[bounds[g]]
                block.weights = &weights[bounds[g], bounds[g]] if has_weights else NULL
                space.open(bounds[g + 1] - bounds[g])
                gram(&rows[bounds[g], 0], <int> block.q, <int> n, block.emp_cov, &stop[0])
                of_products += block.q * block.q * (6 + n / (2.0 * BLOCKED_SPEED))
                if is_warm:
                    glasso.start_from(block, theta + bounds[g])
                n_iter = 0
                while n_iter < max_iter and not block.violation <= tol:
                    n_iter += 1
                    if glasso.solve(block, tol, GLASSO_SWEEPS) == DEGENERATE:
                        with gil:
                            raise Degenerate(bounds[g])
                    if block.change < SETTLED or of_products + glasso.n_operations() > budget:
                        break
                update_objective(block)
                log_det, objective = log_det + block.log_det, objective + block.objective
                trace += trace_with(block, block.theta)
                violation, most_iter = max(violation, block.violation), max(most_iter, n_iter)
                copy_rows(theta + bounds[g], block.theta, block.q)
        return (export_rows(theta, size, &starts[0], first), log_det, trace, objective, violation,
                most_iter, of_products + glasso.n_operations())
    finally:
        free_rows(theta, size)
