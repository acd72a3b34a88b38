# Alternation between A and Θ over a batch of groups, each of which stops on its own.

import numpy as np

cimport cython
from block cimport Block, conditional_variance, objective_at, start_diagonal, trace_with
from dense cimport gram
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, log, sqrt
from runtime cimport BLOCKED_SPEED
from sparse_row cimport SparseRow, free_rows, new_rows
from vector cimport dot
from working_set cimport WorkingSet, fill_slot, reserve_slots

cdef enum:
    # Iteration t takes up to t times the first of these steps, and never more than the second.
    STEPS_GROWTH = 6
    MOST_STEPS = 64
    ROW_SWEEPS = 6
    HELD_ROW_SWEEPS = 20
    GLASSO_SWEEPS = 200
    STEPS_BEFORE_MOMENTUM = 2
    MOST_LEAPS = 24
    LONGEST_LEAP = 100
    NEARBY = 384

# A step need not be exact, as the other block is about to move; it cuts its violation this much.
cdef double REDUCTION = 0.2
# The working sets are solved a little past `tol`, so that the check usually passes at once.
cdef double MARGIN = 0.5
# Over-relaxation slows an easy problem down and speeds a hard one up, so it comes in gradually.
cdef double MOST_ROW_OVERSHOOT = 0.4, STEPS_TO_HALF_OVERSHOOT = 8

ctypedef struct Group:
    Py_ssize_t first
    Py_ssize_t end
    Block block
    double linear_cost  # the part of A's penalty that does not depend on Θ
    double objective
    double violation
    double met  # the violation that the last A-step met
    int n_steps
    int n_leaps
    int streak  # steps since momentum was last reset


class Degenerate(Exception):
    """The noise precision has run away, in the group that starts at this row of the batch."""


