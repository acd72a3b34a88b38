# SCIO (Liu and Luo): column k minimises  β @ S @ β / 2 - β_k + penalty @ |β|.

from libc.math cimport fabs, sqrt
from sparse_row cimport SparseRow
from symmetric cimport Symmetric, in_double


def solve_scio_columns(
    const double[:, ::1] emp_cov, const double[::1] penalty, double[:, ::1] columns, double tol,
    const int[::1] stop,
):
    """Write the solutions into the rows of `columns`; return whether all have a minimum."""
    cdef Py_ssize_t p = emp_cov.shape[0], k, j
    cdef Symmetric gram = in_double(<double*> &emp_cov[0, 0], p)
    cdef SparseRow empty = SparseRow(0, 0, 0, NULL, NULL)
    cdef Arena arena = Arena()
    cdef GramLasso lasso = GramLasso()
    cdef double* target = arena.zeros(p)
    cdef double* unit = arena.doubles(p)
    cdef bint solved = True

    lasso.allocate(p, &stop[0])
    lasso.gram, lasso.target = &gram, target
    lasso.penalty, lasso.unit = &penalty[0], unit
    with nogil:
        for k in range(p):
            unit[k] = 1 / sqrt(emp_cov[k, k])
        for k in range(p):
            target[k] = 1
            lasso.set_start(&empty, 1)
            solved = lasso.solve(tol * unit[k])
            target[k] = 0
            # A singular S lets the objective fall for ever along its null space.
            for j in range(p):
                columns[k, j] = lasso.beta[j]
                solved &= fabs(lasso.beta[j]) * emp_cov[j, j] < 1e9
            if not solved:
                break
    return solved
