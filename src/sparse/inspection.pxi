# Passes over the whole inverse of a SparseGlasso that has run, a panel at a time.
#
# Threads share the panels out: thread `share` of `n_shares` takes every n_shares-th.

import numpy as np

from libc.math cimport fabs
from libc.string cimport memset
from vector cimport largest_excess

ctypedef struct LargeEntry:
    int row
    int column
    double value


def inspect_inverse(
    SparseGlasso fit, const int[::1] rows, const int[::1] columns, double[::1] entries,
    const double[::1] limits, Py_ssize_t share, Py_ssize_t n_shares,
):
    """Read the listed entries of W, and find each that is above limits[row] * limits[column].

    All is by places, below the diagonal, and `rows` must be sorted. Returns the rows, columns and
    values of the large entries.
    """
    cdef InversePanel panel = InversePanel(fit.inverse)
    cdef Buffer buffer = Buffer()
    cdef LargeEntry* large = NULL
    cdef Py_ssize_t first = share * PANEL_WIDTH, at = 0, n_large = 0, count, i, j
    cdef const double* solved
    cdef int places[PANEL_WIDTH]
    cdef double units[PANEL_WIDTH]
    cdef double zeros[PANEL_WIDTH]

    memset(zeros, 0, sizeof(zeros))
    with nogil:
        while first < fit.q:
            count = min(<Py_ssize_t> PANEL_WIDTH, fit.q - first)
            for j in range(count):
                places[j], units[j] = <int> (first + j), 1 / limits[first + j]
            panel.solve(places, count, first + count)
            while at < rows.shape[0] and rows[at] < first + count:
                if rows[at] >= first:
                    solved = panel.rows + <Py_ssize_t> columns[at] * PANEL_WIDTH
                    entries[at] = solved[rows[at] - first]
                at += 1
            for i in range(first + count):
                solved = panel.rows + i * PANEL_WIDTH
                if largest_excess(count, solved, zeros, zeros, units) <= limits[i]:
                    continue
                large = <LargeEntry*> buffer.reserve((n_large + count) * sizeof(LargeEntry))
                for j in range(max(i + 1 - first, 0), count):
                    large[n_large] = LargeEntry(places[j], <int> i, solved[j])
                    n_large += fabs(solved[j]) * units[j] > limits[i]
            first += n_shares * PANEL_WIDTH

    found = np.empty(n_large, np.intc), np.empty(n_large, np.intc), np.empty(n_large)
    cdef int[::1] large_rows = found[0], large_columns = found[1]
    cdef double[::1] values = found[2]
    for i in range(n_large):
        large_rows[i], large_columns[i], values[i] = large[i].row, large[i].column, large[i].value
    return found


def write_inverse(
    SparseGlasso fit, const int[::1] members, const double[::1] scales, double[:, ::1] out,
    Py_ssize_t share, Py_ssize_t n_shares,
):
    """out[members[k], members[j]] = W[k, j] * scales[k] * scales[j], exactly symmetric."""
    cdef InversePanel panel = InversePanel(fit.inverse)
    cdef const int* place = fit.factor.ordering.place
    cdef Py_ssize_t first = share * PANEL_WIDTH, count, k, j
    cdef const double* solved
    cdef double* row
    with nogil:
        while first < fit.q:
            count = min(<Py_ssize_t> PANEL_WIDTH, fit.q - first)
            panel.solve(place + first, count, fit.q)
            for k in range(first, fit.q):
                solved, row = panel.rows + <Py_ssize_t> place[k] * PANEL_WIDTH, &out[members[k], 0]
                for j in range(first, min(first + count, k + 1)):
                    row[members[j]] = out[members[j], members[k]] = (
                        solved[j - first] * (scales[k] * scales[j])
                    )
            first += n_shares * PANEL_WIDTH
