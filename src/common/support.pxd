# The exact lasso step on a support, which finishes where coordinate descent would crawl.

from dense cimport cholesky
from libc.math cimport copysign, sqrt
from libc.string cimport memcpy
from runtime cimport check_stop, resized
from vector cimport axpy, dot, subtract_product

cdef enum:
    MANY_MEMBERS = 160

# The Cholesky factor of the Gram matrix of the members, which are positions in a row of
# coefficients. Its rows are packed, and each ends in the reciprocal of its diagonal entry.
ctypedef struct Support:
    Py_ssize_t size
    int* members
    double* factor
    Py_ssize_t room  # for members, where `reserve_members` allocates


cdef inline int reserve_members(Support* support, Py_ssize_t size) except -1 nogil:
    if size > support.room:
        size += 8 + size // 4
        support.members = <int*> resized(support.members, size * sizeof(int))
        support.factor = <double*> resized(support.factor, size * (size + 1) // 2 * sizeof(double))
        support.room = size
    return 0


cdef inline int copy_support(Support* target, const Support* source) except -1 nogil:
    """The target must have room."""
    target.size = source.size
    if source.size > 0:
        memcpy(target.members, source.members, source.size * sizeof(int))
        memcpy(target.factor, source.factor, source.size * (source.size + 1) // 2 * sizeof(double))
    return 0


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


cdef inline double reciprocal_pivot(double unexplained, double square) noexcept nogil:
    """A tiny ridge stands in for a rank test.

    Dependent members then get a very long step along their null direction, which ends where
    the first of them reaches zero.
    """
    return 1 / sqrt(max(unexplained, 0.0) + 1e-12 * square)


cdef inline double barely(double sign) noexcept nogil:
    """A coefficient that is zero but for its sign."""
    return copysign(1e-30, sign)


cdef inline int factor_members(
    Support* support, double* gram, Py_ssize_t width, const int* stop
) except -1 nogil:
    """Factor from scratch, a column at a time, which vectorises better than appending.

    `gram` is that of the members, in rows of `width`, a multiple of 4. It is consumed.
    """
    cdef Py_ssize_t size = support.size, i, j, start
    cdef double* column
    cdef double square, reciprocal

    for i in range(size):
        check_stop(stop)
        column, start = gram + i * width, i // 4 * 4
        square = column[i]
        subtract_product(width - start, i, factor_row(support, i), gram + start, width,
                         column + start)
        reciprocal = reciprocal_pivot(column[i], square)
        factor_row(support, i)[i] = reciprocal
        for j in range(i + 1, size):
            column[j] *= reciprocal
            factor_row(support, j)[i] = column[j]
    return 0


cdef inline bint factor_many_members(
    Support* support, double* gram, Py_ssize_t width, const int* stop
) except -1 nogil:
    """The same by LAPACK, which fails if the members are dependent. Return whether it worked."""
    cdef Py_ssize_t i, j
    for i in range(support.size):
        gram[i * (width + 1)] *= 1 + 1e-12
    if not cholesky(gram, <int> support.size, <int> width, stop):
        return False
    for j in range(support.size):
        for i in range(j):
            factor_row(support, j)[i] = gram[i * width + j]
        factor_row(support, j)[j] = 1 / gram[j * (width + 1)]
    return True


cdef inline bint factor_support(
    Support* support, double* gram, Py_ssize_t width, bint may_fail, const int* stop
) except -1 nogil:
    """By whichever of the two is quicker. After a failure, set `gram` again and forbid another."""
    if may_fail and support.size >= MANY_MEMBERS:
        return factor_many_members(support, gram, width, stop)
    factor_members(support, gram, width, stop)
    return True


cdef inline void append_member(Support* support, int member) noexcept nogil:
    """The caller left its products with the members, and then its square, in the next row."""
    cdef Py_ssize_t size = support.size
    cdef double* row = factor_row(support, size)
    forward_solve(support, row)
    row[size] = reciprocal_pivot(row[size] - dot(size, row, row), row[size])
    support.members[size] = member
    support.size += 1


cdef inline void remove_member(Support* support, Py_ssize_t gone, double* work) noexcept nogil:
    """Drop a member by Givens rotations.

    `work` holds 2 * size numbers. On exit it has their cosines, and after `size` their sines.
    """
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
    cdef const double* sine
    cdef double length, moved, carried
    cdef Py_ssize_t i, blocker
    cdef int member

    forward_solve(support, slope)  # and from here on, it turns with the factor's columns
    while support.size > 0:
        memcpy(step, slope, support.size * sizeof(double))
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
                moved = barely(coef[member])
            coef[member] = moved
            slope[i] *= 1 - length
        if blocker < 0:
            return
        coef[support.members[blocker]] = 0
        remove_member(support, blocker, work)
        carried, sine = slope[blocker], work + support.size + 1
        for i in range(blocker, support.size):
            slope[i] = work[i] * carried + sine[i] * slope[i + 1]
            carried = work[i] * slope[i + 1] - sine[i] * carried
        if length >= 1:
            return
