# The Cholesky factor of a sparse matrix Θ: sparse rows, and a dense core that is left to LAPACK.
#
# Read as a Gaussian with precision Θ, the variable at place i >= core is a regression on smaller
# places, with the row's `shares` as its coefficients and a noise of precision pivots[i].

cimport cython
from dense cimport cholesky
from libc.math cimport INFINITY, fabs, log
from libc.string cimport memset
from runtime cimport check_stop
from sparse_row cimport SparseRow
from vector cimport without_dust


@cython.final
cdef class Factor:
    cdef Arena arena
    cdef Ordering ordering
    cdef double* shares  # one for each of the ordering's `index`
    cdef double* pivots
    cdef double log_det, n_operations

    cdef Buffer share_buffer
    cdef double* row  # the one being formed, by place; all zeros between rows
    # A finished row waits for the place of its last entry that no later row has used.
    cdef Py_ssize_t* waiting_entry
    cdef int* first_waiting
    cdef int* next_waiting

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.ordering, self.share_buffer = Arena(), Ordering(), Buffer()
        self.ordering.allocate(largest, stop)
        self.pivots, self.waiting_entry = self.arena.doubles(largest), self.arena.offsets(largest)
        self.row = self.arena.zeros(largest)
        self.first_waiting, self.next_waiting = self.arena.ints(largest), self.arena.ints(largest)
        return 0

    cdef bint factorise(
        self, const SparseRow* theta, double* core, Py_ssize_t stride
    ) except -1 nogil:
        """The ordering must be that of Θ's pattern. Returns whether Θ is positive definite.

        If so, `log_det` is set, and the upper triangle of `core` has the core's factor.
        """
        cdef Py_ssize_t size = self.ordering.core, i
        self.shares, self.log_det = self.share_buffer.doubles(self.ordering.n_entries), 0
        self.n_operations += self.ordering.sparse_cost
        for i in range(self.ordering.q):
            self.first_waiting[i] = NONE
        for i in range(self.ordering.q - 1, size - 1, -1):
            check_stop(self.ordering.stop)
            if not self.form_row(theta + self.ordering.variable[i], i):
                return False
        self.form_core(theta, core, stride)
        self.n_operations += dense_factor_cost(size)
        if not cholesky(core, <int> size, <int> stride, self.ordering.stop):
            return False
        for i in range(size):
            self.log_det += 2 * log(core[i * (stride + 1)])
        return fabs(self.log_det) < INFINITY

    cdef bint form_row(self, const SparseRow* theta, Py_ssize_t i) noexcept nogil:
        cdef const Py_ssize_t* starts = self.ordering.starts
        cdef const int* index = self.ordering.index
        cdef double* row = self.row
        cdef double* shares = self.shares
        cdef double pivot = theta.diagonal, pull
        cdef Py_ssize_t at
        cdef int k = self.first_waiting[i], following

        for at in range(theta.size):
            if self.ordering.place[theta.index[at]] < i:
                row[self.ordering.place[theta.index[at]]] = theta.value[at]
        while k != NONE:
            pull, following = shares[self.waiting_entry[k]] * self.pivots[k], self.next_waiting[k]
            pivot -= pull * shares[self.waiting_entry[k]]
            for at in range(starts[k], self.waiting_entry[k]):
                row[index[at]] -= pull * shares[at]
            self.wait(k, self.waiting_entry[k] - 1)
            k = following
        pull = -1 / pivot
        for at in range(starts[i], starts[i + 1]):
            shares[at], row[index[at]] = without_dust(pull * row[index[at]]), 0
        self.pivots[i] = pivot
        self.log_det += log(pivot)
        self.wait(<int> i, starts[i + 1] - 1)
        return pivot > 0

    cdef inline void wait(self, int k, Py_ssize_t entry) noexcept nogil:
        self.waiting_entry[k] = entry
        if entry >= self.ordering.starts[k]:
            self.next_waiting[k] = self.first_waiting[self.ordering.index[entry]]
            self.first_waiting[self.ordering.index[entry]] = k

    cdef void form_core(
        self, const SparseRow* theta, double* core, Py_ssize_t stride
    ) noexcept nogil:
        """The Schur complement. On entry each sparse row waits at its last entry in the core."""
        cdef Py_ssize_t size = self.ordering.core, i, at, end, other
        cdef const int* index = self.ordering.index
        cdef const double* shares = self.shares
        cdef const SparseRow* own
        cdef double* row
        cdef double pull

        for i in range(size):
            own, row = theta + self.ordering.variable[i], core + i * stride
            memset(row + i, 0, (size - i) * sizeof(double))
            row[i] = own.diagonal
            for at in range(own.size):
                if i < self.ordering.place[own.index[at]] < size:
                    row[self.ordering.place[own.index[at]]] = own.value[at]
        for i in range(size, self.ordering.q):
            end = self.waiting_entry[i] + 1
            for at in range(self.ordering.starts[i], end):
                row, pull = core + index[at] * stride, shares[at] * self.pivots[i]
                for other in range(at, end):
                    row[index[other]] -= pull * shares[other]
