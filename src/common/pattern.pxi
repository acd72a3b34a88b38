# The number of non-zeros in Ω = T' Θ T, from the patterns of T = I - A and Θ alone.

import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset


cdef inline Py_ssize_t count_bits(uint64_t word) noexcept nogil:
    word -= (word >> 1) & 0x5555555555555555ULL
    word = (word & 0x3333333333333333ULL) + ((word >> 2) & 0x3333333333333333ULL)
    word = (word + (word >> 4)) & 0x0F0F0F0F0F0F0F0FULL
    return <Py_ssize_t> (word * 0x0101010101010101ULL >> 56)


cdef enum:
    WORDS = 8
    STRIP = 64 * WORDS  # Ω is taken this many columns at a time, as rows of bits


cdef inline void unite(uint64_t* target, const uint64_t* source) noexcept nogil:
    cdef Py_ssize_t w
    for w in range(WORDS):
        target[w] |= source[w]


cdef inline void set_bit(uint64_t* row, Py_ssize_t bit) noexcept nogil:
    if 0 <= bit < STRIP:
        row[bit // 64] |= (<uint64_t> 1) << (bit % 64)


def count_precision_entries(
    const int64_t[::1] coef_starts, const int[::1] coef_columns,
    const int64_t[::1] theta_starts, const int[::1] theta_columns,
):
    """Count the lower triangle, diagonal included.

    A, which is lower triangular, and Θ are given as CSR patterns. A strip visits only the rows
    that can reach it, so a banded model takes linear time.
    """
    cdef Py_ssize_t p = coef_starts.shape[0] - 1, twice = p
    cdef Py_ssize_t strip, first, end, high, k, at, w
    cdef Py_ssize_t[::1] reach = np.zeros((p - 1) // STRIP + 1, dtype=np.intp)
    cdef uint64_t[:, ::1] factor = np.zeros((p, WORDS), dtype=np.uint64)
    cdef uint64_t[:, ::1] omega = np.empty((p, WORDS), dtype=np.uint64)
    cdef uint64_t mixed[WORDS]

    with nogil:
        for k in range(p):
            reach[k // STRIP] = k + 1
            for at in range(coef_starts[k], coef_starts[k + 1]):
                reach[coef_columns[at] // STRIP] = k + 1

        for strip in range(reach.shape[0]):
            first, end = strip * STRIP, reach[strip]
            high = end
            for k in range(first, end):
                set_bit(&factor[k, 0], k - first)
                for at in range(coef_starts[k], coef_starts[k + 1]):
                    set_bit(&factor[k, 0], coef_columns[at] - first)
                for at in range(theta_starts[k], theta_starts[k + 1]):
                    high = max(high, theta_columns[at] + 1)

            memset(&omega[first, 0], 0, (high - first) * sizeof(mixed))
            for k in range(first, high):
                memset(mixed, 0, sizeof(mixed))
                for at in range(theta_starts[k], theta_starts[k + 1]):
                    unite(mixed, &factor[theta_columns[at], 0])
                unite(&omega[k, 0], mixed)
                for at in range(coef_starts[k], coef_starts[k + 1]):
                    if coef_columns[at] >= first:
                        unite(&omega[coef_columns[at], 0], mixed)

            # The strip's own square holds both triangles; the rows below it only the lower.
            for k in range(first, high):
                for w in range(WORDS):
                    twice += count_bits(omega[k, w]) * (1 if k < first + STRIP else 2)
            memset(&factor[first, 0], 0, (end - first) * sizeof(mixed))
    return twice // 2
