# The graphical lasso of a whole covariance matrix, one connected component at a time.

import numpy as np

from block cimport Block
from dense cimport cholesky
from libc.math cimport INFINITY, NAN, fabs
from sparse_row cimport SparseRow


def factor_in_place(double[:, ::1] matrix, const int[::1] stop):
    """Leave U, with U.T @ U = matrix, in the upper triangle; return whether there is one."""
    cdef bint positive
    cdef int q = <int> matrix.shape[0]
    with nogil:
        positive = cholesky(&matrix[0, 0], q, q, &stop[0])
    return positive


def asymmetry(const double[:, ::1] matrix, const double[::1] unit):
    """(abs(matrix - matrix.T) * outer(unit, unit)).max(), or NaN if an entry is not finite."""
    cdef Py_ssize_t p = matrix.shape[0], tile, i, j
    cdef double worst = 0, total = 0, gap, own
    with nogil:
        for tile in range(0, p, 16):
            for i in range(tile, p):
                own = 0
                for j in range(tile, min(tile + 16, i + 1)):
                    gap = fabs(matrix[i, j] - matrix[j, i]) * unit[j]
                    own = max(own, gap)
                    total += gap
                worst = max(worst, own * unit[i])
    return worst if total < INFINITY else NAN


cdef inline int find_root(int* parent, int k) noexcept nogil:
    while parent[k] != k:
        parent[k] = parent[parent[k]]
        k = parent[k]
    return k


def find_components(const double[:, ::1] emp_cov, double alpha, const double[:, ::1] weights):
    """The solution links no two variables that entries above their penalty do not connect.

    Returns the members of all components, one (start, end) row into them for each, and for each
    variable the number of such entries before its diagonal.
    """
    cdef int p = <int> emp_cov.shape[0], k, j, a, b, count = 0, filled = 0
    members_array, spans_array = np.empty(p, dtype=np.intc), np.empty((p, 2), dtype=np.intc)
    degrees_array = np.zeros(p, dtype=np.intc)
    cdef int[::1] members = members_array, degrees = degrees_array
    cdef int[:, ::1] spans = spans_array
    cdef Arena arena = Arena()
    cdef int* parent = arena.ints(p)
    cdef int* place = <int*> arena.cleared(p * sizeof(int))
    cdef bint weighted = weights is not None

    with nogil:
        for k in range(p):
            parent[k] = k
            for j in range(k):
                if fabs(emp_cov[k, j]) > (weights[k, j] if weighted else alpha):
                    a, b = find_root(parent, k), find_root(parent, j)
                    parent[max(a, b)] = min(a, b)
                    degrees[k] += 1
        for k in range(p):
            place[find_root(parent, k)] += 1
        # A root is the first member of its component, and keeps the place of the next one.
        for k in range(p):
            if parent[k] == k:
                spans[count, 0], spans[count, 1] = filled, filled + place[k]
                place[k], filled = filled, filled + place[k]
                count += 1
            a = find_root(parent, k)
            members[place[a]] = k
            place[a] += 1
    return members_array, spans_array[:count], degrees_array


def solve_components(
    const double[:, ::1] emp_cov, const double[::1] unit, double alpha,
    const double[:, ::1] weights, const int[::1] members, const int[:, :] spans, double tol,
    int max_sweeps, double[:, ::1] covariance, double[:, ::1] precision, const int[::1] stop,
):
    """Write the listed components of the solution into two matrices of zeros.

    The penalty is `weights`, or else `alpha`, and `unit` is 1 / sqrt(diag(emp_cov)). Returns the
    largest violation, which is NaN where there is no finite solution, and the most sweeps.
    """
    cdef Py_ssize_t largest = 1, c, q, k, j
    cdef const int* own
    cdef const double* source
    cdef double* target
    cdef double worst = 0
    cdef int most_sweeps = 0
    for c in range(spans.shape[0]):
        largest = max(largest, spans[c, 1] - spans[c, 0])

    cdef Arena arena = Arena()
    cdef BlockSpace space = BlockSpace()
    space.allocate(largest, &stop[0])
    cdef Glasso glasso = space.glasso
    cdef Block* block = &space.block
    cdef double* units = arena.doubles(largest)
    cdef double* scales = arena.doubles(largest)
    cdef double* own_weights = NULL if weights is None else arena.doubles(largest * largest)
    cdef double* row = arena.doubles(largest)
    block.alpha, block.factors, block.weights = alpha if weights is None else 1, units, own_weights
    with nogil:
        for c in range(spans.shape[0]):
            own, q = &members[spans[c, 0]], spans[c, 1] - spans[c, 0]
            space.open(q)
            for k in range(q):
                units[k], scales[k] = unit[own[k]], 1 / unit[own[k]]
            for k in range(q):
                source, target = &emp_cov[own[k], 0], block.emp_cov + k * q
                for j in range(q):
                    target[j] = source[own[j]] * (units[k] * units[j])
                target[k] = 1
                for j in range(q if own_weights != NULL else 0):
                    own_weights[k * q + j] = weights[own[k], own[j]]
            block.weights_stride = q
            if glasso.solve(block, tol, max_sweeps) == DEGENERATE:
                worst = NAN
                break
            worst, most_sweeps = max(worst, block.violation), max(most_sweeps, block.n_sweeps)
            for k in range(q):
                glasso.inverse.get_row(k, q, row)
                target = &covariance[own[k], 0]
                for j in range(q):
                    target[own[j]] = row[j] * (scales[k] * scales[j])
                scatter_row(block.theta + k, k, own, units, &precision[own[k], 0])
    return worst, most_sweeps


cdef void scatter_row(
    const SparseRow* row, Py_ssize_t k, const int* places, const double* units, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    out[places[k]] = row.diagonal * (units[k] * units[k])
    for i in range(row.size):
        out[places[row.index[i]]] = row.value[i] * (units[k] * units[row.index[i]])
