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

    cdef double* zeros(self, Py_ssize_t count) except NULL:
        return <double*> self.cleared(count * sizeof(double))

    cdef int* ints(self, Py_ssize_t count) except NULL:
        return <int*> self.take(count * sizeof(int))

    cdef float* floats(self, Py_ssize_t count) except NULL:
        return <float*> self.take(count * sizeof(float))

    cdef Py_ssize_t* offsets(self, Py_ssize_t count) except NULL:
        return <Py_ssize_t*> self.take(count * sizeof(Py_ssize_t))


@cython.final
cdef class Buffer:
    """One piece of memory that can grow, also without the interpreter."""

    cdef void* data
    cdef size_t n_bytes

    def __dealloc__(self):
        free(self.data)

    cdef void* reserve(self, size_t n_bytes) except NULL nogil:
        """What it holds is kept, but may move: older pointers into it are void."""
        if n_bytes > self.n_bytes or self.data == NULL:
            n_bytes += n_bytes // 4
            self.data = resized(self.data, n_bytes)
            self.n_bytes = n_bytes
        return self.data

    cdef inline double* doubles(self, Py_ssize_t count) except NULL nogil:
        return <double*> self.reserve(count * sizeof(double))

    cdef inline int* ints(self, Py_ssize_t count) except NULL nogil:
        return <int*> self.reserve(count * sizeof(int))
