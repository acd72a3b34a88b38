# The variables of a fit, as rows of unit length, and their products.

cimport cython
from runtime cimport GATHER_COST
from single cimport float_dots
from vector cimport dot


@cython.final
cdef class Table:
    """`single_rows` is `rows` in single precision.

    `gram` is rows @ rows.T, or None. Its rounding is that of a sum of `gram_terms` floats.
    """

    cdef const double[:, ::1] rows
    cdef const float[:, ::1] single_rows, gram
    cdef bint has_gram
    cdef Py_ssize_t n, gram_terms

    def __cinit__(self, rows, single_rows, gram=None, Py_ssize_t gram_terms=0):
        self.rows, self.single_rows = rows, single_rows
        self.gram, self.gram_terms = gram, gram_terms
        self.n, self.has_gram = self.rows.shape[1], gram is not None

    cdef inline const double* row(self, Py_ssize_t i) noexcept nogil:
        return &self.rows[i, 0]

    cdef double times(
        self, Py_ssize_t count, const int* picked, const double* x, double* out
    ) noexcept nogil:
        """out = rows[picked] @ x. Like the next two, it returns its operations."""
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = dot(self.n, self.row(picked[i]), x)
        return count * self.n

    cdef inline double times_single(
        self, Py_ssize_t count, const int* picked, const float* x, double* out
    ) noexcept nogil:
        float_dots(self.n, count, picked, &self.single_rows[0, 0], x, out)
        return count * self.n / 2.0

    cdef double rough_products(
        self, Py_ssize_t count, const int* picked, Py_ssize_t own, double* out
    ) noexcept nogil:
        """out = rows[picked] @ rows[own], to single precision."""
        cdef Py_ssize_t i
        if not self.has_gram:
            return self.times_single(count, picked, &self.single_rows[own, 0], out)
        for i in range(count):
            out[i] = self.gram[own, picked[i]]
        return count * 4.0 * GATHER_COST
