# The weighted multivariate lasso, on working sets and without the Kronecker design:
#
#     minimise  tr(Θ R R') + 2 Σ_k level_k Θ_kk Σ_i weight_ki |A_ki|,   R = Y - A Z
#
# Variables are rows of unit length. Given the others, row k of A is an ordinary lasso. A visit to
# it admits new predictors by coordinate descent, then takes the exact step on the support.

import numpy as np

cimport cython
from libc.math cimport copysign, fabs
from libc.string cimport memcpy, memset
from runtime cimport GATHER_COST, check_stop
from sparse_row cimport SparseRow
from support cimport (
    Support, append_member, descend_on_support, factor_row, forward_solve, remove_member,
)
from vector cimport add_rows, axpy, dot, kkt_excess, soft_threshold
from working_set cimport WorkingSet, copy_working_set, free_working_set, reserve_members


@cython.final
cdef class Regressions:
    """The regressions of design[first : first + size], each on its working set."""

    cdef Arena arena
    cdef const double[:, ::1] design
    cdef const int[::1] stop
    cdef Py_ssize_t first, size, n
    cdef WorkingSet* rows
    cdef double* residuals
    cdef double* mixed
    cdef double* factors
    cdef double* penalty
    cdef double* slope
    cdef double* work
    cdef int* picked
    cdef unsigned char* is_member
    cdef double n_operations  # of all who work on these regressions, but for their lassos

    def __cinit__(
        self, const double[:, ::1] design, Py_ssize_t first, Py_ssize_t size, const int[::1] stop,
        Regressions original=None,
    ):
        cdef Py_ssize_t most = first + size, n = design.shape[1]
        self.arena, self.design, self.stop, self.first, self.n = Arena(), design, stop, first, n
        self.rows = <WorkingSet*> self.arena.cleared(size * sizeof(WorkingSet))
        self.size = size
        self.residuals, self.mixed = self.arena.doubles(size * n), self.arena.doubles(n)
        memcpy(self.residuals, &design[first, 0] if original is None else original.residuals,
               size * n * sizeof(double))
        self.factors, self.penalty = self.arena.doubles(most), self.arena.doubles(most)
        self.slope, self.work = self.arena.doubles(most), self.arena.doubles(2 * most)
        self.picked, self.is_member = self.arena.ints(most), <unsigned char*> self.arena.take(most)

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(self.size):
            free_working_set(self.rows + k)

    cdef Regressions copy(self):
        cdef Regressions twin = Regressions(self.design, self.first, self.size, self.stop, self)
        cdef Py_ssize_t k
        with nogil:
            for k in range(self.size):
                copy_working_set(twin.rows + k, self.rows + k)
        return twin

    cdef tuple to_sparse(self):
        """The data, indices and index pointers of the rows of A."""
        cdef Py_ssize_t count = 0, k, slot
        for k in range(self.size):
            for slot in range(self.rows[k].used):
                count += self.rows[k].coef[slot] != 0
        parts = np.empty(count), np.empty(count, np.intc), np.zeros(self.size + 1, np.intc)
        cdef double[::1] data = parts[0]
        cdef int[::1] indices = parts[1], starts = parts[2]
        count = 0
        for k in range(self.size):
            for slot in range(self.rows[k].used):
                if self.rows[k].coef[slot] != 0:
                    data[count] = self.rows[k].coef[slot]
                    indices[count] = self.rows[k].columns[slot]
                    count += 1
            starts[k + 1] = <int> count
        return parts

    cdef inline const double* predictor(
        self, const WorkingSet* row, Py_ssize_t slot
    ) noexcept nogil:
        return &self.design[row.columns[slot], 0]

    cdef void mix(self, Py_ssize_t k, const SparseRow* theta, Py_ssize_t first) noexcept nogil:
        """mixed = theta @ residuals / theta[k], for row k of a group that starts at `first`."""
        cdef Py_ssize_t i
        cdef double variance = 1 / theta.diagonal
        self.n_operations += self.n * (theta.size + 2.0)
        for i in range(theta.size):
            self.factors[i] = theta.value[i] * variance
        memcpy(self.mixed, self.residuals + k * self.n, self.n * sizeof(double))
        add_rows(self.n, theta.size, self.factors, theta.index, self.residuals + first * self.n,
                 self.n, self.mixed)

    cdef int join_support(self, WorkingSet* row, Py_ssize_t slot) except -1 nogil:
        cdef Support* support = &row.support
        cdef double* products
        cdef Py_ssize_t i

        check_stop(&self.stop[0])
        self.n_operations += support.size * <double> (self.n + support.size)
        reserve_members(row, support.size + 1)
        products = factor_row(support, support.size)
        for i in range(support.size):
            products[i] = dot(self.n, self.predictor(row, slot),
                              self.predictor(row, support.members[i]))
        products[support.size] = 1
        append_member(support, <int> slot)
        return 0

    cdef double visit(
        self, Py_ssize_t k, double level, double tol, bint admit, double relaxation
    ) except -1 nogil:
        """Improve row k against `mixed`, with `level` times the weights as its penalties.

        Returns the largest violation met. Predictors at zero are looked at only to `admit`.
        """
        cdef WorkingSet* row = self.rows + k
        cdef Support* support = &row.support
        cdef Py_ssize_t n = self.n, i, slot
        cdef double* coef = row.coef
        cdef double gradient, worst = 0

        check_stop(&self.stop[0])
        memset(self.is_member, 0, row.used)
        for i in range(support.size - 1, -1, -1):
            if coef[support.members[i]] == 0:
                remove_member(support, i, self.work)
            else:
                self.is_member[support.members[i]] = True

        for slot in range(row.used):
            self.penalty[slot] = level * row.weight[slot]
            if admit and coef[slot] == 0 and row.columns[slot] >= 0:
                gradient = dot(n, self.predictor(row, slot), self.mixed)
                worst = max(worst, fabs(gradient) - self.penalty[slot])
                if fabs(gradient) - self.penalty[slot] > tol:
                    coef[slot] = soft_threshold(gradient, self.penalty[slot])
                    axpy(n, -coef[slot], self.predictor(row, slot), self.mixed)
            if coef[slot] != 0 and not self.is_member[slot]:
                self.join_support(row, slot)

        for i in range(support.size):
            slot = support.members[i]
            self.slope[i] = (dot(n, self.predictor(row, slot), self.mixed)
                             - copysign(self.penalty[slot], coef[slot]))
            worst = max(worst, fabs(self.slope[i]))
        descend_on_support(support, coef, self.penalty, self.slope, relaxation, self.work)
        self.n_operations += self.n * (admit * row.used + 2.0 * support.size + 2)
        self.n_operations += GATHER_COST * (support.size + 8.0) * (support.size + 8)
        self.recompute_residual(k)
        return worst

    cdef void recompute_residual(self, Py_ssize_t k) noexcept nogil:
        cdef const WorkingSet* row = self.rows + k
        cdef double* residual = self.residuals + k * self.n
        cdef Py_ssize_t slot, count = 0
        for slot in range(row.used):
            self.factors[count], self.picked[count] = -row.coef[slot], row.columns[slot]
            count += row.coef[slot] != 0
        memcpy(residual, &self.design[self.first + k, 0], self.n * sizeof(double))
        add_rows(self.n, count, self.factors, self.picked, &self.design[0, 0], self.n, residual)

    cdef double measure(self, Py_ssize_t k, double level, bint idle) noexcept nogil:
        """The largest violation against `mixed` on the support of row k, or `idle` members too."""
        cdef const WorkingSet* row = self.rows + k
        cdef Py_ssize_t slot
        cdef double worst = 0
        for slot in range(row.used):
            if row.coef[slot] != 0 or idle and row.columns[slot] >= 0:
                worst = max(worst, kkt_excess(dot(self.n, self.predictor(row, slot), self.mixed),
                                              row.coef[slot], level * row.weight[slot]))
        return worst

    cdef double norm(self, Py_ssize_t k) noexcept nogil:
        """weight @ abs(coef)"""
        cdef const WorkingSet* row = self.rows + k
        cdef Py_ssize_t slot
        cdef double total = 0
        for slot in range(row.used):
            total += row.weight[slot] * fabs(row.coef[slot])
        return total

    cdef double sensitivity(self, Py_ssize_t k) noexcept nogil:
        """How fast the norm of row k falls as its level rises, while the support stays."""
        cdef const WorkingSet* row = self.rows + k
        cdef Py_ssize_t i
        for i in range(row.support.size):
            self.slope[i] = copysign(row.weight[row.support.members[i]],
                                     row.coef[row.support.members[i]])
        forward_solve(&row.support, self.slope)
        return dot(row.support.size, self.slope, self.slope)

    cdef void push(self, Py_ssize_t first, Py_ssize_t end, double momentum) noexcept nogil:
        """Carry these rows further along their last move, but not across zero."""
        cdef Py_ssize_t k, slot
        cdef WorkingSet* row
        cdef double now, further
        for k in range(first, end):
            row = self.rows + k
            for slot in range(row.used):
                now = row.coef[slot]
                further = now + momentum * (now - row.previous[slot])
                row.previous[slot] = now
                row.coef[slot] = further if now * further > 0 else 0
            if momentum > 0 and row.support.size > 0:
                self.recompute_residual(k)

    cdef void take_back(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        cdef Py_ssize_t k, slot
        for k in range(first, end):
            for slot in range(self.rows[k].used):
                self.rows[k].coef[slot] = self.rows[k].previous[slot]
            self.recompute_residual(k)
