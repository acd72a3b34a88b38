# The check of every coefficient outside the working sets, which it also renews.
#
# With u_k = (Θ R)_k / Θ_kk, a zero A_ki is optimal if |z_i @ u_k| / weight_ki, its score, is at
# most level_k. Scores come from a single-precision matrix product, each raised by a bound on its
# rounding, so a close call lands in the working set and is settled there in double.
#
# A row remembers the direction it was last checked in and the highest score left outside. As z_i
# has unit length, these bound every later score, and a row that has barely moved is skipped.

import numpy as np

cimport cython
from libc.float cimport FLT_EPSILON
from libc.math cimport INFINITY, NAN, fabs, fabsf, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy
from runtime cimport BLOCKED_SPEED, check_stop, resized
from scipy.linalg.cython_blas cimport sgemm
from shortlist cimport Candidate, Shortlist, offer
from vector cimport dot, largest_score
from working_set cimport WorkingSet, fill_slot, reserve_slots

cdef enum:
    PANEL_COLUMNS = 1024
    PANEL_ROWS = 256
    SMALLEST_QUOTA = 16
    TERM_COST = 10  # of a term from the Gram matrix, in those of a matrix product

# Scores above this share of the level are kept in the working set, as likely to cross it.
cdef double NEAR = 0.8, NEAR_WITH_GRAM = 0.93
cdef double GRAM_ROUNDING = 0.05  # of the level


@cython.final
cdef class Predictors:
    """What the rows of a batch may regress on: row k on design[since[k]:until[k]].

    Column j of `weights` is for predictor since[0] + j. It may be a single row that all share.
    `gram` is design @ design.T, or None.
    `require_room(bytes, most predictors)` is called before working sets pass `budget` bytes.
    """

    cdef const float[:, ::1] design, gram
    cdef const int[::1] since, until
    cdef const double[:, ::1] weights
    cdef const float[:, ::1] leniency
    cdef const float[::1] most_lenient
    cdef double budget
    cdef object require_room

    def __cinit__(self, design, gram, since, until, weights, budget, require_room):
        self.design, self.since, self.until, self.weights = design, since, until, weights
        self.gram, self.budget, self.require_room = gram, budget, require_room
        cdef float[:, ::1] leniency = np.empty(weights.shape, np.float32)
        cdef float[::1] most_lenient = np.zeros(len(weights), np.float32)
        cdef Py_ssize_t k, j
        with nogil:
            for k in range(leniency.shape[0]):
                for j in range(leniency.shape[1]):
                    leniency[k, j] = <float> ((1 + 4 * FLT_EPSILON) / self.weights[k, j])
                    if most_lenient[k] < leniency[k, j] < INFINITY:
                        most_lenient[k] = leniency[k, j]
        self.leniency, self.most_lenient = leniency, most_lenient

    cdef inline bint exist_for(self, Py_ssize_t k) noexcept nogil:
        return self.since[k] < self.until[k]

    cdef inline Py_ssize_t row_of(self, Py_ssize_t k) noexcept nogil:
        return k if self.weights.shape[0] > 1 else 0

    cdef inline double weight(self, Py_ssize_t k, Py_ssize_t column) noexcept nogil:
        return self.weights[self.row_of(k), column - self.since[0]]

    cdef inline const float* leniency_from(self, Py_ssize_t k, Py_ssize_t column) noexcept nogil:
        return &self.leniency[self.row_of(k), column - self.since[0]]


