# Determinants and quadratic forms of M + c I, for many c at the cost of one factorisation.

import numpy as np

from libc.math cimport log
from libc.string cimport memset
from scipy.linalg.cython_lapack cimport dormtr, dsytrd


def shifted_forms(double[:, ::1] matrix, double[:, ::1] vectors, const double[::1] shifts):
    """For each shift c > 0, log det (M + c I), and v' (M + c I)^-1 v for each column v.

    M must be positive semidefinite. It and the vectors are overwritten: they are turned to the
    basis in which M is tridiagonal, where an LDL' factor takes one pass.
    """
    cdef int rank = <int> matrix.shape[0], n = <int> vectors.shape[1], info = 0
    cdef int room = 64 * (max(rank, n) + 65)
    cdef Py_ssize_t s, i, j
    cdef double pivot, share, reciprocal, product = 1
    results = np.zeros(shifts.shape[0]), np.zeros((shifts.shape[0], n))
    cdef double[::1] log_dets = results[0]
    cdef double[:, ::1] forms = results[1]
    cdef Arena arena = Arena()
    cdef double* diagonal = arena.doubles(rank)
    cdef double* beside = arena.zeros(rank + 1)  # entry i is between i - 1 and i
    cdef double* reflectors = arena.doubles(rank)
    cdef double* work = arena.doubles(room)
    cdef const double* row
    cdef double* form
    if rank == 0:
        return results

    with nogil:
        dsytrd("L", &rank, &matrix[0, 0], &rank, diagonal, beside + 1, reflectors, work, &room,
               &info)
        dormtr("R", "L", "N", &n, &rank, &matrix[0, 0], &rank, reflectors, &vectors[0, 0], &n, work,
               &room, &info)
        for s in range(shifts.shape[0]):
            memset(work, 0, n * sizeof(double))
            form, reciprocal = &forms[s, 0], 0
            for i in range(rank):
                share, row = beside[i] * reciprocal, &vectors[i, 0]
                # No pivot is below the smallest eigenvalue, but for rounding.
                pivot = max(diagonal[i] - share * beside[i], 0.0) + shifts[s]
                reciprocal, product = 1 / pivot, product * pivot
                if i % 8 == 7 or i == rank - 1:  # a logarithm costs as much as the rest of a step
                    log_dets[s], product = log_dets[s] + log(product), 1
                for j in range(n):
                    work[j] = row[j] - share * work[j]
                    form[j] += reciprocal * work[j] * work[j]
    return results
