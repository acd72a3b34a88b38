# The conditional distribution of the missing cells of each row, from a dense precision matrix.

cimport cython
from dense cimport block_width, cholesky, invert_factored
from libc.string cimport memcmp
from runtime cimport check_stop
from vector cimport axpy, dot


@cython.final
cdef class HoleBlock:
    """The precision of one row's holes given its other cells, as U'U with U upper triangular."""

    cdef Arena arena
    cdef const double[:, ::1] precision
    cdef const int* stop
    cdef int count
    cdef int* holes
    cdef double* cells  # count x count: U after `factor`, and the covariance after `invert`
    cdef double* panel
    cdef double* pull

    def __cinit__(self, const double[:, ::1] precision, const int[::1] stop):
        cdef Py_ssize_t p = precision.shape[0]
        self.arena, self.precision, self.stop = Arena(), precision, &stop[0]
        self.holes, self.pull = self.arena.ints(p), self.arena.doubles(p)
        self.cells, self.panel = self.arena.doubles(p * p), self.arena.doubles(p * block_width(p))

    cdef bint factor(self, const unsigned char* missing) except -1 nogil:
        """Return whether the block is positive definite."""
        cdef Py_ssize_t a, b
        cdef int count = 0
        check_stop(self.stop)
        for a in range(self.precision.shape[0]):
            self.holes[count] = <int> a
            count += missing[a]
        for a in range(count):
            for b in range(a, count):
                self.cells[a * count + b] = self.precision[self.holes[a], self.holes[b]]
        self.count = count
        return cholesky(self.cells, count, count, self.stop)

    cdef void colour(self, double* x) noexcept nogil:
        """x = U^-1 x, which gives standard normals the holes' covariance."""
        cdef Py_ssize_t a
        cdef const double* row
        for a in range(self.count - 1, -1, -1):
            row = self.cells + a * (self.count + 1)
            x[a] = (x[a] - dot(self.count - a - 1, row + 1, x + a + 1)) / row[0]

    cdef void fill(self, double* centred) noexcept nogil:
        """Put their mean into the row's holes, which must be 0."""
        cdef Py_ssize_t a, p = self.precision.shape[0]
        cdef const double* row
        for a in range(self.count):
            self.pull[a] = -dot(p, &self.precision[self.holes[a], 0], centred)
        for a in range(self.count):
            row = self.cells + a * (self.count + 1)
            self.pull[a] /= row[0]
            axpy(self.count - a - 1, -self.pull[a], row + 1, self.pull + a + 1)
        self.colour(self.pull)
        for a in range(self.count):
            centred[self.holes[a]] = self.pull[a]

    cdef int invert(self) except -1 nogil:
        return invert_factored(self.cells, self.count, self.count, self.panel, self.stop)


cdef Py_ssize_t pattern_end(const unsigned char[:, ::1] missing, Py_ssize_t first) noexcept nogil:
    cdef Py_ssize_t n = missing.shape[0], p = missing.shape[1], end = first + 1
    while end < n and memcmp(&missing[end, 0], &missing[first, 0], p) == 0:
        end += 1
    return end


def expect_holes(
    const double[:, ::1] precision, const unsigned char[:, ::1] missing, const double[::1] shares,
    double[:, ::1] centred, double[:, ::1] spread, const int[::1] stop,
):
    """Fill the holes of `centred`, which are 0, and add shares * their covariance to `spread`.

    Consecutive rows with the same holes share a factorisation. Returns whether all succeeded.
    """
    cdef HoleBlock block = HoleBlock(precision, stop)
    cdef Py_ssize_t first = 0, end, row, a, b
    cdef double share

    with nogil:
        while first < centred.shape[0] and block.factor(&missing[first, 0]):
            end, share = pattern_end(missing, first), 0
            for row in range(first, end):
                block.fill(&centred[row, 0])
                share += shares[row]
            block.invert()
            for a in range(block.count):
                for b in range(block.count):
                    spread[block.holes[a], block.holes[b]] += (
                        share * block.cells[a * block.count + b]
                    )
            first = end
    return first == centred.shape[0]


def complete_holes(
    const double[:, ::1] precision, const unsigned char[:, ::1] missing, double[:, ::1] centred,
    double[:, ::1] normals, double[::1] variances, const int[::1] stop,
):
    """Fill the holes as `expect_holes` does. Every row must have one.

    Each row of `normals` has a number for each hole, row by row, and becomes a draw's deviations
    from the mean. `variances` gets one for each hole, unless it is empty.
    """
    cdef HoleBlock block = HoleBlock(precision, stop)
    cdef Py_ssize_t first = 0, at = 0, end, row, draw, a

    with nogil:
        while first < centred.shape[0] and block.factor(&missing[first, 0]):
            end = pattern_end(missing, first)
            for row in range(first, end):
                block.fill(&centred[row, 0])
                for draw in range(normals.shape[0]):
                    block.colour(&normals[draw, at + (row - first) * block.count])
            if variances.shape[0] > 0:
                block.invert()
                for a in range((end - first) * block.count):
                    variances[at + a] = block.cells[a % block.count * (block.count + 1)]
            first, at = end, at + (end - first) * block.count
    return first == centred.shape[0]