@cython.final
cdef class Screen:
    """The screening state of a batch of rows."""

    cdef Arena arena
    cdef Predictors predictors
    cdef Regressions regressions
    cdef GramProducts gram_products
    cdef Py_ssize_t n, n_stale
    cdef double near
    cdef Mixture* mixtures
    cdef double* length
    cdef float* rounding  # twice the worst error of a row's products
    cdef float* direction
    cdef double* outside
    cdef double* cutoff
    cdef int* stale
    cdef float* stacked
    cdef float* products
    cdef double* rest
    cdef Candidate* heaps

    def __cinit__(self, Predictors predictors, Regressions regressions):
        cdef Py_ssize_t size = regressions.size, height = min(size, PANEL_ROWS), n = regressions.n
        self.arena, self.predictors, self.regressions, self.n = Arena(), predictors, regressions, n
        self.direction = <float*> self.arena.cleared(size * n * sizeof(float))
        self.stacked = <float*> self.arena.take(height * n * sizeof(float))
        self.products = <float*> self.arena.take(
            height * min(predictors.weights.shape[1], PANEL_COLUMNS) * sizeof(float)
        )
        self.outside, self.cutoff = self.arena.doubles(size), self.arena.doubles(size)
        self.stale, self.rest = self.arena.ints(size), self.arena.doubles(n)
        self.mixtures = <Mixture*> self.arena.take(size * sizeof(Mixture))
        self.length, self.rounding = self.arena.doubles(size), <float*> self.arena.ints(size)
        if predictors.gram is not None:
            self.gram_products = GramProducts(predictors.gram, regressions, PANEL_COLUMNS)
        self.forget()

    def __dealloc__(self):
        free(self.heaps)

    def copy(self):
        """A screen in the same state, on its own copy of the regressions."""
        cdef Screen twin = Screen(self.predictors, self.regressions.copy())
        memcpy(twin.direction, self.direction, self.regressions.size * self.n * sizeof(float))
        memcpy(twin.outside, self.outside, self.regressions.size * sizeof(double))
        return twin

    cdef void forget(self) noexcept nogil:
        """Drop the bounds, as after a check that did not look at every predictor."""
        cdef Py_ssize_t k
        for k in range(self.regressions.size):
            self.outside[k], self.cutoff[k] = INFINITY, INFINITY

    cdef inline bint is_complete(self, Py_ssize_t k) noexcept nogil:
        """Whether the last check left no possible violator outside the working set."""
        return self.outside[k] <= self.cutoff[k]

    cdef void consider(self, Py_ssize_t k, Mixture mixture, double level) noexcept nogil:
        """Mark row k for `renew`, unless its bound clears it. Rows must come in order."""
        cdef float* direction = self.direction + k * self.n
        cdef double* rest = self.rest
        cdef const double* mixed = self.regressions.mixed
        cdef double length, along, across
        cdef Py_ssize_t t

        self.cutoff[k] = INFINITY
        if not self.predictors.exist_for(k):
            return
        self.regressions.mix(k, mixture.theta, mixture.first)
        length = sqrt(dot(self.n, mixed, mixed))
        if length == 0:
            return
        for t in range(self.n):
            rest[t] = direction[t]
        along = dot(self.n, mixed, rest)
        for t in range(self.n):
            rest[t] = mixed[t] - along * rest[t]
        across = sqrt(dot(self.n, rest, rest))
        across *= self.predictors.most_lenient[self.predictors.row_of(k)]
        # A row never checked has an infinite or NaN bound, and fails this test.
        if fabs(along) * self.outside[k] + across <= level:
            return
        for t in range(self.n):
            direction[t] = <float> (mixed[t] * (1 / length))
        self.cutoff[k], self.length[k], self.mixtures[k] = level / length, length, mixture
        self.stale[self.n_stale] = <int> k
        self.n_stale += 1

    cdef inline Py_ssize_t quota(self, Py_ssize_t k) noexcept nogil:
        """A working set at most doubles in one check."""
        cdef const WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t count = 0, slot
        for slot in range(row.used):
            count += row.columns[slot] >= 0
        return max(count, <Py_ssize_t> SMALLEST_QUOTA)

    cdef Py_ssize_t make_room(self) except -1 nogil:
        """Return the largest quota, for which the shortlists then have room."""
        cdef Py_ssize_t most = 1, widest = 0, r, k, support
        cdef double n_bytes = 0
        for r in range(self.n_stale):
            k = self.stale[r]
            most = max(most, self.quota(k))
            support = min(2 * self.quota(k), self.n,
                          self.predictors.until[k] - self.predictors.since[k])
            widest, n_bytes = max(widest, support), n_bytes + 4.0 * support * support
        if n_bytes > self.predictors.budget:
            self.require_room(n_bytes, widest)
        self.heaps = <Candidate*> resized(
            self.heaps, min(self.n_stale, PANEL_ROWS) * most * sizeof(Candidate)
        )
        return most

    cdef int require_room(self, double n_bytes, Py_ssize_t widest) except -1 with gil:
        self.predictors.require_room(n_bytes, widest)
        return 0

    cdef int renew(self, Py_ssize_t nearest) except -1 nogil:
        """Check the marked rows against their `nearest` predictors.

        A row gains the highest scores, up to its quota, and loses low ones that are zero.
        """
        cdef const int* since = &self.predictors.since[0]
        cdef const int* until = &self.predictors.until[0]
        cdef Py_ssize_t most = self.make_room(), chunk = 0, count, r, k, start, end, width
        cdef Shortlist shortlists[PANEL_ROWS]
        cdef float* products
        cdef bint from_gram

        while chunk < self.n_stale:
            count = min(PANEL_ROWS, self.n_stale - chunk)
            for r in range(count):
                k = self.stale[chunk + r]
                self.outside[k] = 0
                shortlists[r] = Shortlist(self.heaps + r * most, 0, self.quota(k))
            from_gram = self.prepare(self.stale + chunk, count)
            k, end = self.stale[chunk], until[self.stale[chunk + count - 1]]
            start = max(<Py_ssize_t> since[k], until[k] - nearest)
            while start < end:
                check_stop(&self.regressions.stop[0])
                width = min(PANEL_COLUMNS, end - start)
                self.regressions.n_operations += count * width * (
                    2 + self.n / (2.0 * BLOCKED_SPEED)
                )
                if from_gram:
                    self.gram_products.forget()
                else:
                    self.multiply(<int> count, start, <int> width)
                for r in range(count):
                    k, products = self.stale[chunk + r], self.products + (not from_gram) * r * width
                    if from_gram:
                        self.gram_products.multiply(
                            k, self.mixtures[k], <float> (1 / self.length[k]), start, width,
                            products,
                        )
                    self.review_members(k, products, start, width)
                    self.rank(k, products, start,
                              max(start, <Py_ssize_t> since[k], until[k] - nearest),
                              min(start + width, <Py_ssize_t> until[k]), shortlists + r)
                start += width
            for r in range(count):
                self.admit(self.stale[chunk + r], shortlists + r)
            chunk += count
        self.n_stale = 0
        return 0

    cdef bint prepare(self, const int* rows, Py_ssize_t count) noexcept nogil:
        """Return whether the Gram matrix is the cheaper way to these rows, and accurate enough."""
        cdef bint from_gram = self.gram_products is not None
        cdef Py_ssize_t terms = 0, r, k
        cdef double growth
        for r in range(count if from_gram else 0):
            k = rows[r]
            terms += 3 + self.regressions.rows[k].support.size + self.mixtures[k].theta.size
            growth = 2 * self.gram_products.growth(k, self.mixtures[k]) / self.length[k]
            self.rounding[k] = <float> ((self.n + 4) * FLT_EPSILON * growth)
            from_gram &= self.rounding[k] < GRAM_ROUNDING * self.cutoff[k]
        if from_gram and terms * TERM_COST < count * self.n:
            self.near = NEAR_WITH_GRAM
            return True
        self.near = NEAR
        for r in range(count):
            self.rounding[rows[r]] = (self.n + 4) * FLT_EPSILON
            memcpy(self.stacked + r * self.n, self.direction + rows[r] * self.n,
                   self.n * sizeof(float))
        return False

    cdef void multiply(self, int count, Py_ssize_t start, int width) noexcept nogil:
        """products = stacked[:count] @ design[start : start + width].T"""
        cdef float one = 1, zero = 0
        cdef int n = <int> self.n
        sgemm("T", "N", &width, &count, &n, &one, <float*> &self.predictors.design[start, 0], &n,
              self.stacked, &n, &zero, self.products, &width)

    cdef void review_members(
        self, Py_ssize_t k, float* products, Py_ssize_t start, Py_ssize_t width
    ) noexcept nogil:
        """Evict idle members with low scores, and hide the rest from the ranking."""
        cdef WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t slot, column
        cdef double score
        for slot in range(row.used):
            column = row.columns[slot]
            if start <= column < start + width:
                score = ((fabsf(products[column - start]) + self.rounding[k])
                         * self.predictors.leniency_from(k, column)[0])
                if row.coef[slot] == 0 and score < self.near * self.cutoff[k]:
                    fill_slot(row, <int> slot, -1, 0, 0)
                else:
                    products[column - start] = NAN

    cdef void rank(
        self, Py_ssize_t k, const float* products, Py_ssize_t start, Py_ssize_t since,
        Py_ssize_t until, Shortlist* shortlist,
    ) noexcept nogil:
        cdef double outside = self.outside[k], near = self.near * self.cutoff[k], score
        cdef float rounding = self.rounding[k]
        cdef const float* leniency
        cdef Py_ssize_t count, j
        while since < until:
            count = min(SCAN_BLOCK, until - since)
            leniency = self.predictors.leniency_from(k, since)
            # Most blocks hold no member and nothing near the cutoff, and need no second look.
            score = largest_score(count, products + since - start, rounding, leniency)
            if score <= max(near, outside):
                outside = max(outside, score)
            else:
                for j in range(count):
                    score = (fabsf(products[since - start + j]) + rounding) * leniency[j]
                    if score > outside:
                        if score > near:
                            score = offer(shortlist, score, <int> (since + j))
                        outside = max(outside, score)
            since += count
        self.outside[k] = outside

    cdef int admit(self, Py_ssize_t k, const Shortlist* shortlist) except -1 nogil:
        """Put the shortlist into free slots."""
        cdef WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t i
        cdef int slot = 0, column
        reserve_slots(row, <int> (row.used + shortlist.size))
        for i in range(shortlist.size - 1, -1, -1):
            while slot < row.used and row.columns[slot] >= 0:
                slot += 1
            column = shortlist.heap[i].index
            fill_slot(row, slot, column, self.predictors.weight(k, column), 0)
        return 0

    cdef double violation_outside(
        self, Py_ssize_t k, const double* mixed, double level
    ) noexcept nogil:
        """The largest excess of row k over all its predictors, in double."""
        cdef Py_ssize_t column
        cdef double worst = 0, weight
        for column in range(self.predictors.since[k], self.predictors.until[k]):
            weight = self.predictors.weight(k, column)
            if weight < INFINITY:
                worst = max(worst, fabs(dot(self.n, &self.regressions.design[column, 0], mixed))
                            - level * weight)
        return worst
