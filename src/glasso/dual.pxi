# Block coordinate ascent on W = Θ^-1, one lasso a column. It is quick, but yields only a draft
# of Θ, which is not symmetric until the sweeps have converged.
#
# W's *box* is |W - S| <= penalty. Its diagonal is held at the `target_variance` of the best Θ. That
# replaces each root term by its tangent there, which lies above it, so a better draft is better.

cimport cython
from block cimport (
    CARRIED, UNSET, VERIFIED, Block, get_penalties, is_unpenalised, lone_variance, target_variance,
)
from dense cimport block_width, cholesky, invert_factored
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy
from runtime cimport GATHER_COST
from single cimport move_floats_past, to_single
from sparse_row cimport SparseRow, append_entry, copy_rows
from symmetric cimport (
    commit_row, copy_to_column, diagonal_at, gather_row, mirror_row, padded, set_diagonal_at,
    set_precision, store_single_row, write_columns,
)
from vector cimport dot, move_past, soft_threshold

# A conditional variance this small, of a variable of unit variance, is rounding noise. A root
# term bounds it from below, so with one far smaller values are real.
cdef double SINGULAR = 1e-12, SINGULAR_WITH_ROOT = 1e-26
# A column's lasso may leave these shares of the last sweep's change, and of the narrowest variance.
cdef double CHANGE_SHARE = 0.02, VARIANCE_SHARE = 0.02, SMALLEST_SLACK = 1e-14
cdef double SCHUR_MARGIN = 0.9
# Up to this sum of a row's correlations, the thresholded S is nearly always positive definite.
cdef double HOPEFUL_ROW_SUM = 3
# Of the room that W has to spare, this share is taken off a lifted diagonal in one round.
cdef double LOWERING = 0.7
# Rounding moves a column by up to 1e-7 over the narrowest variance. W leaves single precision when
# the change times that variance falls to the first of these, or has stopped falling under the
# second. It returns above the third.
cdef double LEAVE_SINGLE = 5e-8, STALLED_SINGLE = 2e-7, ENTER_SINGLE = 1e-4, SINGLE_SLACK = 3e-7

cdef enum:
    SMALLEST_SINGLE = 48  # columns; with fewer, the passes over W are not where the time goes
    HUB_RATIO = 4  # a hub has this many times the mean number of links, and a few more
    MOST_DEFERRED = 5  # if more than one column in so many has to wait, W is beyond repair


cdef inline Py_ssize_t single_size(Py_ssize_t q) noexcept nogil:
    """The floats that a block needs for its W, and again for its S."""
    return padded(q) * padded(q) if q >= SMALLEST_SINGLE else 0


cdef inline bint is_singular(const Block* block, Py_ssize_t k, double variance) noexcept nogil:
    return not variance > (SINGULAR_WITH_ROOT if block.root[k] > 0 else SINGULAR)


