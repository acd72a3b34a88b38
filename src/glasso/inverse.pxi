# The determinant and the whole inverse of a sparse positive definite matrix.

cimport cython
from dense cimport block_width, cholesky, invert_factored
from libc.math cimport INFINITY, fabs, log
from libc.string cimport memset
from runtime cimport BLOCKED_SPEED, GATHER_COST, check_stop
from sparse_row cimport SparseRow, copy_rows, free_rows, new_rows, reserve
from symmetric cimport Symmetric, commit_row, current_row
from vector cimport add_rows, drop_dust

cdef enum:
    # A row is eliminated on its own if it has this few entries, or is this much sparser than
    # the rows that are left.
    FEW_ENTRIES = 16
    SPARSER_BY = 12


@cython.final
cdef class Inverse:
    """Eliminates the sparsest rows one by one, and leaves a dense core to LAPACK.

    A row of the inverse then costs its fill times q. The inverse is held with the core first
    and the other rows in the reverse of their elimination; `place` maps a row to that order.
    """

    cdef Arena arena
    cdef const int* stop
    cdef Py_ssize_t largest, core
    cdef Symmetric matrix  # free for other uses whenever neither factor nor inverse is needed
    cdef double log_det, n_operations
    cdef const SparseRow** rows  # each is the caller's own until it has to change
    cdef SparseRow* filled
    cdef int* place
    cdef int* order
    cdef int* position
    cdef double* panel

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.stop, self.largest = Arena(), stop, largest
        self.matrix.data = self.arena.doubles((largest + 3) * (largest + 3))
        self.panel = self.arena.doubles(largest * block_width(largest))
        self.rows = <const SparseRow**> self.arena.take(largest * sizeof(SparseRow*))
        self.place, self.order = self.arena.ints(largest), self.arena.ints(largest)
        self.position = self.arena.ints(largest)
        self.filled = new_rows(largest)
        return 0

    def __dealloc__(self):
        free_rows(self.filled, self.largest)

    cdef bint factor(self, const SparseRow* rows, Py_ssize_t q) except -1 nogil:
        """Set `log_det`, if the matrix is positive definite; return whether it is."""
        cdef Py_ssize_t limit = 2, fewest = 0, k
        self.matrix.q, self.core, self.log_det = q, q, 0
        for k in range(q):
            self.rows[k], self.place[k], self.position[k] = rows + k, -1, -1
        while self.core > 0 and fewest <= self.most_entries():
            check_stop(self.stop)
            limit, fewest = max(limit, fewest + fewest // 4), q + FEW_ENTRIES + 1
            for k in range(q):
                if self.place[k] >= 0:
                    continue
                if self.rows[k].size > min(limit, self.most_entries()):
                    fewest = min(fewest, self.rows[k].size)
                elif self.rows[k].diagonal > 0:
                    self.eliminate(k)
                else:
                    return False
        return self.factor_core() and fabs(self.log_det) < INFINITY

    cdef inline Py_ssize_t most_entries(self) noexcept nogil:
        return max(<Py_ssize_t> FEW_ENTRIES, self.core // SPARSER_BY)

    cdef int eliminate(self, Py_ssize_t k) except -1 nogil:
        cdef const SparseRow* pivot = self.rows[k]
        cdef int* position = self.position
        cdef SparseRow* row
        cdef Py_ssize_t a, b, other
        cdef double reciprocal = 1 / pivot.diagonal
        cdef int j, at

        self.core -= 1
        self.place[k], self.order[self.core] = <int> self.core, <int> k
        self.log_det += log(pivot.diagonal)
        for a in range(pivot.size):
            other = pivot.index[a]
            row = self.filled + other
            if self.rows[other] != row:
                copy_rows(row, self.rows[other], 1)
                self.rows[other] = row
            reserve(row, min(row.size + pivot.size, self.core + 1))
            self.n_operations += GATHER_COST * (row.size + 2 * pivot.size)
            # Old positions are never cleared; one counts only if the row confirms it.
            for at in range(row.size):
                position[row.index[at]] = at
            at = position[k]
            row.size -= 1
            row.index[at], row.value[at] = row.index[row.size], row.value[row.size]
            position[row.index[at]] = at
            row.diagonal -= pivot.value[a] * pivot.value[a] * reciprocal
            for b in range(pivot.size):
                j, at = pivot.index[b], position[pivot.index[b]]
                if b == a:
                    continue
                if not (0 <= at < row.size and row.index[at] == j):
                    at = row.size
                    row.index[at], row.value[at] = j, 0
                    row.size += 1
                row.value[at] -= pivot.value[a] * pivot.value[b] * reciprocal
        return 0

    cdef bint factor_core(self) except -1 nogil:
        cdef Py_ssize_t q = self.matrix.q, count = 0, k, i, j
        cdef const SparseRow* row
        cdef double* dense

        for k in range(q):
            if self.place[k] < 0:
                self.place[k], self.order[count] = <int> count, <int> k
                count += 1
        for i in range(self.core):
            row, dense = self.rows[self.order[i]], self.matrix.data + i * q
            memset(dense, 0, self.core * sizeof(double))
            dense[i] = row.diagonal
            for j in range(row.size):
                dense[self.place[row.index[j]]] = row.value[j]
        self.n_operations += self.core * (self.core + 192.0) * self.core / (6 * BLOCKED_SPEED)
        if not cholesky(self.matrix.data, <int> self.core, <int> q, self.stop):
            return False
        for i in range(self.core):
            self.log_det += 2 * log(self.matrix.data[i * (q + 1)])
        return True

    cdef int invert(self) except -1 nogil:
        """Turn the factor into the inverse. The matrix must not have changed since `factor`."""
        cdef Py_ssize_t q = self.matrix.q, i, j
        cdef double* shares = self.panel
        cdef const SparseRow* row
        cdef double* dense

        invert_factored(self.matrix.data, <int> self.core, <int> q, self.panel, self.stop)
        self.n_operations += self.core * (self.core + 192.0) * self.core / (3 * BLOCKED_SPEED)
        for i in range(self.core, q):
            check_stop(self.stop)
            row, dense = self.rows[self.order[i]], self.matrix.data + i * q
            self.n_operations += i * (row.size + 8.0)
            for j in range(row.size):
                self.position[j] = self.place[row.index[j]]
                shares[j] = -row.value[j] / row.diagonal
                current_row(&self.matrix, self.position[j])
            memset(dense, 0, i * sizeof(double))
            add_rows(i, row.size, shares, self.position, self.matrix.data, q, dense)
            drop_dust(i, dense)
            dense[i] = 1 / row.diagonal
            for j in range(row.size):
                dense[i] += shares[j] * dense[self.position[j]]
            commit_row(&self.matrix, i, i + 1)
        return 0

    cdef inline double entry(self, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        return self.matrix.data[self.place[k] * self.matrix.q + self.place[j]]

    cdef void get_row(self, Py_ssize_t k, Py_ssize_t count, double* out) noexcept nogil:
        """out = inverse[k, :count]"""
        cdef const double* row = self.matrix.data + self.place[k] * self.matrix.q
        cdef const int* place = self.place
        cdef Py_ssize_t j
        for j in range(count):
            out[j] = row[place[j]]
