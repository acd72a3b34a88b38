# The E-step: the conditional mean and covariance of the missing cells of each row.

from dense cimport block_width, cholesky, invert_factored
from libc.string cimport memcmp
from runtime cimport check_stop
from vector cimport dot


def expect_holes(
    const double[:, ::1] precision, const unsigned char[:, ::1] missing, const double[::1] shares,
    double[:, ::1] centred, double[:, ::1] spread, const int[::1] stop,
):
    """Fill the holes of `centred`, which are 0, and add shares * their covariance to `spread`.

    Consecutive rows with the same holes share a factorisation. Returns whether all succeeded.
    """
    cdef Py_ssize_t n = centred.shape[0], p = centred.shape[1], first = 0, end, row, a, b
    cdef int count
    cdef double share
    cdef bint positive = True
    cdef Arena arena = Arena()
    cdef int* holes = arena.ints(p)
    cdef double* inverse = arena.doubles(p * p)
    cdef double* panel = arena.doubles(p * block_width(p))
    cdef double* pull = arena.doubles(p)

    with nogil:
        while first < n:
            check_stop(&stop[0])
            end, share, count = first, 0, 0
            while end < n and memcmp(&missing[end, 0], &missing[first, 0], p) == 0:
                share += shares[end]
                end += 1
            for a in range(p):
                holes[count] = <int> a
                count += missing[first, a]
            for a in range(count):
                for b in range(a, count):
                    inverse[a * count + b] = precision[holes[a], holes[b]]
            positive = cholesky(inverse, count, count, &stop[0])
            if not positive:
                break
            invert_factored(inverse, count, count, panel, &stop[0])
            for a in range(count):
                for b in range(count):
                    spread[holes[a], holes[b]] += share * inverse[a * count + b]
            for row in range(first, end):
                for a in range(count):
                    pull[a] = dot(p, &precision[holes[a], 0], &centred[row, 0])
                for a in range(count):
                    centred[row, holes[a]] = -dot(count, inverse + a * count, pull)
            first = end
    return positive
