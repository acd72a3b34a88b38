# The A-step of a group, row by row or coupled, and what it hands to the Θ-step.

cimport cython
from block cimport update_objective
from dense cimport gram
from group cimport Group
from libc.math cimport INFINITY, sqrt
from runtime cimport BLOCKED_SPEED, check_stop
from sparse_row cimport SparseRow
from vector cimport dot
from working_set cimport WorkingSet, count_nonzero

cdef enum:
    ROW_SWEEPS = 3
    HELD_ROW_SWEEPS = 20
    ROW_STEPS = 12  # come first, without rescaling. Many groups end within them.
    MOST_COUPLED = 2000  # non-zeros; their Hessian is dense
    FEW_MOVED = 8  # if only one row in so many has moved, those rows of S are computed alone

# A step need not be exact, as the other block is about to move; it cuts its violation this much.
cdef double REDUCTION = 0.2
# Over-relaxation slows an easy problem down and speeds a hard one up, so it comes in gradually.
cdef double MOST_ROW_OVERSHOOT = 0.4, STEPS_TO_HALF_OVERSHOOT = 8
# After so many steps, a coupled one may cost as much as a whole alternation row by row.
cdef double STEPS_TO_COUPLE = 40

cdef enum StepKind:
    BY_ROWS  # the residuals have the coefficients, and S is computed from them
    COUPLED  # the links have the coefficients and keep S up to date; the residuals are behind


