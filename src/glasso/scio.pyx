"""SCIO (Liu and Luo): column k minimises  β @ S @ β / 2 - β_k + penalty @ |β|."""

import numpy as np

from gram_lasso cimport ActiveSet, allocate_active_set, free_active_set, solve_gram_lasso
from libc.math cimport fabs


def solve_columns(
    const double[:, ::1] emp_cov, const double[::1] penalty, double[:, ::1] columns, double tol,
    const int[::1] stop,
):
    """Solve each row of `columns` from its warm start; return whether all have a minimum."""
    cdef Py_ssize_t p = emp_cov.shape[0], k, j
    cdef double[::1] target = np.zeros(p), fitted = np.empty(p)
    cdef ActiveSet active
    cdef bint solved = True

    try:
        if not allocate_active_set(&active, p):
            raise MemoryError
        with nogil:
            for k in range(p):
                target[k] = 1
                solved = solve_gram_lasso(&active, p, &emp_cov[0, 0], &target[0], &penalty[0],
                                          &columns[k, 0], &fitted[0], tol, &stop[0])
                target[k] = 0
                # A singular S lets the objective fall for ever along its null space.
                for j in range(p):
                    solved &= fabs(columns[k, j]) * emp_cov[j, j] < 1e9
                if not solved:
                    break
    finally:
        free_active_set(&active)
    return solved
