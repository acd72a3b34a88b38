# The products that a check needs, from a Gram matrix of the design in single precision.
#
# With G at hand, R Z' = G[own] - A G, and Θ mixes those rows. Where both are sparse that takes a
# few multiplications for each product, in place of n.

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy, memset
from single cimport add_float_rows
from sparse_row cimport SparseRow
from working_set cimport WorkingSet


@cython.final
cdef class GramProducts:
    cdef Arena arena
    cdef Regressions regressions
    cdef const float[:, ::1] gram
    cdef float* plain  # a panel of R Z'
    cdef unsigned char* known
    cdef float* factors
    cdef int* picked

    def __cinit__(self, Regressions regressions, Py_ssize_t width):
        cdef Py_ssize_t size = regressions.size, most = regressions.first + size
        self.arena, self.gram, self.regressions = Arena(), regressions.table.gram, regressions
        self.plain = self.arena.floats(size * width)
        self.known = <unsigned char*> self.arena.take(size)
        self.factors, self.picked = self.arena.floats(most), self.arena.ints(most)

    cdef double row_growth(self, Py_ssize_t k) noexcept nogil:
        cdef const WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t slot
        cdef double total = 1
        for slot in range(row.used):
            total += fabs(row.coef[slot])
        return total

    cdef double growth(self, Py_ssize_t k, Mixture mixture) noexcept nogil:
        """By how much the rounding of G can grow in row k's products."""
        cdef const SparseRow* theta = mixture.theta
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(theta.size):
            total += fabs(theta.value[i]) * self.row_growth(mixture.first + theta.index[i])
        return self.row_growth(k) + total / theta.diagonal

    cdef void forget(self) noexcept nogil:
        memset(self.known, 0, self.regressions.size)

    cdef void find_plain(self, Py_ssize_t k, Py_ssize_t start, Py_ssize_t width) noexcept nogil:
        cdef const WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t slot, count = 0
        if self.known[k]:
            return
        for slot in range(row.used):
            self.factors[count], self.picked[count] = <float> -row.coef[slot], row.columns[slot]
            count += row.coef[slot] != 0
        memcpy(self.plain + k * width, &self.gram[self.regressions.first + k, start],
               width * sizeof(float))
        add_float_rows(width, count, self.factors, self.picked, &self.gram[0, start],
                       self.gram.shape[1], self.plain + k * width)
        self.known[k] = True

    cdef void multiply(
        self, Py_ssize_t k, Mixture mixture, float scale, Py_ssize_t start, Py_ssize_t width,
        float* out,
    ) noexcept nogil:
        """out = scale * (Θ R)[k] / Θ_kk @ design[start : start + width].T

        Call `forget` whenever A or the panel changes.
        """
        cdef const SparseRow* theta = mixture.theta
        cdef Py_ssize_t i
        self.find_plain(k, start, width)
        for i in range(theta.size):
            self.find_plain(mixture.first + theta.index[i], start, width)
        for i in range(theta.size):
            self.factors[i] = <float> (theta.value[i] / theta.diagonal)
        memcpy(out, self.plain + k * width, width * sizeof(float))
        add_float_rows(width, theta.size, self.factors, theta.index,
                       self.plain + mixture.first * width, width, out)
        for i in range(width):
            out[i] *= scale
