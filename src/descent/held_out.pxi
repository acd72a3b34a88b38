# A batch's fit, applied to rows that it has not seen.

import numpy as np

from vector cimport add_rows, axpy


def held_out_noise(coef, theta, Py_ssize_t first, const double[:, ::1] variables):
    """noise = variables[first:end] - coef @ variables, and noise * (theta @ noise)."""
    cdef const double[::1] slopes = coef[0], precisions = theta[0]
    cdef const int[::1] predictors = coef[1], coef_starts = coef[2]
    cdef const int[::1] partners = theta[1], theta_starts = theta[2]
    cdef Py_ssize_t size = coef_starts.shape[0] - 1, n = variables.shape[1], k, i
    results = np.zeros((size, n)), np.zeros((size, n))
    cdef double[:, ::1] noise = results[0], squares = results[1]

    with nogil:
        for k in range(size):
            if coef_starts[k] < coef_starts[k + 1]:
                add_rows(n, coef_starts[k + 1] - coef_starts[k], &slopes[coef_starts[k]],
                         &predictors[coef_starts[k]], &variables[0, 0], n, &noise[k, 0])
            for i in range(n):
                noise[k, i] = variables[first + k, i] - noise[k, i]
        for k in range(size):
            for i in range(theta_starts[k], theta_starts[k + 1]):
                axpy(n, precisions[i], &noise[partners[i] - first, 0], &squares[k, 0])
            for i in range(n):
                squares[k, i] *= noise[k, i]
    return results
