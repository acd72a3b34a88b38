# Solves with I - A, which is triangular and so needs no factorisation.

from vector cimport add_rows, axpy


def substitute(coef, double[:, ::1] values, Py_ssize_t first, bint transposed):
    """Solve (I - A) x = values, or the transposed system, in place.

    `coef` has the data, indices and indptr of A, which must be strictly lower triangular. Its rows
    before `first` count as empty.
    """
    cdef const double[::1] slopes = coef[0]
    cdef const int[::1] predictors = coef[1], starts = coef[2]
    cdef Py_ssize_t p = values.shape[0], n = values.shape[1], k, at
    if n == 0:
        return

    with nogil:
        if transposed:
            for k in range(p - 1, first - 1, -1):
                for at in range(starts[k], starts[k + 1]):
                    axpy(n, slopes[at], &values[k, 0], &values[predictors[at], 0])
        else:
            for k in range(first, p):
                if starts[k] < starts[k + 1]:
                    add_rows(n, starts[k + 1] - starts[k], &slopes[starts[k]],
                             &predictors[starts[k]], &values[0, 0], n, &values[k, 0])
