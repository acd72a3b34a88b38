# The rows of A on their working sets, and their residuals R = Y - A Z.

import numpy as np

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy, memset
from single cimport add_float_rows, to_single
from sparse_row cimport SparseRow
from vector cimport add_rows
from working_set cimport WorkingSet, copy_working_set, count_nonzero, free_working_set

# A row of Θ, by which the residuals of a group are mixed.
ctypedef struct Mixture:
    const SparseRow* theta
    Py_ssize_t first  # of the row's group


@cython.final
cdef class Regressions:
    """The regressions of the table's rows first to first + size. They start empty, or as a copy."""

    cdef Arena arena
    cdef Table table
    cdef const int[::1] stop
    cdef Py_ssize_t first, size, n
    cdef WorkingSet* rows
    cdef double* residuals  # of each row's `applied` coefficients
    cdef float* single_residuals
    cdef double n_operations  # of all who work on these regressions, but for their lassos

    cdef int* picked  # rows to add up, with the next two as their factors
    cdef double* factors
    cdef float* single_factors
    cdef float* single_change  # of one residual

    def __cinit__(
        self, Table table, Py_ssize_t first, Py_ssize_t size, const int[::1] stop,
        Regressions original=None,
    ):
        cdef Py_ssize_t most = first + size, n = table.n, k
        self.arena, self.table, self.stop, self.first, self.n = Arena(), table, stop, first, n
        self.rows = <WorkingSet*> self.arena.cleared(size * sizeof(WorkingSet))
        self.size = size
        self.residuals = self.arena.doubles(size * n)
        self.single_residuals = self.arena.floats(size * n)
        self.picked, self.factors = self.arena.ints(most), self.arena.doubles(most)
        self.single_factors, self.single_change = self.arena.floats(most), self.arena.floats(n)
        cdef const double* start = table.row(first) if original is None else original.residuals
        cdef const WorkingSet* rows = NULL if original is None else original.rows
        with nogil:
            memcpy(self.residuals, start, size * n * sizeof(double))
            to_single(size * n, start, self.single_residuals)
            for k in range(0 if rows == NULL else size):
                copy_working_set(self.rows + k, rows + k)

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(self.size):
            free_working_set(self.rows + k)

    cdef tuple to_sparse(self):
        """The data, indices and index pointers of the rows of A."""
        cdef Py_ssize_t count = 0, k, slot
        for k in range(self.size):
            count += count_nonzero(self.rows + k)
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

    cdef void mix(self, Py_ssize_t k, Mixture mixture, double* out) noexcept nogil:
        """out = (Θ R)_k / Θ_kk, which is the residual of row k's lasso given the other rows."""
        cdef const SparseRow* theta = mixture.theta
        cdef Py_ssize_t n = self.n, i
        cdef double variance = 1 / theta.diagonal
        self.n_operations += n * (theta.size + 2.0)
        for i in range(theta.size):
            self.factors[i] = theta.value[i] * variance
        memcpy(out, self.residuals + k * n, n * sizeof(double))
        add_rows(n, theta.size, self.factors, theta.index, self.residuals + mixture.first * n, n,
                 out)

    cdef void mix_in_single(self, Py_ssize_t k, Mixture mixture, float* out) noexcept nogil:
        cdef const SparseRow* theta = mixture.theta
        cdef Py_ssize_t n = self.n, i
        cdef double variance = 1 / theta.diagonal
        self.n_operations += n * (theta.size + 2.0) / 2
        for i in range(theta.size):
            self.single_factors[i] = <float> (theta.value[i] * variance)
        memcpy(out, self.single_residuals + k * n, n * sizeof(float))
        add_float_rows(n, theta.size, self.single_factors, theta.index,
                       self.single_residuals + mixture.first * n, n, out)

    cdef void update_residual(self, Py_ssize_t k, bint in_single) noexcept nogil:
        """Apply the change in row k's coefficients. In single precision, only that is rounded."""
        cdef WorkingSet* row = self.rows + k
        cdef double* residual = self.residuals + k * self.n
        cdef float* change = self.single_change
        cdef Py_ssize_t n = self.n, count = 0, slot, t
        for slot in range(row.used):
            if row.applied[slot] != row.coef[slot]:
                self.factors[count] = row.applied[slot] - row.coef[slot]
                self.picked[count], row.applied[slot] = row.columns[slot], row.coef[slot]
                count += 1
        if count == 0:
            return
        if not in_single:
            self.recompute_residual(k)
            return
        to_single(count, self.factors, self.single_factors)
        memset(change, 0, n * sizeof(float))
        add_float_rows(n, count, self.single_factors, self.picked, &self.table.single_rows[0, 0], n,
                       change)
        for t in range(n):
            residual[t] += change[t]
        to_single(n, residual, self.single_residuals + k * n)
        row.is_rounded = row.has_moved = True
        self.n_operations += n * (count / 2.0 + 2)

    cdef void recompute_residual(self, Py_ssize_t k) noexcept nogil:
        cdef WorkingSet* row = self.rows + k
        cdef double* residual = self.residuals + k * self.n
        cdef Py_ssize_t slot, count = 0
        for slot in range(row.used):
            self.factors[count], self.picked[count] = -row.coef[slot], row.columns[slot]
            row.applied[slot] = row.coef[slot]
            count += row.coef[slot] != 0
        memcpy(residual, self.table.row(self.first + k), self.n * sizeof(double))
        add_rows(self.n, count, self.factors, self.picked, self.table.row(0), self.n, residual)
        to_single(self.n, residual, self.single_residuals + k * self.n)
        row.is_rounded, row.has_moved = False, True
        self.n_operations += self.n * (count + 2.0)

    cdef void scale_row(self, Py_ssize_t k, double factor) noexcept nogil:
        """Of its coefficients, which its residual must have; and so of its fitted values."""
        cdef WorkingSet* row = self.rows + k
        cdef double* residual = self.residuals + k * self.n
        cdef const double* own = self.table.row(self.first + k)
        cdef Py_ssize_t slot, t
        if factor == 1:
            return
        for slot in range(row.used):
            row.applied[slot] = row.coef[slot] = factor * row.coef[slot]
        for t in range(self.n):
            residual[t] -= (factor - 1) * (own[t] - residual[t])
        to_single(self.n, residual, self.single_residuals + k * self.n)
        row.is_rounded = row.has_moved = True

    cdef double norm(self, Py_ssize_t k) noexcept nogil:
        """weight @ abs(coef)"""
        cdef const WorkingSet* row = self.rows + k
        cdef Py_ssize_t slot
        cdef double total = 0
        for slot in range(row.used):
            if row.coef[slot] != 0:
                total += row.weight[slot] * fabs(row.coef[slot])
        return total

    cdef void push(self, Py_ssize_t first, Py_ssize_t end, double momentum) noexcept nogil:
        """Carry these rows further along their last move, but not across zero.

        Like `take_back`, it changes the coefficients alone.
        """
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

    cdef void take_back(self, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        cdef Py_ssize_t k, slot
        for k in range(first, end):
            for slot in range(self.rows[k].used):
                self.rows[k].coef[slot] = self.rows[k].previous[slot]
