# Gives each pair of a sparse square matrix the mean of its two entries.

cimport cython
from libc.string cimport memset
from sparse_row cimport SparseRow, reserve


@cython.final
cdef class Symmetriser:
    cdef Arena arena
    cdef Buffer owners, values  # the transpose, whose row k ends at ends[k]
    cdef Py_ssize_t* ends
    cdef double* mirrored  # one row of the transpose; all zeros between rows

    def __cinit__(self, Py_ssize_t largest):
        self.arena, self.owners, self.values = Arena(), Buffer(), Buffer()
        self.ends = self.arena.offsets(largest + 1)
        self.mirrored = self.arena.zeros(largest)

    cdef int apply(self, SparseRow* rows, Py_ssize_t q) except -1 nogil:
        """On exit the rows hold no zeros."""
        cdef Py_ssize_t* ends = self.ends
        cdef Py_ssize_t k, i, start = 0
        memset(ends, 0, (q + 1) * sizeof(Py_ssize_t))
        for k in range(q):
            for i in range(rows[k].size):
                ends[rows[k].index[i] + 1] += 1
        for k in range(q):
            ends[k + 1] += ends[k]
        cdef int* owners = self.owners.ints(ends[q])
        cdef double* values = self.values.doubles(ends[q])
        for k in range(q):
            for i in range(rows[k].size):
                owners[ends[rows[k].index[i]]] = <int> k
                values[ends[rows[k].index[i]]] = rows[k].value[i]
                ends[rows[k].index[i]] += 1
        for k in range(q):
            self.merge(rows + k, owners + start, values + start, ends[k] - start)
            start = ends[k]
        return 0

    cdef int merge(
        self, SparseRow* row, const int* owners, const double* values, Py_ssize_t count
    ) except -1 nogil:
        cdef double* mirrored = self.mirrored
        cdef Py_ssize_t i
        cdef int kept = 0, j
        cdef double mean
        for i in range(count):
            mirrored[owners[i]] = values[i]
        for i in range(row.size):
            j = row.index[i]
            mean, mirrored[j] = (row.value[i] + mirrored[j]) / 2, 0
            row.index[kept], row.value[kept] = j, mean
            kept += mean != 0
        for i in range(count):
            if mirrored[owners[i]] != 0:
                reserve(row, kept + 1)
                row.index[kept], row.value[kept] = owners[i], values[i] / 2
                kept += row.value[kept] != 0
                mirrored[owners[i]] = 0
        row.size = kept
        return 0
