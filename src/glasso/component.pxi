# The graphical lasso on one connected component; included by glasso.pyx.

import numpy as np

cimport cython
from dense cimport block_width, cholesky, invert_factored
from gram_lasso cimport ActiveSet, allocate_active_set, free_active_set, solve_gram_lasso
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, log, sqrt
from libc.string cimport memcpy
from vector cimport dot, find_nonzero, is_set, kkt_excess, largest_gap


# A conditional variance this far below the variance is rounding noise.
cdef double SINGULAR = 1e-12

# A column's lasso is solved to this share of the last sweep's change, ever more tightly...
cdef double COLUMN_SHARE = 0.02, COLUMN_TIGHTENING = 0.9
# ...and to these shares of the variance that it leaves: at first, at most, and on a second try.
cdef double FIRST_SHARE = 0.05, ACCEPTED_SHARE = 0.1, RETRY_SHARE = 0.01
# The longer a problem takes, the more over-relaxation helps it.
cdef double MOST_OVERSHOOT = 0.85, SWEEPS_TO_HALF_OVERSHOOT = 6
cdef double SCHUR_MARGIN = 0.9
cdef double FREE_PAIR_SHRINKAGE = 0.1
cdef double ROUNDING = 1e-14

cdef enum Outcome:
    IMPROVED
    UNCHANGED
    DEGENERATE


cdef inline double conditional_deviation(double unexplained, double root) noexcept nogil:
    """The t = Θ_kk^(-1/2) that solves t² = unexplained + root * t / 2, or 0 if none does."""
    cdef double discriminant = root * root / 16 + unexplained
    return root / 4 + sqrt(discriminant) if discriminant > 0 else 0


