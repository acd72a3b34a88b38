# The Cholesky factor that each column's lasso ended with, kept for its next sweep.
#
# Late in a slow problem the Gram matrix barely changes from sweep to sweep. A step with the old
# factor is then nearly exact, at a small part of the cost of a new one.

cimport cython
from libc.stdlib cimport free
from libc.string cimport memset
from runtime cimport resized
from support cimport Support

cdef enum:
    MOST_KEPT = 1 << 23  # numbers in all the factors together


@cython.final
cdef class KeptFactors:
    cdef Support* supports  # of size 0 where nothing is kept
    cdef Py_ssize_t count, room

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(self.room):
            free(self.supports[k].members)
            free(self.supports[k].factor)
        free(self.supports)

    cdef int reset(self, Py_ssize_t count) except -1 nogil:
        """Forget all factors, and have room for those of so many columns."""
        cdef Py_ssize_t k
        if count > self.room:
            self.supports = <Support*> resized(self.supports, count * sizeof(Support))
            memset(self.supports + self.room, 0, (count - self.room) * sizeof(Support))
            self.room = count
        self.count = count
        for k in range(count):
            self.supports[k].size = 0
        return 0

    cdef inline bint has_room_for(self, Py_ssize_t size) noexcept nogil:
        return self.count * size * size <= 2 * MOST_KEPT
