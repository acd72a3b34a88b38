# A symmetric matrix on a fixed list of pairs. As a vector it is its diagonal, and then the pairs.

cimport cython
from runtime cimport GATHER_COST, check_stop
from sparse_row cimport SparseRow, times_vector


@cython.final
cdef class PairMatrix:
    cdef Arena arena
    cdef Py_ssize_t q, n_pairs
    cdef SparseRow* rows  # both triangles, in the memory of the next three
    cdef int* partners
    cdef double* values
    cdef int* positions  # of each entry, in the vector
    cdef double* other_values  # the same as `values`, for the middle of a sandwich
    cdef double* product_row  # all zeros between rows
    cdef double sandwich_cost

    def __cinit__(self, Py_ssize_t q, const int[::1] left, const int[::1] right):
        cdef Py_ssize_t n_pairs = left.shape[0], start = 0, k, pair
        self.arena, self.q, self.n_pairs = Arena(), q, n_pairs
        self.rows = <SparseRow*> self.arena.cleared(q * sizeof(SparseRow))
        self.partners, self.positions = self.arena.ints(2 * n_pairs), self.arena.ints(2 * n_pairs)
        self.values = self.arena.doubles(2 * n_pairs)
        self.other_values = self.arena.doubles(2 * n_pairs)
        self.product_row = self.arena.zeros(q)
        for pair in range(n_pairs):
            self.rows[left[pair]].room += 1
            self.rows[right[pair]].room += 1
        for k in range(q):
            self.rows[k].index, self.rows[k].value = self.partners + start, self.values + start
            self.sandwich_cost += GATHER_COST * (self.rows[k].room + 2.0) * (self.rows[k].room + 2)
            start += self.rows[k].room
        for pair in range(n_pairs):
            self.link(left[pair], right[pair], <int> (q + pair))
            self.link(right[pair], left[pair], <int> (q + pair))

    cdef inline void link(self, int k, int partner, int position) noexcept:
        cdef Py_ssize_t at = self.rows[k].index - self.partners + self.rows[k].size
        self.partners[at], self.positions[at] = partner, position
        self.rows[k].size += 1

    cdef void assign(self, const double* vector) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.q):
            self.rows[i].diagonal = vector[i]
        for i in range(2 * self.n_pairs):
            self.values[i] = vector[self.positions[i]]

    cdef int sandwich(self, const double* middle, double* out, const int* stop) except -1 nogil:
        """out = self @ middle @ self, on the pairs."""
        cdef double* product = self.product_row
        cdef const SparseRow* row
        cdef const int* positions
        cdef Py_ssize_t k, i
        for i in range(2 * self.n_pairs):
            self.other_values[i] = middle[self.positions[i]]
        for k in range(self.q):
            check_stop(stop)
            row, positions = self.rows + k, self.positions + (self.rows[k].index - self.partners)
            self.add_row(k, row.diagonal, middle[k])
            for i in range(row.size):
                if row.value[i] != 0:
                    self.add_row(row.index[i], row.value[i], middle[row.index[i]])
            out[k] = self.times_row(k)
            for i in range(row.size):
                if row.index[i] < k:
                    out[positions[i]] = self.times_row(row.index[i])
            product[k] = 0
            for i in range(row.size):
                product[row.index[i]] = 0
                if row.value[i] != 0:
                    self.clear_row(row.index[i])
        return 0

    cdef inline void add_row(self, Py_ssize_t k, double factor, double diagonal) noexcept nogil:
        cdef const SparseRow* row = self.rows + k
        cdef const double* values = self.other_values + (row.index - self.partners)
        cdef Py_ssize_t i
        self.product_row[k] += factor * diagonal
        for i in range(row.size):
            self.product_row[row.index[i]] += factor * values[i]

    cdef inline double times_row(self, Py_ssize_t k) noexcept nogil:
        return (self.rows[k].diagonal * self.product_row[k]
                + times_vector(self.rows + k, self.product_row))

    cdef inline void clear_row(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.rows[k].size):
            self.product_row[self.rows[k].index[i]] = 0
