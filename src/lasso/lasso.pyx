"""The weighted multivariate lasso, on working sets and without the Kronecker design:

    minimise  tr(Θ R R') + 2 Σ_k threshold_k sqrt(Θ_kk) Σ_i weight_ki |A_ki|,   R = Y - A Z

Variables are rows of unit length. Given the others, row k of A is an ordinary lasso. A visit to
it admits new predictors by coordinate descent, then takes the exact step on the support.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs, sqrt
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memset
from rows cimport mix_residuals
from support cimport Support, append_member, descend_on_support, factor_row, remove_member
from vector cimport add_rows, axpy, dot, is_set, kkt_excess, soft_threshold


@cython.final
cdef class Regressions:
    """The regressions of design[first : first + len(residuals)] on their working sets.

    Row k of `columns` lists predictors in slots, with -1 in a free one and in all from
    `used[k]` on; `coef` and `weight` share the slots. The support's factor is kept from visit
    to visit, so a predictor may leave its slot only while its coefficient is zero.
    """

    cdef const double[:, ::1] design
    cdef Py_ssize_t first, n, n_rows
    cdef const int[::1] stop
    cdef const int[:, ::1] columns
    cdef const int[::1] used
    cdef const double[:, ::1] weight
    cdef double[:, ::1] coef, residuals
    cdef Support* supports
    cdef Py_ssize_t[::1] room
    cdef bint out_of_memory
    cdef double[::1] mixed, moved, factors, penalty, before, slope, work
    cdef int[::1] picked
    cdef unsigned char[::1] is_member

    def __cinit__(
        self, const double[:, ::1] design, Py_ssize_t first, double[:, ::1] residuals,
        const int[::1] stop,
    ):
        self.supports = <Support*> calloc(residuals.shape[0], sizeof(Support))
        if self.supports == NULL:
            raise MemoryError
        self.design, self.first, self.residuals, self.stop = design, first, residuals, stop
        self.n_rows, self.n = residuals.shape[0], residuals.shape[1]
        self.room = np.zeros(self.n_rows, dtype=np.intp)
        self.mixed, self.moved = np.empty((2, self.n))

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(self.n_rows):
            free(self.supports[k].members)
            free(self.supports[k].factor)
        free(self.supports)

    def attach(
        self, const int[:, ::1] columns, const int[::1] used, const double[:, ::1] weight,
        double[:, ::1] coef,
    ):
        """Work on these arrays from now on."""
        cdef Py_ssize_t slots = columns.shape[1]
        self.columns, self.used, self.weight, self.coef = columns, used, weight, coef
        self.penalty, self.before, self.slope = np.empty((3, slots))
        self.work = np.empty(2 * slots)
        self.factors = np.empty(max(slots, self.n_rows))
        self.picked = np.empty(max(slots, self.n_rows), dtype=np.intc)
        self.is_member = np.empty(slots, dtype=np.uint8)

    cdef inline const double* predictor(self, Py_ssize_t k, Py_ssize_t slot) noexcept nogil:
        return &self.design[self.columns[k, slot], 0]

    cdef bint join_support(self, Py_ssize_t k, Py_ssize_t slot) noexcept nogil:
        cdef Support* support = self.supports + k
        cdef Py_ssize_t i, room = self.room[k]
        cdef void* grown
        cdef double* products

        if support.size == room:
            room += 8 + room // 4
            grown = realloc(support.members, room * sizeof(int))
            if grown != NULL:
                support.members = <int*> grown
                grown = realloc(support.factor, room * (room + 1) // 2 * sizeof(double))
            if grown == NULL:
                self.out_of_memory = True
                return False
            support.factor = <double*> grown
            self.room[k] = room
        products = factor_row(support, support.size)
        for i in range(support.size):
            products[i] = dot(self.n, self.predictor(k, slot),
                              self.predictor(k, support.members[i]))
        append_member(support, <int> slot)
        return not is_set(&self.stop[0])

    cdef double visit(
        self, Py_ssize_t k, double level, double tol, bint admit, double relaxation
    ) noexcept nogil:
        """Improve row k against `mixed`, with `level` times the weights as its penalties.

        Returns the largest violation met. Predictors at zero are looked at only to `admit`.
        """
        cdef Support* support = self.supports + k
        cdef Py_ssize_t n = self.n, used = self.used[k], i, slot
        cdef double* coef = &self.coef[k, 0]
        cdef double* mixed = &self.mixed[0]
        cdef double gradient, worst = 0

        memset(&self.is_member[0], 0, used)
        for i in range(support.size - 1, -1, -1):
            if coef[support.members[i]] == 0:
                remove_member(support, i, &self.work[0])
            else:
                self.is_member[support.members[i]] = True

        memcpy(&self.before[0], coef, used * sizeof(double))
        for slot in range(used):
            self.penalty[slot] = level * self.weight[k, slot]
            if admit and coef[slot] == 0 and self.columns[k, slot] >= 0:
                gradient = dot(n, self.predictor(k, slot), mixed)
                worst = max(worst, fabs(gradient) - self.penalty[slot])
                if fabs(gradient) - self.penalty[slot] > tol:
                    coef[slot] = soft_threshold(gradient, self.penalty[slot])
                    axpy(n, -coef[slot], self.predictor(k, slot), mixed)
            if coef[slot] != 0 and not self.is_member[slot] and not self.join_support(k, slot):
                return 0

        for i in range(support.size):
            slot = support.members[i]
            self.slope[i] = (
                dot(n, self.predictor(k, slot), mixed) - copysign(self.penalty[slot], coef[slot])
            )
            worst = max(worst, fabs(self.slope[i]))
        descend_on_support(support, coef, &self.penalty[0], &self.slope[0], relaxation,
                           &self.work[0])
        self.recompute_residual(k)
        return worst

    cdef void recompute_residual(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t slot, count = 0
        for slot in range(self.used[k]):
            self.factors[count] = -self.coef[k, slot]
            self.picked[count] = self.columns[k, slot]
            count += self.coef[k, slot] != 0
        memcpy(&self.residuals[k, 0], &self.design[self.first + k, 0], self.n * sizeof(double))
        add_rows(self.n, count, &self.factors[0], &self.picked[0], &self.design[0, 0],
                 &self.residuals[k, 0])

    cdef double sweep(
        self, const double[:, ::1] theta, const double[::1] threshold, Py_ssize_t first,
        Py_ssize_t end, double tol, bint admit, double relaxation,
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef double root, worst = 0
        for k in range(first, end):
            if self.out_of_memory or is_set(&self.stop[0]):
                return 0
            if (self.used[k] if admit else self.supports[k].size) > 0:
                root = sqrt(theta[k, k])
                mix_residuals(self.residuals, theta, k, first, end, &self.factors[0],
                              &self.picked[0], &self.mixed[0])
                worst = max(
                    worst, root * self.visit(k, threshold[k] / root, tol / root, admit, relaxation)
                )
        return worst

    def solve(
        self, const double[:, ::1] theta, const double[::1] threshold, const int[::1] bounds,
        const int[::1] groups, double reduction, double tol, int max_sweeps,
        double relaxation, double[::1] violation,
    ):
        """Sweep each listed group until its violation has fallen by `reduction`, or to `tol`.

        `violation[g]` becomes the violation met by the first sweep.
        """
        cdef Py_ssize_t i, g, first, end
        cdef double met, target, overshoot
        cdef bint alone
        cdef int _sweep
        with nogil:
            for i in range(groups.shape[0]):
                g = groups[i]
                first, end = bounds[g], bounds[g + 1]
                # A row on its own is solved exactly by its step, but for admissions.
                alone = end - first == 1
                overshoot = 1 if alone else relaxation
                met = self.sweep(theta, threshold, first, end, tol, True, overshoot)
                violation[g] = met
                target = max(tol, reduction * met)
                for _sweep in range(1, max_sweeps):
                    if met <= target:
                        break
                    met = self.sweep(theta, threshold, first, end, tol, alone, overshoot)
        if self.out_of_memory:
            raise MemoryError

    def measure(
        self, const double[:, ::1] theta, const double[::1] threshold, const int[::1] bounds,
        const int[::1] groups, double[::1] violation,
    ):
        """Write the largest violation on the working sets of each listed group."""
        cdef Py_ssize_t i, g, k, slot
        cdef double root, gradient, worst
        with nogil:
            for i in range(groups.shape[0]):
                g = groups[i]
                worst = 0
                for k in range(bounds[g], bounds[g + 1]):
                    if self.used[k] == 0 or is_set(&self.stop[0]):
                        continue
                    root = sqrt(theta[k, k])
                    mix_residuals(self.residuals, theta, k, bounds[g], bounds[g + 1],
                                  &self.factors[0], &self.picked[0], &self.mixed[0])
                    for slot in range(self.used[k]):
                        if self.columns[k, slot] >= 0:
                            gradient = root * dot(self.n, self.predictor(k, slot), &self.mixed[0])
                            worst = max(worst, kkt_excess(gradient, self.coef[k, slot],
                                                          threshold[k] * self.weight[k, slot]))
                violation[g] = worst

    def refresh(self, const int[::1] bounds, const int[::1] groups):
        """Recompute the residuals of the listed groups after their coefficients were set."""
        cdef Py_ssize_t i, k
        with nogil:
            for i in range(groups.shape[0]):
                for k in range(bounds[groups[i]], bounds[groups[i] + 1]):
                    self.recompute_residual(k)

    def extrapolate(
        self, const double[:, ::1] previous, const double[::1] momentum, const int[::1] bounds,
        const int[::1] groups,
    ):
        """Carry each listed group further along its last move, but not across zero."""
        cdef Py_ssize_t i, k, slot
        cdef double now, further
        with nogil:
            for i in range(groups.shape[0]):
                for k in range(bounds[groups[i]], bounds[groups[i] + 1]):
                    for slot in range(self.used[k]):
                        now = self.coef[k, slot]
                        further = now + momentum[groups[i]] * (now - previous[k, slot])
                        self.coef[k, slot] = further if now * further > 0 else 0
                    self.recompute_residual(k)

    def norms(self, double[::1] out):
        """out = (weight * abs(coef)).sum(axis=1)"""
        cdef Py_ssize_t k, slot
        cdef double total
        with nogil:
            for k in range(self.n_rows):
                total = 0
                for slot in range(self.used[k]):
                    total += self.weight[k, slot] * fabs(self.coef[k, slot])
                out[k] = total