@cython.final
cdef class Component:
    """One component at a time, gathered and scaled so that W has a diagonal near 1."""

    cdef Py_ssize_t q
    cdef const int* members
    cdef const int* stop
    cdef ActiveSet active
    cdef double[::1] storage
    cdef double* emp_cov
    cdef double* penalty
    cdef double* dual  # the W being improved; always positive definite
    cdef double* theta  # row k is read off the lasso of column k
    cdef double* inverse  # the exact inverse of theta, once that is symmetric
    cdef double* panel
    cdef double* scale
    cdef double* inverse_scale
    cdef double* root
    cdef double* log_pivots
    cdef double* fitted
    cdef double* true_variance  # these two are set aside while the root is majorised
    cdef double* true_root
    cdef double objective, rounding, violation
    cdef bint is_diagonal, lifted

    def __cinit__(self, Py_ssize_t largest, const int[::1] stop):
        if not allocate_active_set(&self.active, largest):
            raise MemoryError
        self.stop = &stop[0]
        self.storage = np.empty(largest * (5 * largest + 7 + block_width(largest)))

    def __dealloc__(self):
        free_active_set(&self.active)

    cdef void load_problem(
        self, const int* members, Py_ssize_t q, const double[:, ::1] emp_cov,
        const double[:, ::1] penalty, const double[::1] root, const double[:, ::1] theta,
    ) noexcept nogil:
        cdef Py_ssize_t k, at
        self.members, self.q = members, q
        self.emp_cov = &self.storage[0]
        self.penalty = &self.storage[q * q]
        self.dual = &self.storage[2 * q * q]
        self.theta = &self.storage[3 * q * q]
        self.inverse = &self.storage[4 * q * q]
        self.scale = &self.storage[5 * q * q]
        self.inverse_scale, self.root = self.scale + q, self.scale + 2 * q
        self.log_pivots, self.fitted = self.scale + 3 * q, self.scale + 4 * q
        self.true_variance, self.true_root = self.scale + 5 * q, self.scale + 6 * q
        self.panel = self.scale + 7 * q
        for k in range(q):
            at = members[k]
            self.scale[k] = sqrt(emp_cov[at, at] + root[at] / (2 * sqrt(theta[at, at])))
            self.inverse_scale[k] = 1 / self.scale[k]
            self.root[k] = root[at] / self.scale[k]
        self.gather(self.emp_cov, emp_cov, self.inverse_scale)
        self.gather(self.penalty, penalty, self.inverse_scale)
        for k in range(q):
            self.penalty[k * (q + 1)] = INFINITY

    cdef void load_start(
        self, const double[:, ::1] old_emp_cov, const double[:, ::1] theta,
        const double[:, ::1] covariance, const double[::1] log_pivots,
    ) noexcept nogil:
        cdef Py_ssize_t k
        self.gather(self.inverse, covariance, self.inverse_scale)
        self.gather(self.theta, theta, self.scale)
        for k in range(self.q):
            self.log_pivots[k] = log_pivots[self.members[k]] + 2 * log(self.scale[k])
        self.measure()
        if not self.is_diagonal:
            self.gather(self.dual, old_emp_cov, self.inverse_scale)

    cdef void store(
        self, double[:, ::1] theta, double[:, ::1] covariance, double[::1] log_pivots
    ) noexcept nogil:
        cdef Py_ssize_t k
        self.scatter(self.theta, theta, self.inverse_scale)
        self.scatter(self.inverse, covariance, self.scale)
        for k in range(self.q):
            log_pivots[self.members[k]] = self.log_pivots[k] - 2 * log(self.scale[k])

    cdef void gather(
        self, double* target, const double[:, ::1] source, const double* factors
    ) noexcept nogil:
        cdef Py_ssize_t q = self.q, k, j
        cdef const int* members = self.members
        for k in range(q):
            for j in range(q):
                target[k * q + j] = source[members[k], members[j]] * (factors[k] * factors[j])

    cdef void scatter(
        self, const double* source, double[:, ::1] target, const double* factors
    ) noexcept nogil:
        cdef Py_ssize_t q = self.q, k, j
        cdef const int* members = self.members
        for k in range(q):
            for j in range(q):
                target[members[k], members[j]] = source[k * q + j] * (factors[k] * factors[j])

    cdef bint is_rooted(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.q):
            if self.root[k] > 0:
                return True
        return False

    cdef inline double target_variance(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t at = k * (self.q + 1)
        return self.emp_cov[at] + self.root[k] / (2 * sqrt(self.theta[at]))

    cdef void measure(self) noexcept nogil:
        """Set the objective, a bound on its rounding, and the violation of (theta, inverse)."""
        cdef Py_ssize_t q = self.q, k, j, at
        cdef double* reciprocal = self.fitted
        cdef double total = 0, magnitude = 0, worst = 0, largest = 0, row_worst, term, gap

        self.is_diagonal = True
        for k in range(q):
            reciprocal[k] = 1 / sqrt(self.inverse[k * (q + 1)])
        for k in range(q):
            at = k * (q + 1)
            term = self.emp_cov[at] * self.theta[at] + self.root[k] * sqrt(self.theta[at])
            total += term - self.log_pivots[k]
            magnitude += term
            largest = max(largest, self.theta[at])
            row_worst = fabs(self.inverse[at] - self.target_variance(k)) * reciprocal[k]
            for j in range(k + 1, q):
                at = k * q + j
                gap = kkt_excess(self.inverse[at] - self.emp_cov[at], self.theta[at],
                                 self.penalty[at])
                row_worst = max(row_worst, gap * reciprocal[j])
                if self.theta[at] != 0:
                    self.is_diagonal = False
                    total += 2 * (self.emp_cov[at] * self.theta[at]
                                  + self.penalty[at] * fabs(self.theta[at]))
                    magnitude += 2 * fabs(self.theta[at])
            worst = max(worst, row_worst * reciprocal[k])
        self.objective, self.rounding = total, ROUNDING * magnitude
        # The inverse is no more accurate than the conditioning allows.
        worst += 2 * DBL_EPSILON * largest
        self.violation = worst if fabs(total) < INFINITY else INFINITY

    cdef bint invert(self, const double* matrix) noexcept nogil:
        """Invert into `inverse`, if the matrix is positive definite."""
        cdef Py_ssize_t k
        if not self.is_positive_definite(matrix):
            return False
        for k in range(self.q):
            self.log_pivots[k] = 2 * log(self.inverse[k * (self.q + 1)])
        return invert_factored(self.inverse, <int> self.q, self.panel, self.stop)

    cdef bint is_positive_definite(self, const double* matrix) noexcept nogil:
        memcpy(self.inverse, matrix, self.q * self.q * sizeof(double))
        return cholesky(self.inverse, <int> self.q, self.stop)

    cdef bint is_unpenalised(self) noexcept nogil:
        cdef Py_ssize_t k, j
        for k in range(self.q):
            for j in range(k):
                if self.penalty[k * self.q + j] > 0:
                    return False
        return True

    cdef bint start_warm(self) noexcept nogil:
        """Move the old W along with S, if that leaves it positive definite.

        On entry `dual` holds the S that the old W was fitted to.
        """
        cdef Py_ssize_t at
        cdef double gap
        for at in range(self.q * self.q):
            gap = min(max(self.inverse[at] - self.dual[at], -self.penalty[at]), self.penalty[at])
            if self.theta[at] != 0:
                gap = copysign(self.penalty[at], self.theta[at])
            self.dual[at] = self.emp_cov[at] + gap
        self.set_dual_diagonal()
        return self.is_positive_definite(self.dual)

    cdef void start_cold(self) noexcept nogil:
        """Shrink S towards its diagonal as far as every penalty allows."""
        cdef Py_ssize_t at
        cdef double share = 1
        for at in range(self.q * self.q):
            if self.penalty[at] < share * fabs(self.emp_cov[at]):
                share = self.penalty[at] / fabs(self.emp_cov[at])
        # Unpenalised pairs allow no shrinkage; the first sweeps then restore them.
        if share < SINGULAR:
            share = FREE_PAIR_SHRINKAGE
        for at in range(self.q * self.q):
            self.dual[at] = (1 - share) * self.emp_cov[at]
        self.set_dual_diagonal()

    cdef void set_dual_diagonal(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.q):
            self.dual[k * (self.q + 1)] = self.target_variance(k)

    cdef double update_column(self, Py_ssize_t k, double tol, double overshoot) noexcept nogil:
        """Solve the lasso of column k; return the largest change that makes in W."""
        cdef Py_ssize_t q = self.q, j
        cdef double* beta = self.theta + k * q
        cdef double* column = self.dual + k * q
        cdef double* fitted = self.fitted
        cdef double variance = 1 / beta[k], explained = 0, deviation = 0, change = 0, cross
        cdef int _attempt

        tol = min(tol, FIRST_SHARE * variance)
        beta[k] = 0
        for j in range(q):
            beta[j] *= -variance
        for _attempt in range(2):
            solve_gram_lasso(&self.active, q, self.dual, self.emp_cov + k * q,
                             self.penalty + k * q, beta, fitted, tol, self.stop)
            explained = dot(q, beta, fitted)
            deviation = conditional_deviation(self.emp_cov[k * (q + 1)] - explained, self.root[k])
            # A loose solution will do unless its error rivals what is left unexplained.
            if tol <= ACCEPTED_SHARE * deviation * deviation:
                break
            tol = max(RETRY_SHARE * deviation * deviation, ROUNDING)
        # With no feasible column yet, a lifted diagonal keeps W positive definite.
        if deviation * deviation > SINGULAR:
            variance = deviation * deviation
        else:
            variance /= 2
            change = 1
            self.lifted = True

        # Over-relax only if a bound on the Schur complement shows that W stays positive definite.
        cross = 2 * (explained - dot(q, beta, column))
        if (overshoot * cross + overshoot * overshoot * (column[k] - explained + cross)
                > SCHUR_MARGIN * variance):
            overshoot = 0
        fitted[k] = explained + variance
        change = max(change, largest_gap(q, fitted, column))
        for j in range(q):
            column[j] = fitted[j] + overshoot * (fitted[j] - column[j])
        column[k] = fitted[k]
        for j in range(q):
            self.dual[j * q + k] = column[j]
        for j in range(q):
            beta[j] *= -1 / variance
        beta[k] = 1 / variance
        return change

    cdef void symmetrise(self) noexcept nogil:
        cdef Py_ssize_t q = self.q, k, i, j
        for k in range(q):
            for i in range(find_nonzero(q, self.theta + k * q, self.active.indices)):
                j = self.active.indices[i]
                self.theta[k * q + j] = (self.theta[k * q + j] + self.theta[j * q + k]) / 2
                self.theta[j * q + k] = self.theta[k * q + j]

    cdef bint is_singular(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.q):
            if not self.theta[k * (self.q + 1)] * SINGULAR < 1:
                return True
        return False

    cdef Outcome solve_unpenalised(self, double tol, int max_sweeps) noexcept nogil:
        """Θ = W^-1 for a W known but for the root term, which is majorised."""
        cdef Py_ssize_t q = self.q
        cdef int _sweep
        memcpy(self.dual, self.emp_cov, q * q * sizeof(double))
        for _sweep in range(max_sweeps):
            self.set_dual_diagonal()
            if not self.invert(self.dual):
                return DEGENERATE
            memcpy(self.theta, self.inverse, q * q * sizeof(double))
            if self.is_singular() or not self.invert(self.theta):
                return DEGENERATE
            self.measure()
            if self.violation <= tol:
                break
        return IMPROVED

    cdef Outcome solve(self, double tol, int max_sweeps) noexcept nogil:
        """Improve on the measured (theta, inverse) until the violation is at most `tol`."""
        cdef double ceiling = self.objective + self.rounding
        cdef double change = min(self.violation, 1.0), settled = tol, column_tol = 1, overshoot
        cdef Py_ssize_t k
        cdef int sweep
        cdef bint last, rooted = self.is_rooted()

        if self.is_unpenalised():
            return self.solve_unpenalised(tol, max_sweeps)
        if self.is_diagonal or not self.start_warm():
            self.start_cold()
        self.lifted = False
        for sweep in range(max_sweeps):
            column_tol = max(min(COLUMN_SHARE * change, COLUMN_TIGHTENING * column_tol), 1e-15)
            overshoot = min(MOST_OVERSHOOT, sweep / (sweep + SWEEPS_TO_HALF_OVERSHOOT))
            change = 0
            for k in range(self.q):
                if is_set(self.stop):
                    return UNCHANGED
                change = max(change, self.update_column(k, column_tol, overshoot))
            if rooted and self.lifted:
                return UNCHANGED
            if self.is_singular():
                return DEGENERATE
            last = sweep == max_sweeps - 1 or change < ROUNDING
            if change > settled and not last:
                continue

            # Only the exact inverse certifies, and it costs several sweeps.
            self.symmetrise()
            settled = change / 10
            if self.invert(self.theta):
                self.measure()
                if self.objective <= ceiling and (self.violation <= tol or last):
                    return IMPROVED
                settled = change * min(0.5, 0.5 * tol / self.violation)
            if last:
                break
        return UNCHANGED

    cdef Outcome solve_majorised(self, double tol, int max_sweeps) noexcept nogil:
        """Replace each root by its tangent, which is convex and so always descends.

        Solving for the roots themselves takes fewer steps, but can cycle.
        """
        cdef Py_ssize_t k
        cdef Outcome outcome
        for k in range(self.q):
            self.true_variance[k], self.true_root[k] = self.emp_cov[k * (self.q + 1)], self.root[k]
            self.emp_cov[k * (self.q + 1)] = self.target_variance(k)
            self.root[k] = 0
        self.measure()
        outcome = self.solve(tol, max_sweeps)
        for k in range(self.q):
            self.emp_cov[k * (self.q + 1)], self.root[k] = self.true_variance[k], self.true_root[k]
        self.measure()
        return outcome