@cython.final
cdef class Dual:
    cdef Arena arena
    cdef const int* stop
    cdef GramLasso lasso
    cdef Buffer factor_buffer
    cdef double* factor  # of W, where `has_room` found one
    cdef double* guess  # a row of a new W
    cdef double* sizes  # of its entries
    cdef int* deferred  # the columns that wait for the end of a sweep
    cdef double* penalty  # of one column
    cdef double* unit  # 1 / sqrt(W_kk)
    cdef float* single_penalty  # this and the next two are padded with zeros
    cdef float* single_unit
    cdef float* single_factors

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.lasso, self.factor_buffer, self.stop = Arena(), GramLasso(), Buffer(), stop
        self.lasso.allocate(largest, stop)
        self.guess, self.sizes = self.arena.doubles(largest), self.arena.doubles(largest)
        self.deferred = self.arena.ints(largest)
        self.single_factors = self.arena.floats(padded(largest))
        self.lasso.penalty = self.penalty = self.arena.doubles(largest)
        self.lasso.unit = self.unit = self.arena.doubles(largest)
        self.lasso.single.penalty = self.single_penalty = self.arena.floats(padded(largest))
        self.lasso.single.unit = self.single_unit = self.arena.floats(padded(largest))
        return 0

    cdef int start(self, Block* block, bint hopeful) except -1 nogil:
        """Leave W CARRIED, at a guess in its box that is positive definite if S is semidefinite.

        A `hopeful` guess is closer where Θ is sparse, but may be indefinite.
        """
        cdef Py_ssize_t k
        copy_rows(block.draft, block.theta, block.q)
        self.lasso.kept.reset(block.q)
        for k in range(block.q):
            self.unit[k] = 1 / sqrt(target_variance(block, k, block.theta[k].diagonal))
        block.dual.is_single = hopeful and self.suits_single(block)
        block.narrowest = 1 if hopeful and self.threshold(block) else self.shrink(block)
        self.copy_covariance(block)
        self.set_diagonal(block)
        block.dual_state, block.change = CARRIED, 1
        return 0

    cdef int start_near(self, Block* block, Inverse inverse) except -1 nogil:
        """Leave W CARRIED, at the point of its box nearest to the correlations of `inverse`.

        If that is not positive definite, leave it UNSET.
        """
        cdef Py_ssize_t q = block.q, k, j
        cdef const double* penalty = self.penalty
        cdef const double* emp_cov
        cdef double* unit = self.unit
        cdef double* row
        copy_rows(block.draft, block.theta, q)
        block.dual.is_single, block.narrowest, block.change = False, 1, 1
        for k in range(q):
            unit[k] = 1 / sqrt(inverse.entry(k, k))
            block.narrowest = min(block.narrowest, unit[k] * unit[k] / block.theta[k].diagonal)
        for k in range(q):
            row, emp_cov = block.dual.data + k * q, block.emp_cov + k * q
            get_penalties(block, k, q, self.penalty)
            inverse.get_row(k, q, row)
            for j in range(q):
                row[j] *= unit[k] * unit[j]
                row[j] -= soft_threshold(row[j] - emp_cov[j], penalty[j])
        self.set_diagonal(block)
        block.dual_state = CARRIED if self.has_room(block, SINGULAR) else UNSET
        return 0

    cdef inline bint suits_single(self, const Block* block) noexcept nogil:
        return block.q >= SMALLEST_SINGLE and not is_unpenalised(block)

    cdef void copy_covariance(self, Block* block) noexcept nogil:
        cdef Py_ssize_t q = block.q, k
        for k in range(q if block.dual.is_single else 0):
            store_single_row(block.emp_cov + k * q, q, k, block.single_cov)

    cdef void store_guess(self, Block* block, Py_ssize_t k) noexcept nogil:
        if block.dual.is_single:
            store_single_row(self.guess, block.q, k, block.dual.single)
        else:
            memcpy(block.dual.data + k * block.q, self.guess, block.q * sizeof(double))

    cdef bint threshold(self, Block* block) noexcept nogil:
        cdef Py_ssize_t q = block.q, k, j
        cdef const double* penalty = self.penalty
        cdef const double* emp_cov
        cdef double* sizes = self.sizes
        cdef double* guess = self.guess
        for k in range(q):
            get_penalties(block, k, q, self.penalty)
            self.penalty[k], emp_cov = INFINITY, block.emp_cov + k * q
            for j in range(q):
                guess[j] = soft_threshold(emp_cov[j], penalty[j])
                sizes[j] = fabs(guess[j])
            if dot(q, sizes, self.unit) * self.unit[k] > HOPEFUL_ROW_SUM:
                return False
            self.store_guess(block, k)
        return True

    cdef double shrink(self, Block* block) noexcept nogil:
        """Shrink S towards its diagonal by the share that every penalty allows, and return it."""
        cdef Py_ssize_t q = block.q, k, j
        cdef const double* penalty = self.penalty
        cdef const double* emp_cov
        cdef double* guess = self.guess
        cdef double share = 1
        for k in range(q):
            get_penalties(block, k, k, self.penalty)
            emp_cov = block.emp_cov + k * q
            for j in range(k):
                if penalty[j] < share * fabs(emp_cov[j]):
                    share = penalty[j] / fabs(emp_cov[j])
        block.dual.is_single &= share > ENTER_SINGLE
        for k in range(q):
            emp_cov = block.emp_cov + k * q
            for j in range(q):
                guess[j] = (1 - share) * emp_cov[j]
            self.store_guess(block, k)
        return share

    cdef void set_diagonal(self, Block* block) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(block.q):
            set_diagonal_at(&block.dual, k, target_variance(block, k, block.theta[k].diagonal))

    cdef void follow_row(self, Block* block, Py_ssize_t k, const double* emp_cov) noexcept nogil:
        """Replace row k of S, and move W's along: W - S changes far less than either.

        Unless every row is replaced, `follow_column` must come next.
        """
        cdef Py_ssize_t q = block.q, j
        cdef double* old = block.emp_cov + k * q
        cdef double* row = block.dual.data + k * q
        cdef float* single = block.dual.single + k * padded(q)
        if block.dual_state != UNSET and block.dual.is_single:
            for j in range(q):
                single[j] += <float> (emp_cov[j] - old[j])
            store_single_row(emp_cov, q, k, block.single_cov)
        elif block.dual_state != UNSET:
            for j in range(q):
                row[j] += emp_cov[j] - old[j]
        memcpy(old, emp_cov, q * sizeof(double))
        block.violation = INFINITY

    cdef void follow_column(self, Block* block, Py_ssize_t k) noexcept nogil:
        copy_to_column(block.emp_cov, block.q, k, 0, block.q)
        if block.dual_state != UNSET:
            mirror_row(&block.dual, k, 0, block.q)
            if block.dual.is_single:
                copy_to_column(block.single_cov, padded(block.q), k, 0, block.q)

    cdef bint has_room(self, Block* block, double room) except -1 nogil:
        """Whether W is positive definite with this share taken off its diagonal."""
        cdef Py_ssize_t q = block.q, k
        set_precision(&block.dual, False)
        self.factor = self.factor_buffer.doubles(q * (q + block_width(q)))  # and a panel, to invert
        memcpy(self.factor, block.dual.data, q * q * sizeof(double))
        for k in range(q):
            self.factor[k * (q + 1)] -= room * target_variance(block, k, block.theta[k].diagonal)
        self.lasso.n_operations += dense_factor_cost(q)
        return cholesky(self.factor, <int> q, <int> q, self.stop)

    cdef void lift_diagonal(self, Block* block, double share) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(block.q):
            block.dual.data[k * (block.q + 1)] += (
                share * target_variance(block, k, block.theta[k].diagonal)
            )

    cdef bint restart(self, Block* block) except -1 nogil:
        """Leave W VERIFIED; or, where there is no minimum, UNSET. Returns whether there is one."""
        self.start(block, False)
        cdef bint found = self.has_room(block, SINGULAR) or (
            not is_unpenalised(block) and self.work_off_lift(block)
        )
        block.dual_state = VERIFIED if found else UNSET
        return found

    cdef bint work_off_lift(self, Block* block) except -1 nogil:
        """Where S is indefinite, or singular on unpenalised pairs, lift the diagonal.

        Each round of sweeps then makes room to lower it again.
        """
        cdef double room = 1e-3, lift, lowering
        while not self.has_room(block, -room) and room < block.q:
            room *= 2
        lift = 2 * room
        self.lift_diagonal(block, lift)
        while lift > 0 and room > SINGULAR:
            block.dual_state = VERIFIED
            if not (self.sweep_columns(block, 0) and self.sweep_columns(block, 0)):
                return False
            room *= 2
            while room > SINGULAR and not self.has_room(block, room):
                room /= 2
            lowering = min(LOWERING * room, lift)
            self.lift_diagonal(block, -lowering)
            lift -= lowering
        return lift == 0 and self.has_room(block, SINGULAR)

    cdef bint sweep(self, Block* block, double overshoot) except -1 nogil:
        """W must be set, and is left CARRIED. Returns False if it is not positive definite."""
        cdef bint was_single = block.dual.is_single
        cdef double least = LEAVE_SINGLE if block.change < block.last_change else STALLED_SINGLE
        set_precision(
            &block.dual,
            block.dual_state == CARRIED and self.suits_single(block)
            and block.change * block.narrowest > (least if was_single else ENTER_SINGLE),
        )
        block.last_change = block.change
        if not was_single:
            self.copy_covariance(block)
        self.set_diagonal(block)
        if is_unpenalised(block):
            return self.invert_whole(block)
        return self.sweep_columns(block, overshoot)

    cdef bint sweep_columns(self, Block* block, double overshoot) except -1 nogil:
        """Hubs come last, as does any column that fails at first.

        When S has moved under a hub, W is indefinite until the hub's neighbours have followed it.
        """
        cdef bint is_exact = block.dual_state == VERIFIED
        cdef double slack = min(CHANGE_SHARE * block.change, VARIANCE_SHARE * block.narrowest)
        cdef Py_ssize_t q = block.q, n_links = 0, n_deferred = 0, k
        slack = max(0 if is_exact else slack,
                    SINGLE_SLACK if block.dual.is_single else SMALLEST_SLACK)
        block.change, block.narrowest, block.dual_state = 0, 1, CARRIED
        self.prepare_lasso(block)
        for k in range(q):
            n_links += block.draft[k].size
        for k in range(q):
            if (not is_exact and block.draft[k].size > HUB_RATIO * (n_links // q + 4)
                    or not self.update_column(block, k, slack, overshoot)):
                gather_row(&block.dual, k, NULL, 0, NULL)
                self.deferred[n_deferred] = <int> k
                n_deferred += 1
                if is_exact or n_deferred > 2 + q // MOST_DEFERRED:
                    write_columns(&block.dual, q)
                    return False
            commit_row(&block.dual, k, q)
        for k in range(n_deferred):
            if not self.update_column(block, self.deferred[k], slack, 0):
                return False
            mirror_row(&block.dual, self.deferred[k], 0, q)
        return True

    cdef void prepare_lasso(self, Block* block) noexcept nogil:
        cdef Py_ssize_t q = block.q, n_links = 0, k
        self.lasso.gram = &block.dual
        for k in range(q):
            n_links += block.theta[k].size
            self.unit[k] = 1 / sqrt(diagonal_at(&block.dual, k))
        # A product with a denser Θ costs more than the iterations that it saves.
        self.lasso.inverse_guess = block.theta if 2 * GATHER_COST * n_links < q * q else NULL
        for k in range(padded(q) if block.dual.is_single else 0):
            self.single_unit[k] = <float> self.unit[k] if k < q else 0
            self.single_factors[k] = <float> block.factors[k] if k < q else 0
            self.single_penalty[k] = 0

    cdef void pose_column(self, Block* block, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t q = block.q, j
        cdef const float* factors = self.single_factors
        cdef const double* weights
        cdef float* penalty = self.single_penalty
        cdef float own = <float> (block.alpha * block.factors[k])
        if block.dual.is_single and block.weights == NULL:
            for j in range(padded(q)):
                penalty[j] = own * factors[j]
        elif block.dual.is_single and own > 0:
            weights = block.weights + k * block.weights_stride
            for j in range(q):
                penalty[j] = own * factors[j] * <float> weights[j]
        else:
            get_penalties(block, k, q, self.penalty)
            if block.dual.is_single:
                to_single(q, self.penalty, penalty)
        self.penalty[k] = penalty[k] = INFINITY
        self.lasso.target, self.lasso.left_out = block.emp_cov + k * q, k
        self.lasso.single.target = block.single_cov + k * padded(q)

    cdef bint update_column(
        self, Block* block, Py_ssize_t k, double slack, double overshoot
    ) except -1 nogil:
        """Rewrite row k of W and of the draft; or leave both, and return False."""
        cdef double total = diagonal_at(&block.dual, k), unit = self.unit[k]
        self.pose_column(block, k)
        self.lasso.solve_column(k, block.draft + k, slack / unit)
        cdef double explained = self.lasso.explained(), variance = total - explained
        if is_singular(block, k, variance):
            return False
        block.narrowest = min(block.narrowest, variance * unit * unit)

        # Over-relax only if a bound on the Schur complement shows that W stays positive definite.
        cdef double cross = 2 * (explained - self.lasso.times_row(k))
        if overshoot * cross + overshoot * overshoot * (variance + cross) > SCHUR_MARGIN * variance:
            overshoot = 0
        block.change = max(block.change, unit * self.move_row(block, k, total, overshoot))
        block.draft[k].diagonal = 1 / variance
        self.lasso.get_solution(block.draft + k, -1 / variance)
        return True

    cdef double move_row(
        self, Block* block, Py_ssize_t k, double diagonal, double overshoot
    ) noexcept nogil:
        """Past the lasso's fit, but not out of the box, which would make the sweeps oscillate."""
        cdef Py_ssize_t q = block.q
        cdef double change
        if block.dual.is_single:
            self.lasso.single_fitted[k] = <float> diagonal
            change = move_floats_past(
                padded(q), self.lasso.single_fitted, <float> overshoot, self.lasso.single.target,
                self.single_penalty, self.single_unit, block.dual.single + k * padded(q),
            )
        else:
            self.lasso.fitted[k] = diagonal
            change = move_past(q, self.lasso.fitted, overshoot, self.lasso.target, self.penalty,
                               self.unit, block.dual.data + k * q)
        return change

    cdef bint invert_whole(self, Block* block) except -1 nogil:
        """Take all of W^-1 as the draft, which is right where no pair is penalised."""
        cdef Py_ssize_t q = block.q, k, j
        cdef SparseRow* row
        cdef double alone
        cdef const double* inverse = &alone

        block.change, block.narrowest, block.dual_state = 0, 1, CARRIED
        if q == 1:
            alone = 1 / lone_variance(block.emp_cov[0], block.root[0])
        elif self.has_room(block, 0):
            invert_factored(self.factor, <int> q, <int> q, self.factor + q * q, self.stop)
            inverse = self.factor
        else:
            return False
        for k in range(q):
            row = block.draft + k
            row.size, row.diagonal = 0, inverse[k * (q + 1)]
            if is_singular(block, k, 1 / row.diagonal):
                return False
            for j in range(q):
                if j != k and inverse[k * q + j] != 0:
                    append_entry(row, j, inverse[k * q + j])
        return True