@cython.final
cdef class Alternation:
    """Descends from the state of a screen and its regressions, and changes both.

    Row k of A costs (rooted sqrt(Θ_kk) + linear[k]) times its weighted norm, and Θ_kl costs
    lambda2 * factors[k] * factors[l] * weights[k, l]. Θ starts at 1 / variances, where with
    `hold_theta` it stays.

    An iteration alternates on the working sets, then checks every entry. The check is the costly
    part, so iterations get longer as a fit proves slow.
    """

    cdef Arena arena
    cdef Screen screen
    cdef Regressions regressions
    cdef Glasso glasso
    cdef Group* groups
    cdef Py_ssize_t n_groups, size
    cdef SparseRow* theta
    cdef double rooted, tol, budget
    cdef const double[::1] linear, factors
    cdef const double[:, :] weights
    cdef const int[::1] starts
    cdef bint hold_theta

    def __cinit__(
        self, Screen screen, const int[::1] bounds, double rooted, const double[::1] linear,
        const double[::1] variances, double lambda2, const double[::1] factors,
        const double[:, ::1] weights, bint hold_theta,
    ):
        cdef Py_ssize_t size = screen.regressions.size, largest = 1, cells = 0, g, q
        cdef Group* group
        self.arena, self.screen, self.regressions = Arena(), screen, screen.regressions
        self.rooted, self.linear, self.factors, self.weights = rooted, linear, factors, weights
        self.hold_theta, self.n_groups = hold_theta, bounds.shape[0] - 1
        self.starts = group_starts(bounds, self.regressions.first)
        self.theta, self.size = new_rows(2 * size), size
        self.groups = <Group*> self.arena.cleared(self.n_groups * sizeof(Group))
        for g in range(self.n_groups):
            q = bounds[g + 1] - bounds[g]
            largest, cells = max(largest, q), cells + 2 * q * q
        self.glasso = Glasso()
        self.glasso.allocate(largest, &self.regressions.stop[0])

        cdef double* matrices = self.arena.doubles(cells)
        cdef double* roots = self.arena.doubles(size)
        for g in range(self.n_groups):
            group, q = self.groups + g, bounds[g + 1] - bounds[g]
            group.first, group.end = bounds[g], bounds[g + 1]
            group.violation = INFINITY
            group.block.q, group.block.root = q, roots + group.first
            group.block.emp_cov, group.block.dual.data = matrices, matrices + q * q
            matrices += 2 * q * q
            group.block.alpha, group.block.factors = lambda2, &factors[group.first]
            if weights is not None:
                group.block.weights = &weights[group.first, group.first]
                group.block.weights_stride = size
            group.block.theta = self.theta + group.first
            group.block.draft = self.theta + size + group.first
            start_diagonal(&group.block, &variances[group.first])

    def __dealloc__(self):
        free_rows(self.theta, 2 * self.size)

    def seed(self):
        """Fill the working sets from the nearest predictors, to save a check of them all."""
        cdef Py_ssize_t g, widest = self.screen.predictors.weights.shape[1]
        with nogil:
            for g in range(self.n_groups):
                self.consider(self.groups + g)
            self.screen.renew(NEARBY if widest > 2 * NEARBY else INT_MAX)
            if widest > 2 * NEARBY:
                self.screen.forget()

    def load(self, links, theta):
        """Start from these rows of A and Θ instead."""
        cdef Py_ssize_t g, k, i
        cdef Block* block
        cdef WorkingSet* row
        cdef SparseRow* given = new_rows(self.size)
        try:
            import_rows(links, given, NULL, 0)
            for k in range(self.size):
                row = self.regressions.rows + k
                reserve_slots(row, given[k].size)
                row.used = row.support.size = 0
                for i in range(given[k].size):
                    fill_slot(row, <int> i, given[k].index[i],
                              self.screen.predictors.weight(k, given[k].index[i]),
                              given[k].value[i])
                self.regressions.recompute_residual(k)
        finally:
            free_rows(given, self.size)
        import_rows(theta, self.theta, &self.starts[0], self.regressions.first)
        for g in range(self.n_groups):
            block = &self.groups[g].block
            self.glasso.inverse.factor(block.theta, block.q)
            block.log_det = self.glasso.inverse.log_det
        self.screen.forget()
        self.screen.gram_products = None  # it reads the supports, which are not yet known

    def run(self, double tol, Py_ssize_t max_iter, double budget=INFINITY):
        """Return the number of iterations; with none, only measure. Raises Degenerate.

        Once `n_operations()` passes the budget, it takes no further step, and only measures.
        """
        cdef Py_ssize_t n_iter = 0, g
        cdef bint done = False, last
        self.tol, self.budget = tol, budget
        with nogil:
            for g in range(self.n_groups):
                self.update_covariance(self.groups + g)
                self.groups[g].objective = self.objective_of(self.groups + g)
            if max_iter == 0:
                self.check(True)
            while not done and n_iter < max_iter:
                n_iter += 1
                for g in range(self.n_groups):
                    if self.is_pending(g):
                        self.advance(self.groups + g, min(STEPS_GROWTH * n_iter, MOST_STEPS))
                last = n_iter == max_iter or self.n_operations() > budget
                done = self.check(last) or last
        return n_iter

    cpdef double n_operations(self) noexcept nogil:
        return (self.regressions.n_operations + self.glasso.dual.lasso.n_operations
                + self.glasso.inverse.n_operations)

    def coef(self):
        """The data, indices and index pointers of the rows of A."""
        return self.regressions.to_sparse()

    def precision(self):
        """The same for Θ, with the design's column numbers."""
        return export_rows(self.theta, self.size, &self.starts[0], self.regressions.first)

    def links(self):
        """What λ1 penalises, where that is not A."""
        return None

    def variances(self):
        """1 / Θ_kk"""
        result = np.empty(self.size)
        cdef double[::1] view = result
        cdef Py_ssize_t k
        for k in range(self.size):
            view[k] = 1 / self.theta[k].diagonal
        return result

    def totals(self):
        """log det Θ, tr(S Θ), the objective and the violation."""
        cdef double log_det = 0, trace = 0, objective = 0, violation = 0
        cdef Group* group
        cdef Py_ssize_t g
        for g in range(self.n_groups):
            group = self.groups + g
            log_det += group.block.log_det
            trace += trace_with(&group.block, group.block.theta)
            objective += group.objective
            violation = max(violation, group.violation)
        return log_det, trace, objective, violation

    cdef inline bint is_pending(self, Py_ssize_t g) noexcept nogil:
        return not self.groups[g].violation <= self.tol

    cdef inline double level(self, Py_ssize_t k, const SparseRow* theta) noexcept nogil:
        """The threshold of row k's lasso, at unit weight."""
        return (self.rooted * sqrt(theta.diagonal) + self.linear[k]) / (2 * theta.diagonal)

    cdef inline double objective_of(self, Group* group) noexcept nogil:
        cdef const Block* block = &group.block
        return group.linear_cost + objective_at(block, block.theta, block.log_det)

    cdef int update_covariance(self, Group* group) except -1 nogil:
        """Give the group's graphical lasso the residuals and the norms of the present A."""
        cdef Py_ssize_t n = self.regressions.n, k
        cdef double norm
        group.linear_cost = 0
        for k in range(group.first, group.end):
            norm = self.regressions.norm(k)
            group.block.root[k - group.first] = self.rooted * norm
            group.linear_cost += self.linear[k] * norm
        gram(self.regressions.residuals + group.first * n, <int> group.block.q, <int> n,
             self.glasso.dual.scratch, &self.regressions.stop[0])
        self.glasso.dual.follow(&group.block, self.glasso.dual.scratch)
        self.regressions.n_operations += group.block.q * group.block.q * (
            8 + n / (2.0 * BLOCKED_SPEED)
        )
        return 0

    cdef bint has_predictors(self, const Group* group) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(group.first, group.end):
            if self.regressions.rows[k].used > 0:
                return True
        return False

    cdef double sweep_rows(
        self, Group* group, const SparseRow* theta, bint admit, double relaxation
    ) except -1 nogil:
        cdef Py_ssize_t k
        cdef const SparseRow* row
        cdef double root, worst = 0
        for k in range(group.first, group.end):
            if (self.regressions.rows[k].used if admit else self.regressions.rows[k].support.size):
                row = theta + k - group.first
                root = sqrt(row.diagonal)
                self.regressions.mix(k, row, group.first)
                worst = max(worst, root * self.regressions.visit(
                    k, self.level(k, row), MARGIN * self.tol / (2 * root), admit, relaxation
                ))
        return worst

    cdef int step_coef(self, Group* group, const SparseRow* theta) except -1 nogil:
        # A row on its own is solved exactly by its step, but for admissions.
        cdef bint alone = group.block.q == 1
        cdef double relaxation = 1 if alone else 1 + MOST_ROW_OVERSHOOT * group.n_steps / (
            group.n_steps + STEPS_TO_HALF_OVERSHOOT
        )
        cdef double met = self.sweep_rows(group, theta, True, relaxation)
        cdef int _sweep
        group.met = met
        group.n_steps += 1
        for _sweep in range(1, HELD_ROW_SWEEPS if self.hold_theta else 1 if alone else ROW_SWEEPS):
            if met <= max(MARGIN * self.tol / 2, REDUCTION * group.met):
                break
            met = self.sweep_rows(group, theta, alone, relaxation)
        return 0

    cdef int advance(self, Group* group, Py_ssize_t n_steps) except -1 nogil:
        """Take about this many steps, or fewer if they solve the working sets."""
        cdef double target = MARGIN * self.tol, limit = (target + self.tol) / 2
        self.glasso.dual.lasso.pause = self.glasso.dual.lasso.next_pause = 0
        if not self.has_predictors(group):
            return 0 if self.hold_theta else self.finish_theta(group)
        if group.n_steps == 0 and not self.hold_theta:
            self.require(group, self.glasso.descend(&group.block, INFINITY, GLASSO_SWEEPS))
            group.objective = self.objective_of(group)
        if group.block.q == 1 and self.rooted > 0 and group.n_leaps < MOST_LEAPS:
            if self.leap(group):
                return 0
        n_steps += group.n_steps
        while group.n_steps < n_steps and self.n_operations() <= self.budget:
            if self.hold_theta:
                self.step_coef(group, group.block.theta)
            else:
                self.alternate(group)
            if group.met <= target:
                if self.hold_theta:
                    break
                self.finish_theta(group)
                if group.block.q == 1 or self.measure_rows(group, False, limit) <= limit:
                    break
        return 0

    cdef bint leap(self, Group* group) except -1 nogil:
        """Solve a row on its own, whose best Θ has a closed form for as long as the support stays.

        That need not descend, so it is tried only so often. Returns whether it worked.
        """
        cdef Py_ssize_t k = group.first, n = self.regressions.n
        cdef const double* residual = self.regressions.residuals + k * n
        cdef SparseRow* theta = group.block.theta
        cdef double level, pull, variance
        while group.n_leaps < MOST_LEAPS:
            group.n_leaps += 1
            level = self.level(k, theta)
            group.met = self.sweep_rows(group, theta, True, 1)
            if group.met <= MARGIN * self.tol and group.n_steps > 0:
                break
            group.n_steps += 1
            pull = level * self.regressions.sensitivity(k)
            variance = conditional_variance(max(dot(n, residual, residual) - level * pull, 0.0),
                                            self.rooted * (self.regressions.norm(k) + pull))
            theta.diagonal = min(max(1 / variance, 1.0), LONGEST_LEAP * theta.diagonal)
        group.block.log_det, group.streak = log(theta.diagonal), 0
        self.require(group, self.step_theta(group, INFINITY))
        return group.met <= MARGIN * self.tol

    cdef int alternate(self, Group* group) except -1 nogil:
        """An A-step, then a Θ-step. Momentum is taken back if the objective rises."""
        self.step_coef(group, group.block.theta)
        group.streak += 1
        self.regressions.push(group.first, group.end,
                              max(1 - <double> STEPS_BEFORE_MOMENTUM / group.streak, 0.0))
        if group.streak > STEPS_BEFORE_MOMENTUM:
            if self.step_theta(group, group.objective) == ACCEPTED:
                return 0
            self.regressions.take_back(group.first, group.end)
            group.streak = 1
        return self.require(group, self.step_theta(group, INFINITY))

    cdef Outcome step_theta(self, Group* group, double ceiling) except? DEGENERATE nogil:
        self.update_covariance(group)
        cdef Outcome outcome = self.glasso.descend(
            &group.block, ceiling - group.linear_cost, GLASSO_SWEEPS
        )
        if outcome == ACCEPTED:
            group.objective = self.objective_of(group)
        return outcome

    cdef int finish_theta(self, Group* group) except -1 nogil:
        if not group.block.violation <= MARGIN * self.tol:
            self.require(group, self.glasso.solve(&group.block, MARGIN * self.tol, GLASSO_SWEEPS))
            group.objective = self.objective_of(group)
        return 0

    cdef inline int require(self, Group* group, Outcome outcome) except -1 nogil:
        return self.raise_degenerate(group) if outcome == DEGENERATE else 0

    cdef int raise_degenerate(self, Group* group) except -1 with gil:
        raise Degenerate(group.first)

    cdef void consider(self, Group* group) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(group.first, group.end):
            self.screen.consider(k, Mixture(self.theta + k, group.first),
                                 self.level(k, self.theta + k))

    cdef double measure_rows(self, Group* group, bint idle, double enough) noexcept nogil:
        """The largest violation on the supports or the working sets, or the first past `enough`."""
        cdef Py_ssize_t k
        cdef double worst = 0
        for k in range(group.first, group.end):
            if self.regressions.rows[k].used > 0 and worst <= enough:
                self.regressions.mix(k, self.theta + k, group.first)
                worst = max(worst, sqrt(self.theta[k].diagonal)
                            * self.regressions.measure(k, self.level(k, self.theta + k), idle))
        return worst

    cdef bint check(self, bint last) except -1 nogil:
        """Renew the working sets, and measure every entry; return whether all groups are done."""
        cdef Py_ssize_t g, k
        cdef Group* group
        cdef bint done = True

        for g in range(self.n_groups):
            if self.is_pending(g):
                self.consider(self.groups + g)
        self.screen.renew(INT_MAX)
        for g in range(self.n_groups):
            if not self.is_pending(g):
                continue
            group = self.groups + g
            group.violation = self.measure_rows(group, True, INFINITY if last else self.tol)
            # The dear parts are measured only if they can decide.
            if not self.hold_theta and (last or group.violation <= self.tol):
                if group.block.violation == INFINITY:
                    self.glasso.certify(&group.block)
                group.violation = max(group.violation, group.block.violation)
            for k in range(group.first, group.end):
                if not self.screen.is_complete(k) and (last or group.violation <= self.tol):
                    check_stop(&self.regressions.stop[0])
                    self.regressions.mix(k, self.theta + k, group.first)
                    group.violation = max(
                        group.violation,
                        sqrt(self.theta[k].diagonal) * self.screen.violation_outside(
                            k, self.regressions.mixed, self.level(k, self.theta + k)
                        ),
                    )
            done &= not self.is_pending(g)
        return done
