# The exact lasso step on a support, which finishes where coordinate descent would crawl.

from libc.math cimport sqrt
from libc.string cimport memcpy, memmove
from vector cimport axpy, dot

# The Cholesky factor of the Gram matrix of the members, which are positions in a row of
# coefficients. Its rows are packed, and each ends in the reciprocal of its diagonal entry.
ctypedef struct Support:
    Py_ssize_t size
    int* members
    double* factor


cdef inline double* factor_row(const Support* support, Py_ssize_t i) noexcept nogil:
    return support.factor + i * (i + 1) // 2


cdef inline void forward_solve(const Support* support, double* x) noexcept nogil:
    cdef Py_ssize_t i
    cdef double* row
    for i in range(support.size):
        row = factor_row(support, i)
        x[i] = (x[i] - dot(i, row, x)) * row[i]


cdef inline void backward_solve(const Support* support, double* x) noexcept nogil:
    cdef Py_ssize_t i
    cdef double* row
    for i in range(support.size - 1, -1, -1):
        row = factor_row(support, i)
        x[i] *= row[i]
        axpy(i, -x[i], row, x)


cdef inline void append_member(Support* support, int member, double square) noexcept nogil:
    """Add a member whose products with the others the caller left in the next factor row.

    A tiny ridge stands in for a rank test: dependent members get a very long step along
    their null direction, which ends where the first of them reaches zero.
    """
    cdef double ridge = 1e-12 * square
    cdef Py_ssize_t size = support.size
    cdef double* row = factor_row(support, size)
    forward_solve(support, row)
    row[size] = 1 / sqrt(max(square - dot(size, row, row), 0.0) + ridge)
    support.members[size] = member
    support.size += 1


cdef inline void remove_member(Support* support, Py_ssize_t gone, double* work) noexcept nogil:
    """Drop a member by Givens rotations. `work` holds 2 * size numbers."""
    cdef double* cosine = work
    cdef double* sine = work + support.size
    cdef double* source
    cdef double* target
    cdef double carried, diagonal, reciprocal
    cdef Py_ssize_t i, j

    support.size -= 1
    for i in range(gone, support.size):
        support.members[i] = support.members[i + 1]
        source = factor_row(support, i + 1)
        target = factor_row(support, i)
        memcpy(target, source, gone * sizeof(double))
        carried = source[gone]
        for j in range(gone, i):
            target[j] = cosine[j] * carried + sine[j] * source[j + 1]
            carried = cosine[j] * source[j + 1] - sine[j] * carried
        diagonal = 1 / source[i + 1]
        reciprocal = 1 / sqrt(carried * carried + diagonal * diagonal)
        cosine[i] = carried * reciprocal
        sine[i] = diagonal * reciprocal
        target[i] = reciprocal


cdef inline void descend_on_support(
    Support* support, double* coef, const double* penalty, double* slope, double relaxation,
    double* work,
) noexcept nogil:
    """Minimise over the members with their signs held, dropping any that reach zero.

    `slope` is the downhill gradient, penalty included, of each member, and is consumed.
    A `relaxation` in (1, 2) overshoots the minimum, and still descends.
    `work` holds 2 * size numbers.
    """
    cdef double* step = work
    cdef double length, moved
    cdef Py_ssize_t i, blocker
    cdef int member

    while support.size > 0:
        memcpy(step, slope, support.size * sizeof(double))
        forward_solve(support, step)
        backward_solve(support, step)
        length, blocker = relaxation, -1
        for i in range(support.size):
            member = support.members[i]
            if penalty[member] > 0 and coef[member] * (coef[member] + length * step[i]) < 0:
                length, blocker = -coef[member] / step[i], i
        for i in range(support.size):
            member = support.members[i]
            moved = coef[member] + length * step[i]
            # A member that ties with the blocker keeps its sign, and blocks the next step.
            if penalty[member] > 0 and coef[member] * moved <= 0:
                moved = 1e-16 * coef[member]
            coef[member] = moved
            slope[i] *= 1 - length
        if blocker < 0:
            return
        coef[support.members[blocker]] = 0
        remove_member(support, blocker, work)
        memmove(slope + blocker, slope + blocker + 1, (support.size - blocker) * sizeof(double))
        if length >= 1:
            return