@cython.final
cdef class CoefStep:
    """Row k of A costs (rooted sqrt(Θ_kk) + linear[k]) times its weighted norm.

    It works on one group at a time, which must be *settled* before it turns to another: its
    residuals are then exact, and its block's S is theirs.
    """

    cdef Arena arena
    cdef Regressions regressions
    cdef Dual dual
    cdef RowLasso rows
    cdef RowRescaling rescaling
    cdef Links links
    cdef CoupledRows coupled
    cdef StepKind kind
    cdef double rooted
    cdef const double[::1] linear
    cdef double target  # the violation to aim for
    cdef double* levels  # of the group's rows
    cdef double* covariance  # new rows of S

    def __cinit__(
        self, Regressions regressions, Dual dual, double rooted, const double[::1] linear,
        Py_ssize_t largest,
    ):
        self.arena, self.regressions, self.dual = Arena(), regressions, dual
        self.rooted, self.linear, self.levels = rooted, linear, self.arena.doubles(largest)
        self.covariance, self.rows = self.arena.doubles(largest * largest), RowLasso(regressions)
        if largest > 1:
            self.rescaling = RowRescaling(regressions, largest)
            self.links = Links(regressions, dual, largest)
            self.coupled = CoupledRows(self.links, largest)

    cdef inline double level(self, Py_ssize_t k, const SparseRow* theta) noexcept nogil:
        """The threshold of row k's lasso, at unit weight."""
        return (self.rooted * sqrt(theta.diagonal) + self.linear[k]) / (2 * theta.diagonal)

    cdef const double* levels_of(self, const Group* group) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(group.block.q):
            self.levels[k] = self.level(group.first + k, group.block.theta + k)
        return self.levels

    cdef inline bint allows_single(self, const Group* group, Py_ssize_t k) noexcept nogil:
        cdef const SparseRow* theta = group.block.theta + k - group.first
        return self.rows.allows_single(k, self.level(k, theta), self.target / sqrt(theta.diagonal))

    cdef int choose_kind(self, Group* group) except -1 nogil:
        """Couple the rows if that is cheap enough. The slower the group, the more it may cost."""
        cdef Py_ssize_t n_nonzero = 0, k
        cdef bint allows_single = True
        if group.block.q == 1 or group.n_steps < ROW_STEPS:
            return 0
        for k in range(group.first, group.end):
            n_nonzero += count_nonzero(self.regressions.rows + k)
            allows_single &= self.allows_single(group, k)
        cdef double allowed = group.row_step_cost * group.n_steps / STEPS_TO_COUPLE
        cdef double cost = coupled_step_cost(n_nonzero, group.block.q)
        if self.kind == COUPLED:
            if cost > 2 * allowed:
                self.settle(group)
        elif n_nonzero <= MOST_COUPLED and cost <= allowed:
            self.settle(group)
            self.measure(group, True, INFINITY)
            self.links.load(group, self.levels_of(group), n_nonzero, allows_single)
            self.kind = COUPLED
        return 0

    cdef int improve(self, Group* group, bint hold_theta) except -1 nogil:
        """Lower the objective, and set `met`. Before a Θ-step, `follow` must come."""
        group.n_steps += 1
        if self.kind == COUPLED:
            if self.rooted > 0:
                self.coupled.rescale(group, self.rooted)
            group.met = self.coupled.step(group, self.levels_of(group), self.target / 2)
            return 0

        cdef bint alone = group.block.q == 1  # such a row's step is exact, but for admissions
        cdef double relaxation = 1 if alone else 1 + MOST_ROW_OVERSHOOT * group.n_steps / (
            group.n_steps + STEPS_TO_HALF_OVERSHOOT
        )
        if self.rooted > 0 and not alone and group.n_steps > ROW_STEPS:
            self.rescaling.apply(group, self.rooted)
        cdef double met = self.sweep(group, True, INFINITY if alone else group.met / 2, relaxation)
        cdef int _sweep
        group.met = met
        for _sweep in range(1, HELD_ROW_SWEEPS if hold_theta else 1 if alone else ROW_SWEEPS):
            if met <= max(self.target / 2, REDUCTION * group.met):
                break
            met = self.sweep(group, alone, INFINITY, relaxation)
        return 0

    cdef double sweep(
        self, Group* group, bint admits, double drift, double relaxation
    ) except -1 nogil:
        """Visit each row, and return the largest violation met. `drift` is in the same units."""
        cdef Py_ssize_t k
        cdef const SparseRow* theta
        cdef double root, worst = 0
        cdef Visit visit
        for k in range(group.first, group.end):
            if (self.regressions.rows[k].used if admits else self.regressions.rows[k].support.size):
                theta = group.block.theta + k - group.first
                root = sqrt(theta.diagonal)
                visit = Visit(self.level(k, theta), self.target / (2 * root), admits, drift / root,
                              relaxation, self.allows_single(group, k), False)
                worst = max(worst, root * self.rows.visit(k, Mixture(theta, group.first), &visit))
        return worst

    cdef int follow(self, Group* group) except -1 nogil:
        """Give the group's graphical lasso the covariance and the norms of the present A."""
        cdef Py_ssize_t k
        if self.kind == COUPLED:
            self.links.follow(group)
        else:
            for k in range(group.first, group.end):
                self.regressions.update_residual(k, self.allows_single(group, k))
            self.update_covariance(group)
        self.update_norms(group)
        return 0

    cdef int settle(self, Group* group) except -1 nogil:
        """If that changes S, the block's objective is computed again."""
        cdef Py_ssize_t k
        cdef bint has_moved = False
        self.kind = BY_ROWS
        for k in range(group.first, group.end):
            if self.regressions.rows[k].is_rounded:
                self.regressions.recompute_residual(k)
            has_moved |= self.regressions.rows[k].has_moved
        if has_moved:
            self.update_covariance(group)
            self.update_norms(group)
            update_objective(&group.block)
        return 0

    cdef void update_norms(self, Group* group) noexcept nogil:
        cdef Py_ssize_t k
        cdef double norm
        group.linear_cost, group.block.violation = 0, INFINITY
        for k in range(group.first, group.end):
            norm = self.regressions.norm(k)
            group.block.root[k - group.first] = self.rooted * norm
            group.linear_cost += self.linear[k] * norm

    cdef int update_covariance(self, Group* group) except -1 nogil:
        cdef Py_ssize_t q = group.block.q, n = self.regressions.n, n_moved = 0, k, j
        cdef const double* residuals = self.regressions.residuals + group.first * n
        cdef WorkingSet* rows = self.regressions.rows + group.first
        for k in range(q):
            n_moved += rows[k].has_moved
        if n_moved * FEW_MOVED > q:
            gram(residuals, <int> q, <int> n, self.covariance, &self.regressions.stop[0])
            for k in range(q):
                self.dual.follow_row(&group.block, k, self.covariance + k * q)
            self.regressions.n_operations += q * q * (6 + n / (2.0 * BLOCKED_SPEED))
        else:
            for k in range(q):
                if rows[k].has_moved:
                    check_stop(&self.regressions.stop[0])
                    for j in range(q):
                        self.covariance[j] = dot(n, residuals + k * n, residuals + j * n)
                    self.dual.follow_row(&group.block, k, self.covariance)
                    self.dual.follow_column(&group.block, k)
            self.regressions.n_operations += n_moved * q * (n + 16.0)
        for k in range(q):
            rows[k].has_moved = False
        return 0

    cdef double measure(self, const Group* group, bint idle, double enough) noexcept nogil:
        """The largest violation on the supports or the working sets, or the first past `enough`.

        The group must be settled.
        """
        cdef Py_ssize_t k
        cdef const SparseRow* theta
        cdef double worst = 0
        for k in range(group.first, group.end):
            if self.regressions.rows[k].used > 0 and worst <= enough:
                theta = group.block.theta + k - group.first
                worst = max(worst, sqrt(theta.diagonal) * self.rows.measure(
                    k, Mixture(theta, group.first), self.level(k, theta), idle
                ))
        return worst
