# The determinant and the whole inverse of a sparse positive definite matrix.

cimport cython
from dense cimport block_width, invert_factored
from libc.math cimport INFINITY
from libc.string cimport memset
from runtime cimport check_stop
from sparse_row cimport SparseRow
from symmetric cimport Symmetric, commit_row, current_row, in_double
from vector cimport add_rows, drop_dust


@cython.final
cdef class Inverse:
    """Call `factorise`, then `invert`, then read entries. A sparse row costs its fill times q."""

    cdef Arena arena
    cdef Factor factor
    cdef Symmetric matrix  # the core's factor, which `invert` grows into the inverse, by places
    cdef double* panel

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.factor = Arena(), Factor()
        self.factor.allocate(largest, stop)
        self.matrix = in_double(self.arena.doubles(largest * largest), largest)
        self.panel = self.arena.doubles(largest * block_width(largest))
        return 0

    cdef inline double n_operations(self) noexcept nogil:
        return self.factor.n_operations + self.factor.ordering.n_operations

    cdef bint factorise(self, const SparseRow* rows, Py_ssize_t q) except -1 nogil:
        """Return whether the matrix is positive definite. If so, `factor.log_det` is set."""
        self.matrix.q = q
        self.factor.ordering.analyse(rows, q, INFINITY)
        return self.factor.factorise(rows, self.matrix.data, q)

    cdef int invert(self) except -1 nogil:
        cdef Py_ssize_t q = self.matrix.q, core = self.factor.ordering.core, size, i, j
        cdef const Py_ssize_t* starts = self.factor.ordering.starts
        cdef const int* stop = self.factor.ordering.stop
        cdef const double* shares
        cdef const int* index
        cdef double* row

        invert_factored(self.matrix.data, <int> core, <int> q, self.panel, stop)
        self.factor.n_operations += 2 * dense_factor_cost(core)
        for i in range(core, q):
            check_stop(stop)
            shares, index = self.factor.shares + starts[i], self.factor.ordering.index + starts[i]
            size, row = starts[i + 1] - starts[i], self.matrix.data + i * q
            self.factor.n_operations += i * (size + 8.0)
            for j in range(size):
                current_row(&self.matrix, index[j])
            memset(row, 0, i * sizeof(double))
            add_rows(i, size, shares, index, self.matrix.data, q, row)
            drop_dust(i, row)
            row[i] = 1 / self.factor.pivots[i]
            for j in range(size):
                row[i] += shares[j] * row[index[j]]
            commit_row(&self.matrix, i, i + 1)
        return 0

    cdef inline double entry(self, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        cdef const int* place = self.factor.ordering.place
        return self.matrix.data[place[k] * self.matrix.q + place[j]]

    cdef void get_row(self, Py_ssize_t k, Py_ssize_t count, double* out) noexcept nogil:
        """out = inverse[k, :count]"""
        cdef const int* place = self.factor.ordering.place
        cdef const double* row = self.matrix.data + place[k] * self.matrix.q
        cdef Py_ssize_t j
        for j in range(count):
            out[j] = row[place[j]]
