"""The graphical lasso, with a weight for each entry and a term in the diagonal's root:

    minimise  -log det Θ + tr(S Θ) + Σ_{k≠l} penalty_kl |Θ_kl| + Σ_k root_k sqrt(Θ_kk)

Each connected component is solved by block coordinate ascent on W = Θ^-1, one lasso a column.
"""

import numpy as np

from dense cimport cholesky, gram
from libc.math cimport INFINITY, NAN, fabs, log
from libc.stdlib cimport qsort
from vector cimport dot

include "component.pxi"


def residual_covariance(
    const double[:, ::1] residuals, const int[::1] bounds, const int[::1] groups,
    double[:, ::1] out, const int[::1] stop,
):
    """Write residuals @ residuals.T into the diagonal block of each listed group."""
    cdef Py_ssize_t g
    cdef int first, size, n = <int> residuals.shape[1]
    with nogil:
        for g in range(groups.shape[0]):
            first = bounds[groups[g]]
            size = bounds[groups[g] + 1] - first
            if size == 1:
                out[first, first] = dot(n, &residuals[first, 0], &residuals[first, 0])
            else:
                gram(&residuals[first, 0], size, n, &out[first, first], <int> out.shape[1],
                     &stop[0])


def factor_in_place(double[:, ::1] matrix, const int[::1] stop):
    """Leave U, with U.T @ U = matrix, in the upper triangle; return whether there is one."""
    cdef bint positive
    with nogil:
        positive = cholesky(&matrix[0, 0], <int> matrix.shape[0], &stop[0])
    return positive


def find_components(
    const double[:, ::1] emp_cov, const double[:, ::1] penalty, const double[:, ::1] theta,
    const int[::1] bounds, const int[::1] groups,
):
    """Split the listed groups into sets that neither the warm start nor the solution links.

    Returns the members of all components, and one (start, end) row into them for each.
    """
    members_array = np.empty(emp_cov.shape[0], dtype=np.intc)
    spans_array = np.empty((emp_cov.shape[0], 2), dtype=np.intc)
    cdef int[::1] members = members_array
    cdef int[:, ::1] spans = spans_array
    cdef Py_ssize_t g, count = 0
    cdef int head, found, end, j, k, other

    with nogil:
        for g in range(groups.shape[0]):
            found, end = bounds[groups[g]], bounds[groups[g] + 1]
            for k in range(found, end):
                members[k] = k
            # A breadth-first search that moves each find to the front of those not yet found.
            while found < end:
                head = found
                found += 1
                spans[count, 0] = head
                while head < found:
                    k = members[head]
                    head += 1
                    for j in range(found, end):
                        other = members[j]
                        if fabs(emp_cov[k, other]) > penalty[k, other] or theta[k, other] != 0:
                            members[j], members[found] = members[found], other
                            found += 1
                spans[count, 1] = found
                # In their own order, members are gathered from memory in one pass.
                head = spans[count, 0]
                qsort(&members[head], found - head, sizeof(int), compare_members)
                count += 1
    return members_array, spans_array[:count]


cdef int compare_members(const void* first, const void* second) noexcept nogil:
    return (<const int*> first)[0] - (<const int*> second)[0]


def solve_components(
    const double[:, ::1] emp_cov, const double[:, ::1] penalty, const double[::1] root,
    const double[:, ::1] old_emp_cov, double[:, ::1] theta, double[:, ::1] covariance,
    double[::1] log_pivots, const int[::1] members, const int[:, :] spans,
    double reduction, double tol, int max_sweeps,
    double[::1] objective, double[::1] violation, const int[::1] stop,
):
    """Improve each listed component until its violation has fallen by `reduction`, or to `tol`.

    On entry and on exit `theta` is positive definite, `covariance` is its inverse, and
    `log_pivots` sums to its log determinant over each component. The objective never rises
    beyond rounding. `objective` and `violation` have an entry for each variable, and the first
    sums to that of a component. Both are NaN where there is no finite solution, which for
    variables of unit variance includes a precision that is only rounding error.
    """
    cdef Py_ssize_t c, k, q, largest = 1
    cdef const int* own
    cdef double deviation, reached, value, target
    cdef Outcome outcome
    cdef int at

    for c in range(spans.shape[0]):
        largest = max(largest, spans[c, 1] - spans[c, 0])
    cdef Component part = Component(largest, stop) if largest > 1 else None

    with nogil:
        for c in range(spans.shape[0]):
            own = &members[spans[c, 0]]
            q = spans[c, 1] - spans[c, 0]
            if q == 1:
                at = own[0]
                deviation = conditional_deviation(emp_cov[at, at], root[at])
                violation[at] = objective[at] = NAN
                if deviation * deviation > SINGULAR:
                    violation[at] = 0
                    covariance[at, at] = deviation * deviation
                    theta[at, at] = 1 / covariance[at, at]
                    log_pivots[at] = -2 * log(deviation)
                    objective[at] = (
                        emp_cov[at, at] * theta[at, at] + root[at] / deviation - log_pivots[at]
                    )
                continue

            part.load_problem(own, q, emp_cov, penalty, root, theta)
            part.load_start(old_emp_cov, theta, covariance, log_pivots)
            reached, value = part.violation, part.objective
            target = max(tol, reduction * min(reached, 1.0))
            if reached <= tol:
                outcome = UNCHANGED
            elif reached == INFINITY:
                outcome = DEGENERATE
            else:
                outcome = part.solve(target, max_sweeps)
                if outcome != IMPROVED and part.is_rooted():
                    part.load_start(old_emp_cov, theta, covariance, log_pivots)
                    outcome = part.solve_majorised(target, max_sweeps)
            if outcome == IMPROVED:
                reached, value = part.violation, part.objective
                part.store(theta, covariance, log_pivots)
            for k in range(q):
                at = own[k]
                objective[at], violation[at] = value / q + 2 * log(part.scale[k]), reached
                if outcome == DEGENERATE or theta[at, at] * SINGULAR > 1:
                    objective[at] = violation[at] = NAN
