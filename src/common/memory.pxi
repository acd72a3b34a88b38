# Work space that lives as long as its owner.

import numpy as np

cimport cython
from libc.stdlib cimport free
from libc.string cimport memset
from runtime cimport resized

cdef enum:
    CACHE_LINE = 64
    LARGE_BYTES = 1 << 20


@cython.final
cdef class Arena:
    """Hands out memory, and frees it all at once."""

    cdef void* last  # each small piece starts with a pointer to the one before
    cdef list large

    def __cinit__(self):
        self.large = []

    def __dealloc__(self):
        cdef void* piece
        while self.last != NULL:
            piece, self.last = self.last, (<void**> self.last)[0]
            free(piece)

    cdef void* take(self, size_t n_bytes) except NULL:
        """The memory is not cleared, so pages that stay unused cost nothing."""
        cdef char* start
        cdef unsigned char[::1] array
        if n_bytes >= LARGE_BYTES:  # NumPy asks the system for huge pages
            self.large.append(np.empty(n_bytes + 2 * CACHE_LINE, dtype=np.uint8))
            array = self.large[len(self.large) - 1]
            start = <char*> &array[0]
        else:
            start = <char*> resized(NULL, n_bytes + 2 * CACHE_LINE)
            (<void**> start)[0], self.last = self.last, start
        return start + CACHE_LINE - <size_t> start % CACHE_LINE

    cdef void* cleared(self, size_t n_bytes) except NULL:
        return memset(self.take(n_bytes), 0, n_bytes)

    cdef double* doubles(self, Py_ssize_t count) except NULL:
        return <double*> self.take(count * sizeof(double))

    cdef int* ints(self, Py_ssize_t count) except NULL:
        return <int*> self.take(count * sizeof(int))
