# The lasso on a q x q Gram matrix, which serves the graphical lasso's columns and SCIO:
#
#     minimise  beta @ gram @ beta / 2 - target @ beta + penalty @ |beta|

from libc.math cimport copysign, fabs, pow
from libc.stdlib cimport free, malloc
from libc.string cimport memset
from shortlist cimport Candidate, Shortlist, offer
from support cimport Support, descend_on_support, factor_members
from vector cimport add_rows, axpy, find_nonzero, is_set, soft_threshold, subtract_product

# The active coordinates, gathered into a small dense problem.
ctypedef struct ActiveSet:
    Py_ssize_t size
    Py_ssize_t stride  # of gram, whose rows are padded with zeros to whole vectors
    int* indices
    double* gram
    double* coef
    double* gradient
    double* penalty
    double* reciprocal
    double* slope
    double* work
    double* upper
    Candidate* candidates
    Support support


cdef inline bint allocate_active_set(ActiveSet* active, Py_ssize_t q) noexcept nogil:
    """Room for all q coordinates; the pages that stay unused are never touched."""
    q += 3
    active.indices = <int*> malloc(2 * q * sizeof(int))
    active.candidates = <Candidate*> malloc(q * sizeof(Candidate))
    active.coef = <double*> malloc((7 * q + 2 * q * q + q * (q + 1) // 2) * sizeof(double))
    if active.indices == NULL or active.candidates == NULL or active.coef == NULL:
        return False
    active.support.members = active.indices + q
    active.gradient = active.coef + q
    active.penalty = active.coef + 2 * q
    active.reciprocal = active.coef + 3 * q
    active.slope = active.coef + 4 * q
    active.work = active.coef + 5 * q
    active.gram = active.coef + 7 * q
    active.upper = active.gram + q * q
    active.support.factor = active.upper + q * q
    return True


cdef inline void free_active_set(ActiveSet* active) noexcept nogil:
    free(active.indices)
    free(active.candidates)
    free(active.coef)


cdef inline double coordinate_sweep(ActiveSet* active) noexcept nogil:
    """Update each coordinate once; return the largest violation met."""
    cdef Py_ssize_t size = active.size, j
    cdef double* row
    cdef double updated, change, worst = 0

    for j in range(size):
        row = active.gram + j * active.stride
        # Nearly every coefficient keeps its sign; guessing so takes the threshold off the
        # chain of dependent operations that limits this loop.
        change = active.reciprocal[j] * (
            active.gradient[j] - copysign(active.penalty[j], active.coef[j])
        )
        updated = active.coef[j] + change
        if updated * active.coef[j] <= 0:
            updated = active.reciprocal[j] * soft_threshold(
                active.gradient[j] + row[j] * active.coef[j], active.penalty[j]
            )
            change = updated - active.coef[j]
        if change != 0:
            active.coef[j] = updated
            axpy(active.stride, -change, row, active.gradient)
            worst = max(worst, fabs(change) * row[j])
    return worst


cdef inline void exact_step(ActiveSet* active, const int* stop) noexcept nogil:
    cdef Support* support = &active.support
    cdef Py_ssize_t j

    support.size = 0
    for j in range(active.size):
        support.members[support.size] = <int> j
        active.slope[support.size] = (
            active.gradient[j] - copysign(active.penalty[j], active.coef[j])
        )
        support.size += active.coef[j] != 0
    factor_members(support, active.gram, active.stride, active.upper, stop)
    descend_on_support(support, active.coef, active.penalty, active.slope, 1, active.work)


cdef inline void update_gradient(ActiveSet* active, const double* target) noexcept nogil:
    cdef Py_ssize_t stride = active.stride, j
    for j in range(active.size):
        active.gradient[j] = target[active.indices[j]]
    subtract_product(stride, active.size, active.coef, active.gram, stride, active.gradient)


cdef inline bint solve_active_set(
    ActiveSet* active, const double* target, double tol, const int* stop
) noexcept nogil:
    """Coordinate descent, with an exact step whenever that promises to be cheaper."""
    cdef Py_ssize_t _attempt, sweep, budget = 4 + active.size // 4
    cdef double met, before = 0
    for _attempt in range(30):
        update_gradient(active, target)
        for sweep in range(budget):
            met = coordinate_sweep(active)
            if met <= tol or is_set(stop):
                return True
            if sweep > 1 and met * pow(met / before, <double> budget) > tol:
                break
            before = met
        exact_step(active, stop)
    return False


cdef inline void gather_active_set(
    ActiveSet* active, Py_ssize_t q, const double* gram, const double* penalty, const double* beta
) noexcept nogil:
    cdef Py_ssize_t size = active.size, i, j
    cdef const double* source
    cdef double* row

    active.stride = (size + 3) // 4 * 4
    for j in range(size, active.stride):
        active.coef[j] = active.gradient[j] = 0
    for j in range(size):
        source = gram + active.indices[j] * q
        row = active.gram + j * active.stride
        memset(row + active.stride - 4, 0, 4 * sizeof(double))
        for i in range(size):
            row[i] = source[active.indices[i]]
        active.reciprocal[j] = 1 / row[j]
        active.coef[j] = beta[active.indices[j]]
        active.penalty[j] = penalty[active.indices[j]]


cdef inline void scatter_active_set(ActiveSet* active, double* beta) noexcept nogil:
    """Write the coefficients back, and keep only the non-zero ones active."""
    cdef Py_ssize_t j, kept = 0
    for j in range(active.size):
        beta[active.indices[j]] = active.coef[j]
        if active.coef[j] != 0:
            active.indices[kept] = active.indices[j]
            active.coef[kept] = active.coef[j]
            kept += 1
    active.size = kept


cdef inline bint admit_violators(
    ActiveSet* active, Py_ssize_t q, const double* target, const double* fitted,
    const double* penalty, const double* beta, double tol,
) noexcept nogil:
    """Activate the worst coordinates that should not be zero; return whether there are any."""
    cdef Shortlist violators = Shortlist(active.candidates, 0, min(q, max(32, active.size)))
    cdef Py_ssize_t block, j, end, found

    for block in range((q + 31) // 32):
        # Counting vectorises, and most blocks have none.
        end, found = min(32 * block + 32, q), 0
        for j in range(32 * block, end):
            found += (fabs(target[j] - fitted[j]) - penalty[j] > tol) & (beta[j] == 0)
        for j in range(32 * block, end if found else 0):
            if fabs(target[j] - fitted[j]) - penalty[j] > tol and beta[j] == 0:
                offer(&violators, fabs(target[j] - fitted[j]) - penalty[j], <int> j)
    for j in range(violators.size):
        active.indices[active.size + j] = violators.heap[j].index
    active.size += violators.size
    return violators.size > 0


cdef inline bint solve_gram_lasso(
    ActiveSet* active, Py_ssize_t q, const double* gram, const double* target,
    const double* penalty, double* beta, double* fitted, double tol, const int* stop,
) noexcept nogil:
    """Solve from the warm start `beta`, and leave gram @ beta in `fitted`.

    An infinite penalty holds a coordinate at zero. Returns whether `tol` was met.
    """
    cdef Py_ssize_t _round
    cdef bint solved

    active.size = find_nonzero(q, beta, active.indices)
    for _round in range(100):
        gather_active_set(active, q, gram, penalty, beta)
        solved = solve_active_set(active, target, tol, stop)
        scatter_active_set(active, beta)
        memset(fitted, 0, q * sizeof(double))
        add_rows(q, active.size, active.coef, active.indices, gram, fitted)
        if not solved or is_set(stop):
            return False

        if not admit_violators(active, q, target, fitted, penalty, beta, tol):
            return True
    return False
