# The determinant of a sparse positive definite matrix, its inverse's diagonal, and solves with it.

import numpy as np

cimport cython
from libc.math cimport INFINITY
from runtime cimport check_stop
from vector cimport add_rows, axpy


@cython.final
cdef class SparseSolver:
    """Its arguments are those of a SparseGlasso, and it too starts by ordering the variables.

    Then call `factorise` and `invert`, once each. The other methods need both.
    """

    cdef const int[::1] stop
    cdef PairMatrix matrix
    cdef Factor factor
    cdef SelectedInverse inverse
    cdef readonly double n_bytes, cost

    def __cinit__(
        self, Py_ssize_t q, const int[::1] left, const int[::1] right, double room,
        const int[::1] stop,
    ):
        self.stop, self.matrix, self.factor = stop, PairMatrix(q, left, right), Factor()
        self.factor.allocate(q, &stop[0])
        cdef bint fits
        with nogil:
            fits = self.factor.ordering.analyse(self.matrix.rows, q, room)
        self.n_bytes = selected_bytes(self.factor.ordering) if fits else INFINITY
        self.cost = selected_cost(self.factor.ordering) if fits else INFINITY

    def factorise(self, const double[::1] vector):
        """The diagonal, and then the pairs. Returns log det, or None if it is not definite."""
        cdef bint positive
        self.inverse = SelectedInverse(self.factor)
        with nogil:
            self.matrix.assign(&vector[0])
            positive = self.inverse.factorise(self.matrix.rows)
        return self.factor.log_det if positive else None

    def invert(self):
        """Returns the diagonal of the inverse."""
        with nogil:
            self.inverse.invert()
        return np.asarray(<double[:self.matrix.q]> self.inverse.diagonal)[self.places()]

    def solve(self, values):
        """The inverse times `values`, which has at least one column."""
        cdef Py_ssize_t q = self.matrix.q, core = self.factor.ordering.core, i, j, at
        cdef const Py_ssize_t* starts = self.factor.ordering.starts
        cdef const int* index = self.factor.ordering.index
        cdef const double* shares = self.factor.shares
        solved = np.empty(values.shape)
        solved[self.places()] = values
        cdef double[:, ::1] rows = solved
        cdef Py_ssize_t width = rows.shape[1]

        with nogil:
            for i in range(q - 1, core - 1, -1):
                check_stop(&self.stop[0])
                for at in range(starts[i], starts[i + 1]):
                    axpy(width, shares[at], &rows[i, 0], &rows[index[at], 0])
                for j in range(width):
                    rows[i, j] /= self.factor.pivots[i]
        if core > 0:
            solved[:core] = np.asarray(<double[:core, :core]> self.inverse.core) @ solved[:core]
        with nogil:
            for i in range(core, q):
                add_rows(width, starts[i + 1] - starts[i], shares + starts[i], index + starts[i],
                         &rows[0, 0], width, &rows[i, 0])
        return solved[self.places()]

    cdef places(self):
        return np.asarray(<int[:self.matrix.q]> self.factor.ordering.place)
