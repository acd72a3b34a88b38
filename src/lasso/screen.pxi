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
from single cimport list_scores, reciprocals
from sparse_row cimport SparseRow, free_rows, new_rows
from vector cimport dot
from working_set cimport WorkingSet, close_gaps, count_nonzero, drop_zeros, fill_slot, reserve_slots

cdef enum:
    PANEL_COLUMNS = 1024
    PANEL_ROWS = 256
    RANKED_TOGETHER = 256
    SMALLEST_QUOTA = 16
    TERM_COST = 10  # of a term from the Gram matrix, in those of a matrix product

# Scores above this share of the level are kept in the working set, as likely to cross it.
cdef double NEAR = 0.8, NEAR_WITH_GRAM = 0.93
cdef double GRAM_ROUNDING = 0.05  # of the level


@cython.final
cdef class Predictors:
    """What the rows of a batch may regress on: row k on design[since[k]:until[k]].

    Column j of `weights` is for predictor since[0] + j. It may be a single row that all share.
    `require_room(bytes, most predictors)` is called before working sets pass `budget` bytes.
    """

    cdef const int[::1] since, until
    cdef const double[:, ::1] weights
    cdef const float[:, ::1] leniency
    cdef const float[::1] most_lenient
    cdef double budget
    cdef object require_room

    def __cinit__(self, since, until, weights, budget, require_room):
        self.since, self.until, self.weights = since, until, weights
        self.budget, self.require_room = budget, require_room
        cdef float[:, ::1] leniency = np.empty(weights.shape, np.float32)
        cdef float[::1] most_lenient = np.zeros(len(weights), np.float32)
        cdef Py_ssize_t k, width = leniency.shape[1]
        with nogil:
            for k in range(leniency.shape[0] if width else 0):
                most_lenient[k] = reciprocals(width, &self.weights[k, 0], 1 + 4 * FLT_EPSILON,
                                              &leniency[k, 0])
        self.leniency, self.most_lenient = leniency, most_lenient

    cdef inline bint exist_for(self, Py_ssize_t k) noexcept nogil:
        return self.since[k] < self.until[k]

    cdef inline Py_ssize_t row_of(self, Py_ssize_t k) noexcept nogil:
        return k if self.weights.shape[0] > 1 else 0

    cdef inline double weight(self, Py_ssize_t k, Py_ssize_t column) noexcept nogil:
        return self.weights[self.row_of(k), column - self.since[0]]

    cdef inline bint allows(self, Py_ssize_t k, Py_ssize_t column) noexcept nogil:
        return self.since[k] <= column < self.until[k] and self.weight(k, column) < INFINITY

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
    cdef double* mixed
    cdef double* rest  # of the mixed residual, across its old direction
    cdef double* work
    cdef int* by_gram  # the marked rows that the Gram matrix serves
    cdef Candidate* heaps

    def __cinit__(self, Predictors predictors, Regressions regressions):
        cdef Py_ssize_t size = regressions.size, height = min(size, PANEL_ROWS), n = regressions.n
        self.arena, self.predictors, self.regressions, self.n = Arena(), predictors, regressions, n
        self.direction = <float*> self.arena.cleared(size * n * sizeof(float))
        self.stacked = self.arena.floats(height * n)
        self.products = self.arena.floats(height * min(predictors.weights.shape[1], PANEL_COLUMNS))
        self.outside, self.cutoff = self.arena.doubles(size), self.arena.doubles(size)
        self.stale, self.rest = self.arena.ints(size), self.arena.doubles(n)
        self.mixed, self.by_gram = self.arena.doubles(n), self.arena.ints(size)
        self.work = self.arena.doubles(2 * (regressions.first + size))
        self.mixtures = <Mixture*> self.arena.take(size * sizeof(Mixture))
        self.length, self.rounding = self.arena.doubles(size), self.arena.floats(size)
        if regressions.table.has_gram:
            self.gram_products = GramProducts(regressions, PANEL_COLUMNS)
        self.forget()

    def __dealloc__(self):
        free(self.heaps)

    def copy(self):
        """A screen in the same state, on its own copy of the regressions."""
        cdef Regressions own = self.regressions
        cdef Screen twin = Screen(
            self.predictors, Regressions(own.table, own.first, own.size, own.stop, own)
        )
        memcpy(twin.direction, self.direction, self.regressions.size * self.n * sizeof(float))
        memcpy(twin.outside, self.outside, self.regressions.size * sizeof(double))
        return twin

    cdef int load(self, coef) except -1:
        """Start the regressions from these rows of A, less any entries that are not allowed."""
        cdef Py_ssize_t size = self.regressions.size, k, i
        cdef WorkingSet* row
        cdef SparseRow* given = new_rows(size)
        cdef int column
        try:
            import_rows(coef, given, NULL, 0)
            with nogil:
                for k in range(size):
                    row = self.regressions.rows + k
                    reserve_slots(row, given[k].size)
                    row.used = row.support.size = 0
                    for i in range(given[k].size):
                        column = given[k].index[i]
                        if self.predictors.allows(k, column):
                            fill_slot(row, row.used, column, self.predictors.weight(k, column),
                                      given[k].value[i], INFINITY)
                    self.regressions.recompute_residual(k)
        finally:
            free_rows(given, size)
        self.forget()
        return 0

    cdef void forget(self) noexcept nogil:
        """Drop the bounds, as after a check that did not look at every predictor."""
        cdef Py_ssize_t k
        for k in range(self.regressions.size):
            self.outside[k], self.cutoff[k] = INFINITY, INFINITY

    cdef void leave_gram(self):
        """For residuals that no longer follow from the working sets' coefficients."""
        self.gram_products = None

    cdef inline bint is_complete(self, Py_ssize_t k) noexcept nogil:
        """Whether the last check left no possible violator outside the working set."""
        return self.outside[k] <= self.cutoff[k]

    cdef void consider(self, Py_ssize_t k, Mixture mixture, double level) noexcept nogil:
        """Mark row k for `renew`, unless its bound clears it. Rows must come in order."""
        cdef float* direction = self.direction + k * self.n
        cdef double* rest = self.rest
        cdef double* mixed = self.mixed
        cdef double length, along, across
        cdef Py_ssize_t t

        self.cutoff[k] = INFINITY
        if not self.predictors.exist_for(k):
            return
        self.regressions.mix(k, mixture, mixed)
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
        return max(self.regressions.rows[k].used, <int> SMALLEST_QUOTA)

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

    cdef int renew(self, Py_ssize_t nearest, double near) except -1 nogil:
        """Check the marked rows against their `nearest` predictors.

        A row gains the highest scores, up to its quota, and loses zeros whose score is under
        the share `near` of its level.
        """
        cdef Py_ssize_t most = self.make_room(), n_by_gram = 0, n_direct = 0, r, k
        for r in range(self.n_stale):
            k = self.stale[r]
            if self.suits_gram(k):
                self.by_gram[n_by_gram] = <int> k
                n_by_gram += 1
            else:
                self.rounding[k], self.stale[n_direct] = (self.n + 4) * FLT_EPSILON, <int> k
                n_direct += 1
        self.n_stale, self.near = 0, NEAR_WITH_GRAM
        for r in range((n_by_gram + PANEL_ROWS - 1) // PANEL_ROWS):
            k = r * PANEL_ROWS
            self.renew_rows(self.by_gram + k, min(PANEL_ROWS, n_by_gram - k), True, nearest, most)
        self.near = near
        for r in range((n_direct + PANEL_ROWS - 1) // PANEL_ROWS):
            k = r * PANEL_ROWS
            self.renew_rows(self.stale + k, min(PANEL_ROWS, n_direct - k), False, nearest, most)
        return 0

    cdef bint suits_gram(self, Py_ssize_t k) noexcept nogil:
        """Whether that is the cheaper way to row k's products, and accurate enough for them."""
        if self.gram_products is None:
            return False
        cdef Py_ssize_t terms = count_nonzero(self.regressions.rows + k) + 3
        terms += self.mixtures[k].theta.size
        if terms * TERM_COST >= self.n:
            return False
        cdef double growth = 2 * self.gram_products.growth(k, self.mixtures[k]) / self.length[k]
        terms += self.regressions.table.gram_terms
        self.rounding[k] = <float> (terms * FLT_EPSILON * growth)
        return self.rounding[k] < GRAM_ROUNDING * self.cutoff[k]

    cdef int renew_rows(
        self, const int* rows, Py_ssize_t count, bint from_gram, Py_ssize_t nearest, Py_ssize_t most
    ) except -1 nogil:
        cdef const int* since = &self.predictors.since[0]
        cdef const int* until = &self.predictors.until[0]
        cdef Py_ssize_t first = max(<Py_ssize_t> since[rows[0]], until[rows[0]] - nearest)
        cdef Py_ssize_t end = until[rows[count - 1]], start, width, r, k
        cdef Shortlist shortlists[PANEL_ROWS]
        cdef float* products

        for r in range(count):
            k = rows[r]
            self.outside[k], shortlists[r] = 0, Shortlist(self.heaps + r * most, 0, self.quota(k))
            drop_zeros(self.regressions.rows + k, self.work)
            memcpy(self.stacked + r * self.n, self.direction + k * self.n, self.n * sizeof(float))
        # The nearest predictors are usually the best, so taking them first leaves few to offer.
        while first < end:
            check_stop(&self.regressions.stop[0])
            width = min(PANEL_COLUMNS, end - first)
            start = end - width
            self.regressions.n_operations += count * width * (2 + self.n / (2.0 * BLOCKED_SPEED))
            if from_gram:
                self.gram_products.forget()
            else:
                self.multiply(<int> count, start, <int> width)
            for r in range(count):
                k, products = rows[r], self.products + (not from_gram) * r * width
                if from_gram:
                    self.gram_products.multiply(
                        k, self.mixtures[k], <float> (1 / self.length[k]), start, width, products
                    )
                self.review_members(k, products, start, width)
                self.rank(k, products, start, max(start, <Py_ssize_t> since[k], until[k] - nearest),
                          min(start + width, <Py_ssize_t> until[k]), shortlists + r)
            end = start
        for r in range(count):
            self.admit(rows[r], shortlists + r)
        return 0

    cdef void multiply(self, int count, Py_ssize_t start, int width) noexcept nogil:
        """products = stacked[:count] @ design[start : start + width].T"""
        cdef float one = 1, zero = 0
        cdef int n = <int> self.n
        cdef float* panel = <float*> &self.regressions.table.single_rows[start, 0]
        sgemm("T", "N", &width, &count, &n, &one, panel, &n, self.stacked, &n, &zero,
              self.products, &width)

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
                score = fabsf(products[column - start]) + self.rounding[k]
                row.pull[slot] = score * self.length[k]
                score *= self.predictors.leniency_from(k, column)[0]
                if row.coef[slot] == 0 and score < self.near * self.cutoff[k]:
                    row.columns[slot] = -1
                else:
                    products[column - start] = NAN

    cdef void rank(
        self, Py_ssize_t k, const float* products, Py_ssize_t start, Py_ssize_t since,
        Py_ssize_t until, Shortlist* shortlist,
    ) noexcept nogil:
        """Offer the high scores of these predictors to the shortlist, and bound all the others."""
        cdef double outside = self.outside[k], near = self.near * self.cutoff[k], score
        cdef float rounding = self.rounding[k], largest_left
        cdef const float* leniency
        cdef int listed[RANKED_TOGETHER]
        cdef Py_ssize_t first, i, j
        while since < until:
            first = max(since, until - RANKED_TOGETHER)
            leniency = self.predictors.leniency_from(k, first)
            i = list_scores(until - first, products + first - start, rounding, leniency,
                            <float> max(near, outside), listed, &largest_left)
            outside = max(outside, largest_left)
            while i > 0:
                i -= 1
                j = listed[i]
                score = (fabsf(products[first - start + j]) + rounding) * leniency[j]
                if score > outside:
                    outside = max(outside, offer(shortlist, score, <int> (first + j)))
            until = first
        self.outside[k] = outside

    cdef int admit(self, Py_ssize_t k, const Shortlist* shortlist) except -1 nogil:
        """Add the shortlist to the working set."""
        cdef WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t i
        cdef double weight
        close_gaps(row)
        reserve_slots(row, <int> (row.used + shortlist.size))
        for i in range(shortlist.size - 1, -1, -1):
            weight = self.predictors.weight(k, shortlist.heap[i].index)
            fill_slot(row, row.used, shortlist.heap[i].index, weight, 0,
                      shortlist.heap[i].score * self.length[k] * weight if weight > 0 else INFINITY)
        return 0

    cdef double least_excess(self, Py_ssize_t k, double level) noexcept nogil:
        """By how much a zero in row k's working set surely violates, just after `renew`."""
        cdef const WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t slot
        cdef double worst = 0, margin
        if self.cutoff[k] == INFINITY:  # the row was not marked
            return 0
        margin = 2 * self.rounding[k] * self.length[k]
        for slot in range(row.used):
            if row.coef[slot] == 0 and row.pull[slot] < INFINITY:
                worst = max(worst, row.pull[slot] - margin - level * row.weight[slot])
        return worst

    cdef double violation_outside(
        self, Py_ssize_t k, Mixture mixture, double level
    ) noexcept nogil:
        """The largest excess of row k over all its predictors, in double."""
        self.regressions.mix(k, mixture, self.mixed)
        cdef Py_ssize_t column
        cdef double worst = 0, weight
        for column in range(self.predictors.since[k], self.predictors.until[k]):
            weight = self.predictors.weight(k, column)
            if weight < INFINITY:
                worst = max(worst, fabs(dot(self.n, self.regressions.table.row(column), self.mixed))
                            - level * weight)
        return worst
