# The convex penalty over a batch of groups, each of which stops on its own.

import numpy as np

cimport cython
from block cimport Block, start_diagonal
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, fabs
from sparse_row cimport SparseRow, append_entry, copy_rows, free_rows, new_rows
from stage cimport BY_NEWTON, BY_SWEEPS, FROM_GIVEN, FROM_PILOT, Stage
from vector cimport dot
from working_set cimport WorkingSet

cdef enum:
    FEWEST_SWEEPS = 20
    SWEEPS_PER_COLUMN = 3
    MOST_SWEEPS = 200
    NEWTON_STEPS = 6
    MOST_IDLE = 5

# While predictors are still coming in, a group is solved to this share of their violation.
cdef double FIRST_OUTSIDE = 0.1, OUTSIDE_SHARE = 0.1
# A predictor is chosen from this share of its level on.
cdef double LIKELY = 0.95
cdef double NEWTON_SLACK = 0.1


cdef inline bint is_pending(const Stage* stage, double tol) noexcept nogil:
    """Where a σ is tiny, rounding keeps the violation from falling any further."""
    return not stage.violation <= tol and stage.n_idle < MOST_IDLE


@cython.final
cdef class Convex:
    """Solves from the pilot in a screen's regressions, which it takes over.

    An iteration sweeps each group with its chosen predictors, then checks every entry and chooses
    more. The regressions hold only the predictors that are near their level, at zero, and the
    residuals, which Primal sets.
    """

    cdef Arena arena
    cdef Screen screen
    cdef Regressions regressions
    cdef Joint joint
    cdef Primal primal
    cdef Newton newton
    cdef Stage* stages
    cdef Py_ssize_t n_stages, size
    cdef SparseRow* rows  # Θ, the drafts, B, and the chosen predictors
    cdef SparseRow identity
    cdef int* place  # among the chosen predictors of a stage; old ones are never cleared
    cdef const double[::1] levels, sigma
    cdef const double[:, :] weights
    cdef const int[::1] starts
    cdef double budget

    def __cinit__(
        self, Screen screen, const int[::1] bounds, double lambda1, const double[::1] sigma,
        double lambda2, const double[:, ::1] weights,
    ):
        cdef Py_ssize_t size = screen.regressions.size, largest = 1, cells = 0, g, q
        cdef Stage* stage
        self.arena, self.screen, self.regressions = Arena(), screen, screen.regressions
        self.levels, self.sigma, self.weights = lambda1 / 2 * np.asarray(sigma), sigma, weights
        self.starts = group_starts(bounds, self.regressions.first)
        self.rows, self.size, self.n_stages = new_rows(4 * size), size, bounds.shape[0] - 1
        self.stages = <Stage*> self.arena.cleared(self.n_stages * sizeof(Stage))
        self.place = <int*> self.arena.cleared((self.regressions.first + size) * sizeof(int))
        self.identity.diagonal = 1
        screen.leave_gram()
        for g in range(self.n_stages):
            q = bounds[g + 1] - bounds[g]
            largest, cells = max(largest, q), cells + q * q
        self.joint = Joint(screen, self.levels)
        self.primal = Primal(screen, self.levels, largest)
        self.newton = Newton(self.joint, self.primal)

        cdef double* matrices = self.arena.doubles(cells)
        cdef double* explained = self.arena.doubles(size * screen.n)
        for g in range(self.n_stages):
            stage, q = self.stages + g, bounds[g + 1] - bounds[g]
            stage.first, stage.violation, stage.outside = bounds[g], INFINITY, FIRST_OUTSIDE
            stage.method, stage.lowest, stage.settled = FROM_PILOT, INFINITY, INFINITY
            stage.explained = explained + stage.first * screen.n
            stage.block.q, stage.block.dual.data = q, matrices
            matrices += q * q
            stage.block.alpha, stage.block.factors = lambda2, &sigma[stage.first]
            if weights is not None:
                stage.block.weights = &weights[stage.first, stage.first]
                stage.block.weights_stride = size
            stage.block.theta = self.rows + stage.first
            stage.block.draft = self.rows + size + stage.first
            stage.links, stage.chosen = self.rows + 2 * size + stage.first, self.rows + 3 * size + g
            self.take_over(stage)

    def __dealloc__(self):
        free_rows(self.rows, 4 * self.size)

    cdef int take_over(self, Stage* stage) except -1 nogil:
        cdef Py_ssize_t k, slot
        cdef WorkingSet* row
        cdef double precision
        start_diagonal(&stage.block, NULL)
        for k in range(stage.block.q):
            row = self.regressions.rows + stage.first + k
            precision = 1 / (stage.block.factors[k] * stage.block.factors[k])
            stage.block.theta[k].diagonal = stage.block.draft[k].diagonal = precision
            for slot in range(row.used):
                if row.coef[slot] != 0:
                    self.choose(stage, row.columns[slot])
                    append_entry(stage.links + k, row.columns[slot], precision * row.coef[slot])
                    row.coef[slot] = row.applied[slot] = 0
            row.support.size = 0
        return 0

    cdef bint choose(self, Stage* stage, int column) except -1 nogil:
        """Return whether the predictor is new. `place` must be that of this stage."""
        cdef int at = self.place[column]
        if at < stage.chosen.size and stage.chosen.index[at] == column:
            return False
        self.place[column] = stage.chosen.size
        append_entry(stage.chosen, column, 0)
        return True

    def load(self, links, theta):
        """Start from these rows, as `links` and `precision` give them."""
        cdef Py_ssize_t g, k, i
        cdef Stage* stage
        cdef SparseRow* row
        import_rows(theta, self.rows, &self.starts[0], self.regressions.first)
        import_rows(links, self.rows + 2 * self.size, NULL, 0)
        for g in range(self.n_stages):
            stage = self.stages + g
            stage.method, stage.outside, stage.chosen.size = FROM_GIVEN, 0, 0
            copy_rows(stage.block.draft, stage.block.theta, stage.block.q)
            for k in range(stage.block.q):
                row = stage.links + k
                for i in range(row.size):
                    row.value[i] *= stage.block.theta[k].diagonal
                    self.choose(stage, row.index[i])
                    append_entry(stage.block.draft + k, stage.block.q + self.place[row.index[i]],
                                 -row.value[i])

    def run(self, double tol, Py_ssize_t max_iter, double budget=INFINITY):
        """As `Alternation.run`."""
        cdef Py_ssize_t n_iter = 0, g
        cdef bint done = False, last
        self.budget = budget
        with nogil:
            while not done:
                n_iter += max_iter > 0
                for g in range(self.n_stages):
                    if max_iter == 0:
                        self.remeasure(self.stages + g)
                    elif is_pending(self.stages + g, tol):
                        self.advance(self.stages + g, tol)
                    else:
                        continue
                    self.consider(self.stages + g)
                self.screen.renew(INT_MAX, NEAR)
                done, last = True, n_iter == max_iter or self.n_operations() > budget
                for g in range(self.n_stages):
                    if is_pending(self.stages + g, tol):
                        self.check(self.stages + g, tol, last)
                    done &= not is_pending(self.stages + g, tol)
                done |= last
        return n_iter

    cpdef double n_operations(self) noexcept nogil:
        return (self.regressions.n_operations + self.primal.inverse.n_operations()
                + self.joint.lasso.n_operations + self.newton.lasso.n_operations)

    cdef int advance(self, Stage* stage, double tol) except -1 nogil:
        cdef bint closed = not self.screen.predictors.exist_for(stage.first)
        cdef double target = max(0.8 * tol, 0 if closed else OUTSIDE_SHARE * stage.outside)
        self.joint.pose(stage)
        if stage.method == FROM_PILOT:
            self.joint.start_shrunk(stage)
        elif stage.method == FROM_GIVEN:
            self.remeasure(stage)
            self.joint.start_at(stage, self.primal)
        self.joint.load(stage)
        if stage.method == BY_NEWTON:
            self.remeasure(stage)
        else:
            stage.method = BY_SWEEPS if self.run_sweeps(stage, target) else BY_NEWTON
        if stage.method == BY_NEWTON and not self.run_newton(stage, target):
            stage.method = BY_SWEEPS
        return 0

    cdef void consider(self, const Stage* stage) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(stage.first, stage.first + stage.block.q):
            self.screen.consider(k, Mixture(&self.identity, stage.first), self.levels[k])

    cdef int remeasure(self, Stage* stage) except -1 nogil:
        self.primal.inverse.factorise(stage.block.theta, stage.block.q)
        return self.primal.measure(stage)

    cdef bint run_sweeps(self, Stage* stage, double target) except -1 nogil:
        """Sweep for about as long as Newton would take; return whether that was enough."""
        cdef Block* block = &stage.block
        cdef double settled = min(target, stage.settled)
        cdef Py_ssize_t budget = FEWEST_SWEEPS + SWEEPS_PER_COLUMN * block.q, _sweep
        for _sweep in range(min(budget, <Py_ssize_t> MOST_SWEEPS)):
            if not self.joint.sweep(stage):
                self.raise_degenerate(stage)
            if self.n_operations() > self.budget:
                break
            if block.change > settled:
                continue
            settled = block.change / 4
            if self.primal.adopt(stage):
                self.primal.measure(stage)
                if block.violation <= target:
                    self.joint.store(stage)
                    return True
                settled = block.change * min(0.5, 0.7 * target / block.violation)
        self.joint.store(stage)
        self.primal.adopt(stage)
        self.remeasure(stage)
        return False

    cdef bint run_newton(self, Stage* stage, double target) except -1 nogil:
        """Return whether it is worth going on with."""
        cdef int _step
        self.recall_places(stage)
        for _step in range(NEWTON_STEPS):
            if not self.newton.list_entries(stage, self.place):
                return False
            if self.newton.worst <= target or self.n_operations() > self.budget:
                break
            if not self.newton.step(stage, NEWTON_SLACK * target):
                return False
        return True

    cdef void recall_places(self, const Stage* stage) noexcept nogil:
        cdef int i
        for i in range(stage.chosen.size):
            self.place[stage.chosen.index[i]] = i

    cdef int raise_degenerate(self, Stage* stage) except -1 with gil:
        raise Degenerate(stage.first)

    cdef int check(self, Stage* stage, double tol, bint last) except -1 nogil:
        """Measure B's zeros, and choose the predictors that are likely to leave zero."""
        cdef Py_ssize_t n = self.regressions.n, known = stage.chosen.size, k, slot
        cdef const WorkingSet* row
        cdef double size, penalty, excess

        self.recall_places(stage)
        stage.violation, stage.outside = stage.block.violation, 0
        for k in range(stage.first, stage.first + stage.block.q):
            row = self.regressions.rows + k
            for slot in range(row.used):
                size = fabs(dot(n, self.regressions.table.row(row.columns[slot]),
                                self.regressions.residuals + k * n))
                penalty = self.levels[k] * row.weight[slot]
                excess = (size - penalty) / self.sigma[k]
                stage.violation = max(stage.violation, excess)
                if size > LIKELY * penalty and self.choose(stage, row.columns[slot]):
                    stage.outside = max(stage.outside, excess)
        stage.settled = INFINITY
        if stage.outside == 0 and stage.violation > tol:
            stage.settled = 0.5 * stage.block.change * tol / stage.violation
        if stage.chosen.size > known or stage.violation < stage.lowest:
            stage.n_idle, stage.lowest = 0, stage.violation
        else:
            stage.n_idle += 1
        for k in range(stage.first, stage.first + stage.block.q):
            if not self.screen.is_complete(k) and (last or not is_pending(stage, tol)):
                excess = self.screen.violation_outside(
                    k, Mixture(&self.identity, stage.first), self.levels[k]
                )
                stage.violation = max(stage.violation, excess / self.sigma[k])
        return 0

    def coef(self):
        """The data, indices and index pointers of the rows of A."""
        cdef Py_ssize_t g
        cdef Arena arena = Arena()
        cdef double* dense = <double*> arena.cleared(
            (self.regressions.first + self.size) * sizeof(double)
        )
        cdef SparseRow* rows = new_rows(self.size)
        try:
            with nogil:
                for g in range(self.n_stages):
                    self.primal.get_coef(self.stages + g, rows + self.stages[g].first, dense)
            return export_rows(rows, self.size, NULL, 0)
        finally:
            free_rows(rows, self.size)

    def precision(self):
        """The same for Θ, with the design's column numbers."""
        return export_rows(self.rows, self.size, &self.starts[0], self.regressions.first)

    def links(self):
        """The same for B, with each row divided by its Θ_kk."""
        data, indices, starts = export_rows(self.rows + 2 * self.size, self.size, NULL, 0)
        cdef double[::1] values = data
        cdef Py_ssize_t count = 0, k, _i
        for k in range(self.size):
            for _i in range(self.rows[2 * self.size + k].size):
                values[count] /= self.rows[k].diagonal
                count += 1
        return data, indices, starts

    def totals(self):
        """log det Θ, tr(S Θ), the objective and the violation."""
        cdef double log_det = 0, trace = 0, objective = 0, violation = 0
        cdef Py_ssize_t g
        for g in range(self.n_stages):
            log_det += self.stages[g].block.log_det
            trace += self.stages[g].trace
            objective += self.stages[g].objective
            violation = max(violation, self.stages[g].violation)
        return log_det, trace, objective, violation
