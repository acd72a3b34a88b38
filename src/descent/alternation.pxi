# Alternation between A and Θ over a batch of groups, each of which stops on its own.

cimport cython
from block cimport Block, start_diagonal, trace_with
from group cimport Group, objective_of
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, sqrt
from runtime cimport check_stop
from sparse_row cimport SparseRow, free_rows, new_rows

cdef enum:
    # Iteration t takes up to t times the first of these steps, and never more than the second.
    STEPS_GROWTH = 6
    MOST_STEPS = 64
    LARGE_GROUP = 256
    STEPS_BEFORE_MOMENTUM = 2

# The cost of a step row by row is taken to rise slowly, or one dear step would start coupled ones.
cdef double COST_RISE = 1.1


cdef inline Py_ssize_t steps_in(Py_ssize_t n_iter, Py_ssize_t q) noexcept nogil:
    """The first check renews most of a working set. In a large group it is cheaper than a step."""
    if n_iter == 1 and q >= LARGE_GROUP:
        return STEPS_GROWTH // 2
    return min(STEPS_GROWTH * n_iter, <Py_ssize_t> MOST_STEPS)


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
    cdef CoefStep coef_step
    cdef Glasso glasso
    cdef Group* groups
    cdef Py_ssize_t n_groups, size
    cdef SparseRow* theta
    cdef double tol, budget
    cdef const double[::1] factors
    cdef const double[:, :] weights
    cdef const int[::1] starts
    cdef bint hold_theta

    def __cinit__(
        self, Screen screen, const int[::1] bounds, double rooted, const double[::1] linear,
        const double[::1] variances, double lambda2, const double[::1] factors,
        const double[:, ::1] weights, bint hold_theta,
    ):
        cdef Py_ssize_t size = screen.regressions.size, largest = 1, cells = 0, g, q
        cdef Py_ssize_t single_cells = 0
        cdef Group* group
        self.arena, self.screen, self.regressions = Arena(), screen, screen.regressions
        self.factors, self.weights = factors, weights
        self.hold_theta, self.n_groups = hold_theta, bounds.shape[0] - 1
        self.starts = group_starts(bounds, self.regressions.first)
        self.theta, self.size = new_rows(2 * size), size
        self.groups = <Group*> self.arena.cleared(self.n_groups * sizeof(Group))
        for g in range(self.n_groups):
            q = bounds[g + 1] - bounds[g]
            largest, cells = max(largest, q), cells + q * q
            single_cells += single_size(q)
        self.glasso = Glasso()
        self.glasso.allocate(largest, &self.regressions.stop[0])
        self.coef_step = CoefStep(self.regressions, self.glasso.dual, rooted, linear, largest)

        cdef double* matrices = self.arena.doubles(cells)
        cdef double* duals = self.arena.doubles(cells)
        cdef float* singles = self.arena.floats(2 * single_cells)
        cdef double* roots = self.arena.doubles(size)
        for g in range(self.n_groups):
            group, q = self.groups + g, bounds[g + 1] - bounds[g]
            group.first, group.end = bounds[g], bounds[g + 1]
            group.violation = group.met = group.row_step_cost = INFINITY
            group.block.q, group.block.root = q, roots + group.first
            group.block.emp_cov = matrices
            group.block.dual.data, matrices, duals = duals, matrices + q * q, duals + q * q
            group.block.dual.single, group.block.single_cov = singles, singles + single_size(q)
            singles += 2 * single_size(q)
            group.block.alpha, group.block.factors = lambda2, &factors[group.first]
            if weights is not None:
                group.block.weights = &weights[group.first, group.first]
                group.block.weights_stride = size
            group.block.theta = self.theta + group.first
            group.block.draft = self.theta + size + group.first
            start_diagonal(&group.block, &variances[group.first])

    def __dealloc__(self):
        free_rows(self.theta, 2 * self.size)

    def load(self, links, theta):
        """Start from these rows of A and Θ instead."""
        cdef Py_ssize_t g
        cdef Block* block
        self.screen.load(links)
        import_rows(theta, self.theta, &self.starts[0], self.regressions.first)
        for g in range(self.n_groups):
            block = &self.groups[g].block
            self.glasso.inverse.factorise(block.theta, block.q)
            block.log_det = self.glasso.inverse.factor.log_det

    def run(self, double tol, Py_ssize_t max_iter, double budget=INFINITY):
        """Return the number of iterations; with none, only measure. Raises Degenerate.

        Once `n_operations()` passes the budget, it takes no further step, and only measures.
        """
        cdef Py_ssize_t n_iter = 0, g, k
        cdef bint done = False, last
        self.tol, self.budget, self.coef_step.target = tol, budget, MARGIN * tol
        with nogil:
            for k in range(self.size):
                self.regressions.rows[k].has_moved = True  # as far as these blocks know
            for g in range(self.n_groups):
                self.coef_step.settle(self.groups + g)
            if max_iter == 0:
                self.check(True)
            while not done and n_iter < max_iter:
                n_iter += 1
                for g in range(self.n_groups):
                    if self.is_pending(g):
                        self.advance(self.groups + g, steps_in(n_iter, self.groups[g].block.q))
                last = n_iter == max_iter or self.n_operations() > budget
                done = self.check(last) or last
        return n_iter

    cpdef double n_operations(self) noexcept nogil:
        return self.regressions.n_operations + self.glasso.n_operations()

    def coef(self):
        """The data, indices and index pointers of the rows of A."""
        return self.regressions.to_sparse()

    def precision(self):
        """The same for Θ, with the design's column numbers."""
        return export_rows(self.theta, self.size, &self.starts[0], self.regressions.first)

    def links(self):
        """What λ1 penalises, where that is not A."""
        return None

    def totals(self):
        """log det Θ, tr(S Θ), the objective and the violation."""
        cdef double log_det = 0, trace = 0, objective = 0, violation = 0
        cdef Group* group
        cdef Py_ssize_t g
        for g in range(self.n_groups):
            group = self.groups + g
            log_det += group.block.log_det
            trace += trace_with(&group.block, group.block.theta)
            objective += objective_of(group)
            violation = max(violation, group.violation)
        return log_det, trace, objective, violation

    cdef inline bint is_pending(self, Py_ssize_t g) noexcept nogil:
        return not self.groups[g].violation <= self.tol

    cdef bint has_predictors(self, const Group* group) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(group.first, group.end):
            if self.regressions.rows[k].used > 0:
                return True
        return False

    cdef int advance(self, Group* group, Py_ssize_t n_steps) except -1 nogil:
        """Take about this many steps, or fewer if they solve the working sets.

        The group is settled on entry and on exit.
        """
        self.glasso.dual.lasso.begin(group.block.q)
        if not self.has_predictors(group):
            return 0 if self.hold_theta else self.finish_theta(group)
        if group.n_steps == 0 and not self.hold_theta:
            self.require(group, self.step_theta(group, INFINITY))
        n_steps += group.n_steps
        while group.n_steps < n_steps and self.n_operations() <= self.budget:
            if self.hold_theta:
                self.coef_step.improve(group, True)
            else:
                self.alternate(group)
            if group.met <= MARGIN * self.tol and self.has_arrived(group, group.n_steps == n_steps):
                break
        self.coef_step.settle(group)
        return 0

    cdef bint has_arrived(self, Group* group, bint is_last_step) except -1 nogil:
        """For a group whose A has stopped: whether Θ can be finished with A still at rest."""
        cdef double limit = (1 + MARGIN) / 2 * self.tol
        if self.hold_theta:
            return True
        # Θ's certificate is dear, and is lost if A moves again.
        if group.block.change > settled_change(&group.block, self.tol) and not is_last_step:
            return False
        self.coef_step.settle(group)
        if group.block.q > 1 and self.coef_step.measure(group, True, INFINITY) > limit:
            return False
        self.finish_theta(group)
        return group.block.q == 1 or self.coef_step.measure(group, False, limit) <= limit

    cdef int alternate(self, Group* group) except -1 nogil:
        """An A-step, then a Θ-step. Momentum is taken back if the objective rises."""
        self.coef_step.choose_kind(group)
        cdef double spent = self.n_operations(), ceiling = objective_of(group)
        cdef Outcome outcome = REJECTED
        self.coef_step.improve(group, False)
        group.streak += 1
        self.regressions.push(group.first, group.end,
                              max(1 - <double> STEPS_BEFORE_MOMENTUM / group.streak, 0.0))
        if group.streak > STEPS_BEFORE_MOMENTUM:
            self.coef_step.follow(group)
            outcome = self.step_theta(group, ceiling)
            if outcome != ACCEPTED:
                self.regressions.take_back(group.first, group.end)
                group.streak = 1
        if outcome != ACCEPTED:
            self.coef_step.follow(group)
            self.require(group, self.step_theta(group, INFINITY))
        if self.coef_step.kind == BY_ROWS:
            group.row_step_cost = min(self.n_operations() - spent, COST_RISE * group.row_step_cost)
        return 0

    cdef Outcome step_theta(self, Group* group, double ceiling) except? DEGENERATE nogil:
        return self.glasso.descend(
            &group.block, ceiling - group.linear_cost, group.met, GLASSO_SWEEPS
        )

    cdef int finish_theta(self, Group* group) except -1 nogil:
        if not group.block.violation <= MARGIN * self.tol:
            self.require(group, self.glasso.solve(&group.block, MARGIN * self.tol, GLASSO_SWEEPS))
        return 0

    cdef inline int require(self, Group* group, Outcome outcome) except -1 nogil:
        return self.raise_degenerate(group) if outcome == DEGENERATE else 0

    cdef int raise_degenerate(self, Group* group) except -1 with gil:
        raise Degenerate(group.first)

    cdef void consider(self, Group* group) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(group.first, group.end):
            self.screen.consider(k, Mixture(self.theta + k, group.first),
                                 self.coef_step.level(k, self.theta + k))

    cdef bint check(self, bint last) except -1 nogil:
        """Renew the working sets, and measure every entry; return whether all groups are done."""
        cdef Py_ssize_t g, k
        cdef Group* group
        cdef bint done = True
        cdef double excess

        for g in range(self.n_groups):
            if self.is_pending(g):
                self.consider(self.groups + g)
        self.screen.renew(INT_MAX, NEAR)
        for g in range(self.n_groups):
            if not self.is_pending(g):
                continue
            group = self.groups + g
            group.violation = self.coef_step.measure(group, True, INFINITY if last else self.tol)
            # The dear parts are measured only if they can decide.
            if not self.hold_theta and (last or group.violation <= self.tol):
                if group.block.violation == INFINITY:
                    self.glasso.certify(&group.block)
                group.violation = max(group.violation, group.block.violation)
            for k in range(group.first, group.end):
                if not self.screen.is_complete(k) and (last or group.violation <= self.tol):
                    check_stop(&self.regressions.stop[0])
                    excess = self.screen.violation_outside(
                        k, Mixture(self.theta + k, group.first),
                        self.coef_step.level(k, self.theta + k),
                    )
                    group.violation = max(group.violation, sqrt(self.theta[k].diagonal) * excess)
            done &= not self.is_pending(g)
        return done
