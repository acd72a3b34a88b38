# The graphical lasso of a group and its chosen predictors, whose own block of W is held at Z Z'.
# Only the group's columns are swept, so that block may be singular.

cimport cython
from block cimport Block, get_penalties
from dense cimport cross_products, gram
from libc.math cimport INFINITY
from libc.string cimport memcpy, memset
from runtime cimport BLOCKED_SPEED
from stage cimport Stage
from symmetric cimport Symmetric, commit_row, current_row, in_double, mirror_row, write_columns
from vector cimport add_rows, dot, largest_excess, move_past, tightness

# New predictors can leave W infeasible. A conditional variance then falls by no more than this
# factor in a sweep, its diagonal entry being lifted until the other columns have made room.
cdef double STEEPEST_FALL = 0.5
cdef double TIGHTENING = 0.9  # of the slack in each sweep, lest its own noise keep it up
cdef double VANISHED = 1e-15
# In slacks of the lasso, whose own error would otherwise stop every overshoot.
cdef double OVERSTEP = 5
cdef double BYTES_PER_PAIR = 20


@cython.final
cdef class Joint:
    """The work space for any number of stages, one at a time.

    A visit to one is `pose`, a start if it has had none, `load`, any number of sweeps, and `store`.
    """

    cdef Arena arena
    cdef Predictors predictors
    cdef Regressions regressions
    cdef GramLasso lasso
    cdef const double[::1] levels
    cdef Py_ssize_t size, n
    cdef Symmetric dual
    cdef double* stacked  # F, then the chosen predictors
    cdef double* emp_cov  # this and the next have a row for each of the group's variables
    cdef double* penalty
    cdef double* unit
    cdef double* goal  # for one row of F
    cdef double* zeros
    cdef Buffer matrices

    def __cinit__(self, Screen screen, const double[::1] levels):
        cdef Py_ssize_t most = screen.regressions.first + screen.regressions.size
        self.arena, self.lasso, self.matrices = Arena(), GramLasso(), Buffer()
        self.predictors, self.regressions = screen.predictors, screen.regressions
        self.levels, self.n = levels, screen.n
        self.lasso.allocate(most, &self.regressions.stop[0])
        self.lasso.gram = &self.dual
        self.lasso.unit = self.unit = self.arena.doubles(most)
        self.goal, self.zeros = self.arena.doubles(self.n), self.arena.zeros(most)

    cdef int require_room(self, Py_ssize_t size) except -1 with gil:
        self.predictors.require_room(BYTES_PER_PAIR * size * size, size)
        return 0

    cdef int pose(self, Stage* stage) except -1 nogil:
        """Set S and the penalties, and the predictors' part of W and of `stacked`."""
        cdef Py_ssize_t q = stage.block.q, size = q + stage.chosen.size, n = self.n, j
        cdef const double* own = self.regressions.table.row(self.regressions.first + stage.first)
        if BYTES_PER_PAIR * size * size > self.predictors.budget:
            self.require_room(size)
        self.dual = in_double(self.matrices.doubles(size * (size + n + 2 * q)), size)
        self.size, self.stacked = size, self.dual.data + size * size
        self.emp_cov, self.penalty = self.stacked + size * n, self.stacked + size * (n + q)
        self.lasso.begin(q)

        memcpy(self.stacked, own, q * n * sizeof(double))
        for j in range(q, size):
            memcpy(self.stacked + j * n, self.regressions.table.row(stage.chosen.index[j - q]),
                   n * sizeof(double))
        gram(self.stacked, <int> size, <int> n, self.dual.data, &self.regressions.stop[0])
        self.regressions.n_operations += size * size * (4 + n / (2.0 * BLOCKED_SPEED))
        memcpy(self.emp_cov, self.dual.data, q * size * sizeof(double))
        self.set_penalties(stage)
        stage.slack = 1 if stage.outside > 0 else stage.slack
        return 0

    cdef void load(self, const Stage* stage) noexcept nogil:
        """Set the group's part of W and of `stacked`, from the stage's V and F."""
        cdef Py_ssize_t q = stage.block.q, size = self.size, n = self.n, k
        memcpy(self.stacked, stage.explained, q * n * sizeof(double))
        cross_products(self.stacked, q, self.stacked + q * n, size - q, n, self.dual.data + q, size)
        for k in range(q):
            memcpy(self.dual.data + k * size, stage.block.dual.data + k * q, q * sizeof(double))
            mirror_row(&self.dual, k, q, size)

    cdef void set_penalties(self, const Stage* stage) noexcept nogil:
        cdef Py_ssize_t q = stage.block.q, k, j
        cdef double* row
        cdef double weight, finest = 1
        for k in range(q):
            row = self.penalty + k * self.size
            get_penalties(&stage.block, k, q, row)
            row[k] = INFINITY
            for j in range(q, self.size):
                weight = self.predictors.weight(stage.first + k, stage.chosen.index[j - q])
                row[j] = weight if weight == INFINITY else self.levels[stage.first + k] * weight
            self.unit[k] = 1 / stage.block.factors[k]
            finest = max(finest, self.unit[k])
        for j in range(q, self.size):
            self.unit[j] = finest

    cdef double allowed_share(self, Py_ssize_t q, Py_ssize_t start, Py_ssize_t end) noexcept nogil:
        """By how much these columns of S can shrink. Unpenalised pairs count only on their own."""
        cdef Py_ssize_t k, j
        cdef double share = INFINITY, penalty
        cdef bint any_free = False
        for k in range(q):
            for j in range(start, end):
                penalty = self.penalty[k * self.size + j]
                any_free |= penalty == 0
                share = min(share, penalty) if penalty > 0 else share
        return 0 if any_free and share == INFINITY else min(share, 1.0)

    cdef void start_shrunk(self, Stage* stage) noexcept nogil:
        """Shrink S, but V no further than keeps V - F F' positive definite."""
        cdef Py_ssize_t q = stage.block.q, k, j
        cdef double across = 1 - self.allowed_share(q, q, self.size)
        cdef const double* own = self.regressions.table.row(self.regressions.first + stage.first)
        cdef double within = max(1 - self.allowed_share(q, 0, q), across * across)
        for j in range(q * self.n):
            stage.explained[j] = across * own[j]
        for k in range(q):
            for j in range(q):
                stage.block.dual.data[k * q + j] = within * self.emp_cov[k * self.size + j]
            stage.block.dual.data[k * (q + 1)] = 1
        stage.block.change, stage.block.narrowest = 1, 1

    cdef void start_at(self, Stage* stage, Primal primal) noexcept nogil:
        """F = A Z and V = Θ^-1 + F F', for what was measured last."""
        cdef Py_ssize_t q = stage.block.q, n = self.n, k, j
        memcpy(stage.explained, primal.explained, q * n * sizeof(double))
        for k in range(q):
            for j in range(k + 1):
                stage.block.dual.data[k * q + j] = stage.block.dual.data[j * q + k] = (
                    primal.inverse.entry(k, j)
                    + dot(n, stage.explained + k * n, stage.explained + j * n)
                )
        stage.block.change, stage.block.narrowest = min(stage.block.violation, 1.0), 1

    cdef void store(self, Stage* stage) noexcept nogil:
        cdef Py_ssize_t q = stage.block.q, k
        memcpy(stage.explained, self.stacked, q * self.n * sizeof(double))
        for k in range(q):
            memcpy(stage.block.dual.data + k * q, self.dual.data + k * self.size,
                   q * sizeof(double))

    cdef bint sweep(self, Stage* stage) except -1 nogil:
        """Update each of the group's columns; return whether there is a minimum."""
        cdef Block* block = &stage.block
        cdef double slack = min(CHANGE_SHARE * block.change, VARIANCE_SHARE * block.narrowest)
        cdef double overshoot = overshoot_after(stage.n_slow), before = block.change
        cdef Py_ssize_t k
        slack = stage.slack = min(slack, TIGHTENING * stage.slack)
        block.change, block.narrowest = 0, 1
        for k in range(block.q):
            self.update_column(block, k, max(slack / self.unit[k], 1e-15 * self.unit[k]), overshoot)
            if not block.draft[k].diagonal * VANISHED < 1:
                return False
        write_columns(&self.dual, self.size)
        stage.n_slow += block.change > QUICK_RATE * before and before < 1
        return True

    cdef double feasible_overshoot(
        self, Py_ssize_t q, const double* column, double overshoot, double slack
    ) noexcept nogil:
        """Leaving the box would oscillate, and entries that must stay F Z' cannot be clipped."""
        if overshoot == 0 or q == self.size:
            return overshoot
        return 1 / max(1 / overshoot, tightness(
            self.size - q, self.lasso.fitted + q, column + q, self.lasso.target + q,
            self.lasso.penalty + q, OVERSTEP * slack / self.unit[q],
        ))

    cdef int update_column(
        self, Block* block, Py_ssize_t k, double slack, double overshoot
    ) except -1 nogil:
        cdef Py_ssize_t q = block.q, n = self.n, j
        cdef double* column = current_row(&self.dual, k)
        cdef double* fitted = self.lasso.fitted
        cdef double* own = self.stacked + k * n
        cdef double before = 1 / block.draft[k].diagonal, variance, explained, cross, change

        self.lasso.target = self.emp_cov + k * self.size
        self.lasso.penalty = self.penalty + k * self.size
        self.lasso.solve_column(k, block.draft + k, slack)
        self.regressions.n_operations += n * self.lasso.support.size
        explained = self.lasso.explained()
        variance, fitted[k] = 1 - explained, 1
        cross = 2 * (explained - self.lasso.times_row(k))
        if variance <= VANISHED or column[k] > 1 and variance < STEEPEST_FALL * before:
            variance, overshoot = STEEPEST_FALL * before, 0
            fitted[k] = explained + variance
        elif (overshoot * cross + overshoot * overshoot * (1 - explained + cross)
                > SCHUR_MARGIN * variance):
            overshoot = 0
        overshoot = self.feasible_overshoot(q, column, overshoot, slack)
        block.narrowest = min(block.narrowest, variance * self.unit[k] * self.unit[k])

        change = move_past(q, fitted, overshoot, self.lasso.target, self.lasso.penalty, self.unit,
                           column)
        column[k] = fitted[k]
        change = max(change, largest_excess(self.size - q, fitted + q, column + q, self.zeros,
                                            self.unit + q))
        for j in range(q, self.size):
            column[j] = fitted[j] + overshoot * (fitted[j] - column[j])
        memset(self.goal, 0, n * sizeof(double))
        add_rows(n, self.lasso.support.size, self.lasso.coef, self.lasso.support.members,
                 self.stacked, n, self.goal)
        for j in range(n):
            own[j] = self.goal[j] + overshoot * (self.goal[j] - own[j])
        commit_row(&self.dual, k, self.size)
        block.change = max(block.change, self.unit[k] * change, (column[k] - 1) / variance)
        block.draft[k].diagonal = 1 / variance
        return self.lasso.get_solution(block.draft + k, -1 / variance)
