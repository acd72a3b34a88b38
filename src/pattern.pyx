"""The number of non-zeros in Ω = T' Θ T, from the patterns of T = I - A and Θ alone."""

import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset


cdef inline Py_ssize_t count_bits(uint64_t word) noexcept nogil:
    word -= (word >> 1) & 0x5555555555555555ULL
    word = (word & 0x3333333333333333ULL) + ((word >> 2) & 0x3333333333333333ULL)
    word = (word + (word >> 4)) & 0x0F0F0F0F0F0F0F0FULL
    return <Py_ssize_t> (word * 0x0101010101010101ULL >> 56)


cdef enum:
    WORDS = 8  # Ω is taken 64 * WORDS columns at a time, as rows of bits


cdef inline void unite(uint64_t* target, const uint64_t* source) noexcept nogil:
    cdef Py_ssize_t w
    for w in range(WORDS):
        target[w] |= source[w]


def count_precision_entries(
    const int64_t[::1] coef_starts, const int[::1] coef_columns,
    const int64_t[::1] theta_starts, const int[::1] theta_columns,
):
    """Count the lower triangle, diagonal included. A and Θ are given as CSR patterns."""
    cdef Py_ssize_t p = coef_starts.shape[0] - 1, strip, first, k, at, w, bit, total = 0
    cdef uint64_t[:, ::1] factor = np.empty((p, WORDS), dtype=np.uint64)
    cdef uint64_t[:, ::1] omega = np.empty((p, WORDS), dtype=np.uint64)
    cdef uint64_t mixed[WORDS]
    cdef uint64_t any_bit

    with nogil:
        for strip in range((p - 1) // (64 * WORDS) + 1):
            first = strip * 64 * WORDS
            memset(&factor[0, 0], 0, p * sizeof(mixed))
            memset(&omega[0, 0], 0, p * sizeof(mixed))
            for k in range(first, p):
                for at in range(coef_starts[k], coef_starts[k + 1] + 1):
                    bit = (coef_columns[at] if at < coef_starts[k + 1] else k) - first
                    if 0 <= bit < 64 * WORDS:
                        factor[k, bit // 64] |= (<uint64_t> 1) << (bit % 64)
            for k in range(p):
                memset(mixed, 0, sizeof(mixed))
                for at in range(theta_starts[k], theta_starts[k + 1]):
                    unite(mixed, &factor[theta_columns[at], 0])
                any_bit = 0
                for w in range(WORDS):
                    any_bit |= mixed[w]
                if any_bit:
                    unite(&omega[k, 0], mixed)
                    for at in range(coef_starts[k], coef_starts[k + 1]):
                        unite(&omega[coef_columns[at], 0], mixed)
            for k in range(p):
                for w in range(WORDS):
                    total += count_bits(omega[k, w])
    return (total + p) // 2
