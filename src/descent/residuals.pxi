# A batch's fit, applied to the rows of a table: its own, or those that it has not seen.

import numpy as np

from vector cimport add_rows, axpy


def find_residuals(coef, Py_ssize_t first, const double[:, ::1] variables):
    """variables[first:end] - coef @ variables"""
    cdef const double[::1] slopes = coef[0]
    cdef const int[::1] predictors = coef[1], starts = coef[2]
    cdef Py_ssize_t size = starts.shape[0] - 1, n = variables.shape[1], k, i
    result = np.zeros((size, n))
    cdef double[:, ::1] noise = result

    with nogil:
        for k in range(size):
            if starts[k] < starts[k + 1]:
                add_rows(n, starts[k + 1] - starts[k], &slopes[starts[k]], &predictors[starts[k]],
                         &variables[0, 0], n, &noise[k, 0])
            for i in range(n):
                noise[k, i] = variables[first + k, i] - noise[k, i]
    return result


def held_out_noise(coef, theta, Py_ssize_t first, const double[:, ::1] variables):
    """noise = variables[first:end] - coef @ variables, and noise * (theta @ noise)."""
    cdef const double[::1] precisions = theta[0]
    cdef const int[::1] partners = theta[1], theta_starts = theta[2]
    cdef Py_ssize_t size = theta_starts.shape[0] - 1, n = variables.shape[1], k, i
    results = find_residuals(coef, first, variables), np.zeros((size, n))
    cdef double[:, ::1] noise = results[0], squares = results[1]

    with nogil:
        for k in range(size):
            for i in range(theta_starts[k], theta_starts[k + 1]):
                axpy(n, precisions[i], &noise[partners[i] - first, 0], &squares[k, 0])
            for i in range(n):
                squares[k, i] *= noise[k, i]
    return results
