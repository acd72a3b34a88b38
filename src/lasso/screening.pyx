"""The check of every coefficient outside the working sets, which it also renews.

With u_k = (Θ R)_k / sqrt(Θ_kk), a zero A_ki is optimal if |z_i @ u_k| / weight_ki, its score, is
at most threshold_k. Scores come from a single-precision matrix product, each raised by a bound
on its rounding, so a close call lands in the working set and is settled there in double.

A row remembers the direction it was last checked in and the highest score left outside. As z_i
has unit length, these bound every later score, and a row that has barely moved is skipped.
"""

import numpy as np

cimport cython
from libc.float cimport FLT_EPSILON
from libc.math cimport NAN, fabs, fabsf, sqrt
from rows cimport mix_residuals
from scipy.linalg.cython_blas cimport sgemm
from shortlist cimport Candidate, Shortlist, offer
from vector cimport dot, is_set

cdef enum:
    PANEL_COLUMNS = 1024
    PANEL_ROWS = 256

# Scores above this share of the threshold are kept in the working set, as likely to cross it.
cdef double NEAR = 0.8


@cython.final
cdef class Screen:
    """The screening state of a batch of rows.

    Column j of `leniency` is 1 / weight for predictor `offset + j`; `most_lenient` is each
    row's largest finite entry.
    """

    cdef const float[:, ::1] design
    cdef const double[:, ::1] residuals
    cdef const double[:, :] leniency
    cdef const double[::1] most_lenient
    cdef const int[::1] stop
    cdef Py_ssize_t offset, n
    cdef float[:, ::1] direction, stacked
    cdef float[::1] products
    cdef double[::1] outside, cutoff, mixed, rest, factors
    cdef int[::1] stale, neighbours
    cdef Py_ssize_t n_stale

    def __cinit__(
        self, const float[:, ::1] design, const double[:, ::1] residuals,
        const double[:, :] leniency, const double[::1] most_lenient, Py_ssize_t offset,
        const int[::1] stop,
    ):
        cdef Py_ssize_t n_rows = residuals.shape[0]
        self.design, self.residuals, self.stop = design, residuals, stop
        self.leniency, self.most_lenient, self.offset = leniency, most_lenient, offset
        self.n = residuals.shape[1]
        self.direction = np.zeros((n_rows, self.n), dtype=np.float32)
        self.stacked = np.empty((min(n_rows, PANEL_ROWS), self.n), dtype=np.float32)
        self.products = np.empty(min(n_rows, PANEL_ROWS) * PANEL_COLUMNS, dtype=np.float32)
        self.outside = np.full(n_rows, np.inf)
        self.cutoff, self.factors = np.empty((2, n_rows))
        self.mixed, self.rest = np.empty((2, self.n))
        self.stale, self.neighbours = np.empty((2, n_rows), dtype=np.intc)

    def forget(self):
        """Drop the bounds, as after a check that did not look at every predictor."""
        self.outside[:] = np.inf

    def find_stale(
        self, const double[:, ::1] theta, const double[::1] threshold, const int[::1] bounds,
        const int[::1] groups, const int[::1] since, const int[::1] until,
    ):
        """Mark the rows that their bound does not clear, and return them."""
        cdef Py_ssize_t i, k, g
        with nogil:
            self.n_stale = 0
            for i in range(groups.shape[0]):
                g = groups[i]
                for k in range(bounds[g], bounds[g + 1]):
                    if since[k] < until[k] and not is_set(&self.stop[0]):
                        mix_residuals(self.residuals, theta, k, bounds[g], bounds[g + 1],
                                      &self.factors[0], &self.neighbours[0], &self.mixed[0])
                        self.mark_if_stale(k, threshold[k] / sqrt(theta[k, k]))
        return np.asarray(self.stale)[:self.n_stale]

    cdef void mark_if_stale(self, Py_ssize_t k, double level) noexcept nogil:
        cdef const double* mixed = &self.mixed[0]
        cdef float* direction = &self.direction[k, 0]
        cdef double* rest = &self.rest[0]
        cdef double length = sqrt(dot(self.n, mixed, mixed)), along, across
        cdef Py_ssize_t t

        if length == 0:
            return
        for t in range(self.n):
            rest[t] = direction[t]
        along = dot(self.n, mixed, rest)
        for t in range(self.n):
            rest[t] = mixed[t] - along * rest[t]
        across = sqrt(dot(self.n, rest, rest))
        # A row never checked has an infinite or NaN bound, and fails this test.
        if fabs(along) * self.outside[k] + across * self.most_lenient[k] <= level:
            return
        for t in range(self.n):
            direction[t] = <float> (mixed[t] * (1 / length))
        self.cutoff[k] = level / length
        self.stale[self.n_stale] = <int> k
        self.n_stale += 1

    def renew(
        self, const int[::1] since, const int[::1] until, const int[::1] quota,
        int[:, ::1] columns, int[::1] used, double[:, ::1] weight, const double[:, ::1] coef,
        const double[:, ::1] pinned, unsigned char[::1] complete,
    ):
        """Check the stale rows against predictors since[k] <= i < until[k].

        Row k gains its quota[k] highest scores at most, for which it must have free slots, and
        loses low ones that are zero in `coef` and `pinned`. `complete[k]` is cleared if a
        possible violator did not fit.
        """
        cdef Py_ssize_t chunk, count, r, k, start, end, width, most = 1
        cdef Shortlist shortlists[PANEL_ROWS]

        for r in range(self.n_stale):
            most = max(most, quota[self.stale[r]])
        cdef Candidate[:, ::1] heaps = np.empty(
            (self.stacked.shape[0], most), dtype=np.dtype([("score", "d"), ("index", "i")], True)
        )

        with nogil:
            chunk = 0
            while chunk < self.n_stale:
                count = min(PANEL_ROWS, self.n_stale - chunk)
                for r in range(count):
                    k = self.stale[chunk + r]
                    self.stacked[r, :] = self.direction[k, :]
                    self.outside[k] = 0
                    shortlists[r] = Shortlist(&heaps[r, 0], 0, quota[k])
                end = until[self.stale[chunk + count - 1]]
                start = since[self.stale[chunk]]
                while start < end and not is_set(&self.stop[0]):
                    width = min(PANEL_COLUMNS, end - start)
                    self.multiply(<int> count, start, <int> width)
                    for r in range(count):
                        k = self.stale[chunk + r]
                        self.review_members(k, &self.products[r * width], start, width,
                                            columns, used[k], coef, pinned)
                        self.rank(k, &self.products[r * width], start, max(start, since[k]),
                                  min(start + width, until[k]), shortlists + r)
                    start += width
                for r in range(count):
                    k = self.stale[chunk + r]
                    used[k] = self.admit(k, shortlists + r, columns, used[k], weight)
                    complete[k] = self.outside[k] <= self.cutoff[k]
                chunk += count

    cdef void multiply(self, int count, Py_ssize_t start, int width) noexcept nogil:
        """products = stacked[:count] @ design[start : start + width].T"""
        cdef float one = 1, zero = 0
        cdef int n = <int> self.n
        sgemm("T", "N", &width, &count, &n, &one, <float*> &self.design[start, 0], &n,
              &self.stacked[0, 0], &n, &zero, &self.products[0], &width)

    cdef inline float rounding(self) noexcept nogil:
        """Twice the worst error of a single-precision product of two unit vectors."""
        return (self.n + 4) * FLT_EPSILON

    cdef void review_members(
        self, Py_ssize_t k, float* products, Py_ssize_t start, Py_ssize_t width,
        int[:, ::1] columns, Py_ssize_t used, const double[:, ::1] coef,
        const double[:, ::1] pinned,
    ) noexcept nogil:
        """Evict idle members with low scores, and hide the rest from the ranking."""
        cdef Py_ssize_t slot, column
        cdef double score
        for slot in range(used):
            column = columns[k, slot]
            if start <= column < start + width:
                score = ((fabsf(products[column - start]) + self.rounding())
                         * self.leniency[k, column - self.offset])
                if coef[k, slot] == 0 and pinned[k, slot] == 0 and score < NEAR * self.cutoff[k]:
                    columns[k, slot] = -1
                else:
                    products[column - start] = NAN

    cdef void rank(
        self, Py_ssize_t k, const float* products, Py_ssize_t start, Py_ssize_t since,
        Py_ssize_t until, Shortlist* shortlist,
    ) noexcept nogil:
        cdef double outside = self.outside[k], near = NEAR * self.cutoff[k], score
        cdef float rounding = self.rounding()
        cdef const double* leniency = &self.leniency[k, 0]
        cdef Py_ssize_t column, offset = self.offset
        for column in range(since, until):
            score = (fabsf(products[column - start]) + rounding) * leniency[column - offset]
            if score > outside:
                if score > near:
                    score = offer(shortlist, score, <int> column)
                outside = max(outside, score)
        self.outside[k] = outside

    cdef int admit(
        self, Py_ssize_t k, const Shortlist* shortlist, int[:, ::1] columns, int used,
        double[:, ::1] weight,
    ) noexcept nogil:
        """Put the shortlist into free slots; return the new number of slots in use."""
        cdef Py_ssize_t i
        cdef int slot = 0
        for i in range(shortlist.size - 1, -1, -1):
            while columns[k, slot] >= 0:
                slot += 1
            columns[k, slot] = shortlist.heap[i].index
            weight[k, slot] = 1 / self.leniency[k, columns[k, slot] - self.offset]
            used = max(used, slot + 1)
        return used
