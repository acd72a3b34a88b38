# The pilot, in which each row of A is a square-root lasso of its own:
#
#     minimise  log σ² + |residual|² / σ² + lambda1 * (weight @ |coef|) / σ
#
# Given σ that is a lasso at the level lambda1 σ / 2. Given the coefficients, σ has a closed form.

import numpy as np

cimport cython
from block cimport lone_variance
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, sqrt
from runtime cimport check_stop
from sparse_row cimport SparseRow
from vector cimport dot

cdef enum:
    # The nearest predictors get a round for each so many times that they go into all, up to 3.
    NEARBY_SHARE = 6
    MOST_NEARBY_ROUNDS = 3
    FEW_SAMPLES = 200
    MOST_VISITS = 64  # to a row, between two checks
    # A leap need not descend, so after this many between two checks σ only follows the residual.
    MOST_LEAPS = 24
    LONGEST_LEAP = 100  # the factor by which σ² may fall at once

# The working sets are solved a little past `tol`, so that the check usually passes at once.
cdef double MARGIN = 0.5
# With few samples a residual moves too far for a bound to spare it the next check, so a wide margin
# around the working set would only slow the visits.
cdef double NEAR_IF_FEW = 0.9
cdef double GRAM_BLUR = 1e-6  # the error of a squared residual that comes from the Gram matrix


