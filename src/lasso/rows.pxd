# What the rows of a group see of each other through Θ.

from libc.string cimport memcpy
from vector cimport add_rows


cdef inline void mix_residuals(
    const double[:, ::1] residuals, const double[:, ::1] theta, Py_ssize_t k,
    Py_ssize_t first, Py_ssize_t end, double* factors, int* neighbours, double* out,
) noexcept nogil:
    """out = theta[k, first:end] @ residuals[first:end] / theta[k, k]"""
    cdef Py_ssize_t n = residuals.shape[1], other, count = 0
    cdef double variance = 1 / theta[k, k]
    for other in range(first, end):
        factors[count] = theta[k, other] * variance
        neighbours[count] = <int> other
        count += (theta[k, other] != 0) & (other != k)
    memcpy(out, &residuals[k, 0], n * sizeof(double))
    add_rows(n, count, factors, neighbours, &residuals[0, 0], out)