@cython.final
cdef class Pilot:
    """Solves the regressions of a screen, and leaves their residuals exact.

    An iteration solves each row on its working set, then checks every other coefficient.
    """

    cdef Arena arena
    cdef Screen screen
    cdef Regressions regressions
    cdef RowLasso rows
    cdef SparseRow* theta  # of each row: 1 / σ² on the diagonal, and no links
    cdef double* violations  # as of the last check
    cdef double lambda1, tol

    def __cinit__(self, Screen screen, double lambda1, start=None):
        """`start` is rows of A to start from."""
        cdef Py_ssize_t size = screen.regressions.size, k
        self.arena, self.screen, self.regressions = Arena(), screen, screen.regressions
        self.rows, self.lambda1 = RowLasso(self.regressions), lambda1
        self.theta = <SparseRow*> self.arena.cleared(size * sizeof(SparseRow))
        self.violations = self.arena.doubles(size)
        if start is not None:
            screen.load(start)
        with nogil:
            for k in range(size):
                self.violations[k] = INFINITY
                self.settle(k)

    def run(self, double tol, Py_ssize_t max_iter, double budget, Py_ssize_t nearest):
        """Return the largest violation. With no iterations, only measure. Raises Degenerate.

        Unless it is 0, the rows are first solved on only their `nearest` predictors.
        """
        cdef Py_ssize_t n_iter = 0
        cdef bint done = False, last
        self.tol = tol
        with nogil:
            if max_iter > 0:
                self.solve_pending()
            if max_iter > 0 and nearest > 0:
                self.solve_nearby(nearest)
            while not done:
                n_iter += 1
                last = n_iter >= max_iter or self.regressions.n_operations > budget
                done = self.check(last) or last
                if not done:
                    self.solve_pending()
        return np.max(<double[:self.regressions.size]> self.violations)

    def n_operations(self):
        return self.regressions.n_operations

    def coef(self):
        """The data, indices and index pointers of the rows of A."""
        return self.regressions.to_sparse()

    def variances(self):
        """σ² of each row."""
        result = np.empty(self.regressions.size)
        cdef double[::1] view = result
        cdef Py_ssize_t k
        for k in range(self.regressions.size):
            view[k] = 1 / self.theta[k].diagonal
        return result

    def penalties(self):
        """lambda1 * (weight @ |coef|) of each row."""
        result = np.empty(self.regressions.size)
        cdef double[::1] view = result
        cdef Py_ssize_t k
        for k in range(self.regressions.size):
            view[k] = self.lambda1 * self.regressions.norm(k)
        return result

    cdef inline bint is_pending(self, Py_ssize_t k) noexcept nogil:
        return not self.violations[k] <= self.tol

    cdef inline double sigma(self, Py_ssize_t k) noexcept nogil:
        return 1 / sqrt(self.theta[k].diagonal)

    cdef inline double level(self, Py_ssize_t k) noexcept nogil:
        return self.lambda1 * self.sigma(k) / 2

    cdef inline Mixture alone(self, Py_ssize_t k) noexcept nogil:
        return Mixture(self.theta + k, k)

    cdef inline double best_variance(
        self, Py_ssize_t k, double unexplained, double pull
    ) noexcept nogil:
        """The best σ², if the row's norm would grow by `pull` as its level fell to zero."""
        return lone_variance(unexplained - self.level(k) * pull,
                             self.lambda1 * (self.regressions.norm(k) + pull))

    cdef int settle(self, Py_ssize_t k) except -1 nogil:
        """Make row k's residual exact, and its σ the best for that."""
        cdef Py_ssize_t n = self.regressions.n
        cdef const double* residual = self.regressions.residuals + k * n
        cdef double root = self.lambda1 * self.regressions.norm(k), variance
        if self.regressions.rows[k].is_rounded:
            self.regressions.recompute_residual(k)
        variance = lone_variance(dot(n, residual, residual), root)
        if not variance > (SINGULAR_WITH_ROOT if root > 0 else SINGULAR):
            with gil:
                raise Degenerate(k)
        self.theta[k].diagonal = 1 / variance
        return 0

    cdef int solve_pending(self) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.regressions.size):
            if self.is_pending(k) and self.regressions.rows[k].used > 0:
                self.solve(k)
        return 0

    cdef int solve_nearby(self, Py_ssize_t nearest) except -1 nogil:
        """Solve the rows on their nearest predictors, where most of the links usually are.

        The first check of all predictors is then often the last.
        """
        cdef Py_ssize_t size = self.regressions.size, k
        cdef Py_ssize_t widest = self.screen.predictors.weights.shape[1], _round
        cdef Py_ssize_t n_rounds = widest // (NEARBY_SHARE * (nearest + size))
        for _round in range(min(max(n_rounds, 1), <Py_ssize_t> MOST_NEARBY_ROUNDS)):
            self.renew(nearest)
            for k in range(size):
                if self.is_pending(k):
                    self.violations[k] = self.screen.least_excess(k, self.level(k)) / self.sigma(k)
            self.solve_pending()
        self.screen.forget()
        for k in range(size):
            self.violations[k] = INFINITY
        return 0

    cdef int solve(self, Py_ssize_t k) except -1 nogil:
        """Solve row k on its working set, and settle it.

        After each visit σ *leaps* to where it would end if the support stayed as it is.
        """
        cdef SparseRow* theta = self.theta + k
        cdef double target = MARGIN * self.tol, met = 0, sigma, pull, variance
        cdef Visit visit
        cdef bint in_single, was_by_gram = False
        cdef int n_visits
        for n_visits in range(MOST_VISITS):
            sigma = self.sigma(k)
            in_single = self.rows.allows_single(k, self.level(k), target * sigma)
            visit = Visit(self.level(k), target * sigma / 2, True, met * sigma, 1, in_single, False)
            visit.by_gram = in_single and self.suits_gram(k, target)
            if was_by_gram and not visit.by_gram:
                self.regressions.recompute_residual(k)
            was_by_gram = visit.by_gram
            met = self.rows.visit(k, self.alone(k), &visit) / sigma
            if met <= target and n_visits > 0:
                break
            pull = self.level(k) * self.rows.sensitivity(k) if n_visits < MOST_LEAPS else 0
            variance = self.best_variance(k, self.rows.unexplained(k, &visit), pull)
            theta.diagonal = min(max(1 / variance, 1.0), LONGEST_LEAP * theta.diagonal)
        return self.settle(k)

    cdef inline bint suits_gram(self, Py_ssize_t k, double target) noexcept nogil:
        """The Gram matrix's rounding does not shrink with the residual, as the table's does."""
        return self.rows.suits_gram(k) and (
            self.lambda1 * GRAM_BLUR * self.theta[k].diagonal < target
        )

    cdef int renew(self, Py_ssize_t nearest) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.regressions.size):
            if self.is_pending(k):
                self.screen.consider(k, self.alone(k), self.level(k))
        return self.screen.renew(
            nearest, NEAR_IF_FEW if self.regressions.n < FEW_SAMPLES else NEAR
        )

    cdef bint check(self, bint last) except -1 nogil:
        """Renew the working sets, and measure every entry; return whether all rows are done."""
        cdef Py_ssize_t k
        cdef bint done = True
        cdef double level, enough, excess
        self.renew(INT_MAX)
        for k in range(self.regressions.size):
            if not self.is_pending(k):
                continue
            check_stop(&self.regressions.stop[0])
            level, enough = self.level(k), INFINITY if last else self.tol * self.sigma(k)
            # Each measure is dearer than the one before, and is taken only if it can decide.
            excess = self.screen.least_excess(k, level)
            if excess <= enough:
                excess = self.rows.measure(k, self.alone(k), level, True)
            if excess <= enough and not self.screen.is_complete(k):
                excess = max(excess, self.screen.violation_outside(k, self.alone(k), level))
            self.violations[k] = excess / self.sigma(k)
            done &= not self.is_pending(k)
        return done
