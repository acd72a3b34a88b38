# The lasso on a Gram matrix, which serves the graphical lasso's columns, Newton steps and SCIO:
#
#     minimise  beta @ gram @ beta / 2 - target @ beta + penalty @ |beta|

cimport cython
from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memset
from runtime cimport GATHER_COST, check_stop
from shortlist cimport Candidate, Shortlist, offer
from single cimport add_float_rows, list_float_excesses, to_single
from sparse_row cimport SparseRow, reserve, times_vector
from support cimport (
    Support, append_member, barely, copy_support, descend_on_support, factor_row, factor_support,
    reserve_members,
)
from symmetric cimport Symmetric, diagonal_at, gather_row, padded
from vector cimport add_rows, axpy, dot, largest_excess, subtract_product

cdef enum:
    ALWAYS_FACTORED = 12  # a support this small is factored sooner than iterated on
    ITERATED_ROUNDS = 6  # iterations can cycle between supports, which a factor cannot
    SPARE_ITERATIONS = 12
    LONGEST_PAUSE = 64
    FEWEST_WHOLE = 32
    GATHERING = 6  # rows this many times as long as the support are gathered, not multiplied
    FEWEST_KEPT = 8  # a smaller factor is as quickly made anew
    KEPT_ROUNDS = 4  # with a kept factor; if they do not solve the lasso, a new one is quicker

# Iterations must cut a column's own violation this much. A mere absolute tolerance would leave the
# directions of small variance unsolved, and the sweeps over columns would crawl.
cdef double ITERATED_REDUCTION = 0.1
cdef double FLATTEST = 1e-10  # curvature, relative to the diagonal, that iterations can follow

# A step with a kept factor gains in all directions alike, so it need cut the violation only so far.
cdef double KEPT_REDUCTION = 0.3

# The vectors of a lasso whose Gram matrix is in single precision. They are padded as its rows are.
ctypedef struct SingleVectors:
    const float* target
    const float* penalty
    const float* unit


@cython.final
cdef class GramLasso:
    """An active-set method: solve on the support, admit the worst violators, and repeat.

    The support is solved by conjugate gradients while they are quick, and otherwise by a Cholesky
    factor, which copes with any conditioning.
    """

    # The caller sets these, and then calls `set_start` and `solve`.
    cdef Symmetric* gram
    cdef const double* target
    cdef const double* penalty  # infinite to hold a coordinate at zero
    cdef const double* unit  # by which a violation is multiplied
    cdef SingleVectors single  # if the matrix is; `target` and `penalty` are then not read
    # If not NULL, a sparse guess at the inverse of the matrix. `left_out` is then held at zero.
    cdef const SparseRow* inverse_guess
    cdef Py_ssize_t left_out
    cdef bint always_factors

    # The solution. Of the two products, the one in the matrix's precision is set.
    cdef Support support
    cdef double* beta  # zero off the support
    cdef double* coef  # the same, of each member
    cdef double* fitted  # gram @ beta
    cdef float* single_fitted

    cdef Arena arena
    cdef const int* stop
    cdef double* penalty_of  # each coordinate that is a member
    cdef double* spread  # a vector over all coordinates; all zeros between uses
    cdef double* zeros
    # These have an entry for each member, and are padded to whole vectors.
    cdef double* slope  # downhill, penalty included
    cdef double* reciprocal  # of the diagonal; 0 for a member that the iterations have dropped
    cdef double* member_unit
    cdef double* direction
    cdef double* product
    cdef float* single_coef
    cdef double* work
    cdef double* gathered  # the members' Gram matrix, or NULL if it has not been gathered
    cdef Py_ssize_t width  # of its rows
    cdef Buffer gathered_buffer, factor_buffer
    cdef KeptFactors kept
    cdef bint is_factored  # whether `solve` ended with a factor of the support
    cdef int* listed
    cdef Candidate* candidates
    cdef int pause, next_pause  # solves to go before iterations are tried again
    cdef double n_operations

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.stop, self.kept = Arena(), stop, KeptFactors()
        self.gathered_buffer, self.factor_buffer = Buffer(), Buffer()
        largest = padded(largest + 3)
        self.beta, self.spread = self.arena.zeros(largest), self.arena.zeros(largest)
        self.zeros, self.penalty_of = self.arena.zeros(largest), self.arena.doubles(largest)
        self.fitted, self.single_fitted = self.arena.doubles(largest), self.arena.floats(largest)
        self.coef, self.single_coef = self.arena.doubles(largest), self.arena.floats(largest)
        self.slope, self.reciprocal = self.arena.doubles(largest), self.arena.doubles(largest)
        self.direction, self.product = self.arena.doubles(largest), self.arena.doubles(largest)
        self.member_unit, self.work = self.arena.doubles(largest), self.arena.doubles(2 * largest)
        self.candidates = <Candidate*> self.arena.take(largest * sizeof(Candidate))
        self.support.members, self.listed = self.arena.ints(largest), self.arena.ints(largest)
        return 0

    cdef inline int begin(self, Py_ssize_t n_columns) except -1 nogil:
        """Turn to another matrix, for which `solve_column` will be asked for so many columns."""
        self.pause = self.next_pause = 0
        return self.kept.reset(n_columns)

    cdef inline void set_start(self, const SparseRow* row, double factor) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.support.size):
            self.beta[self.support.members[i]] = 0
        self.support.size = row.size
        for i in range(row.size):
            self.support.members[i] = row.index[i]
            self.beta[row.index[i]] = factor * row.value[i]

    cdef inline int get_solution(self, SparseRow* row, double factor) except -1 nogil:
        cdef Py_ssize_t i
        reserve(row, self.support.size)
        row.size = <int> self.support.size
        for i in range(row.size):
            row.index[i], row.value[i] = self.support.members[i], factor * self.coef[i]
        return 0

    cdef inline double fitted_at(self, Py_ssize_t j) noexcept nogil:
        return self.single_fitted[j] if self.gram.is_single else self.fitted[j]

    cdef inline double target_at(self, Py_ssize_t j) noexcept nogil:
        return self.single.target[j] if self.gram.is_single else self.target[j]

    cdef inline double gradient_at(self, Py_ssize_t j) noexcept nogil:
        return self.target_at(j) - self.fitted_at(j)

    cdef inline double penalty_at(self, Py_ssize_t j) noexcept nogil:
        return self.single.penalty[j] if self.gram.is_single else self.penalty[j]

    cdef double explained(self) noexcept nogil:
        """beta @ gram @ beta"""
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.support.size):
            total += self.coef[i] * self.fitted_at(self.support.members[i])
        return total

    cdef double times_row(self, Py_ssize_t k) noexcept nogil:
        """beta @ gram[k]. That row is up to date afterwards."""
        gather_row(self.gram, k, self.support.members, self.support.size, self.product)
        return dot(self.support.size, self.coef, self.product)

    cdef int solve_column(
        self, Py_ssize_t k, const SparseRow* draft, double slack
    ) except -1 nogil:
        """Solve for column k of a graphical lasso, from its row of Θ and its last factor."""
        cdef Support* kept = self.kept.supports + k
        self.set_start(draft, -1 / draft.diagonal)
        if kept.size == draft.size > 0:
            if self.solve_with_kept(kept, slack):
                return 0
            self.set_start(draft, -1 / draft.diagonal)
        kept.size = 0
        self.solve(slack)
        if self.is_factored:
            self.keep(kept)
        return 0

    cdef int keep(self, Support* kept) except -1 nogil:
        kept.size = 0
        if self.support.size > FEWEST_KEPT and self.kept.has_room_for(self.support.size):
            reserve_members(kept, self.support.size)
            copy_support(kept, &self.support)
        return 0

    cdef bint solve_with_kept(self, Support* kept, double slack) except -1 nogil:
        """Take steps with the factor of an older matrix; return whether they met the slack."""
        cdef Py_ssize_t n_rounds, i
        cdef bint has_changed = False, has_admitted
        cdef double enough
        for i in range(kept.size):
            if self.beta[kept.members[i]] == 0:
                return False
        self.support.factor = self.factor_buffer.doubles(kept.size * (kept.size + 1) // 2)
        copy_support(&self.support, kept)
        self.pose(self.gram.q > GATHERING * kept.size)
        enough = min(slack, max(KEPT_REDUCTION * self.largest_slope(), 1e-3 * slack))
        for n_rounds in range(KEPT_ROUNDS):
            self.descend()
            self.multiply(self.coef)
            has_changed |= self.support.size != kept.size
            has_admitted = self.admit_violators(slack, True)
            has_changed |= has_admitted
            self.set_slope()
            if not has_admitted and self.largest_slope() <= (slack if n_rounds else enough):
                if has_changed:
                    self.keep(kept)
                elif n_rounds > 0:
                    kept.size = 0  # it has grown too old
                return True
        return False

    cdef void descend(self) noexcept nogil:
        """Take the step that the factor and `slope` give, and set `coef`."""
        cdef Py_ssize_t i
        self.n_operations += self.support.size * (self.support.size + 64.0)
        descend_on_support(&self.support, self.beta, self.penalty_of, self.slope, 1, self.work)
        for i in range(self.support.size):
            self.coef[i] = self.beta[self.support.members[i]]

    cdef void set_slope(self) noexcept nogil:
        """From the last product."""
        cdef Py_ssize_t i, j
        for i in range(self.support.size):
            j = self.support.members[i]
            self.slope[i] = self.gradient_at(j) - copysign(self.penalty_of[j], self.beta[j])

    cdef double largest_slope(self) noexcept nogil:
        """The members' largest violation; infinite if any is not finite."""
        cdef Py_ssize_t i
        cdef double worst = 0, total = 0
        for i in range(self.support.size):
            worst = max(worst, fabs(self.slope[i]) * self.unit[self.support.members[i]])
            total += self.slope[i]
        return worst if fabs(total) < INFINITY else INFINITY

    cdef bint solve(self, double slack) except -1 nogil:
        """Go on until no violation is above `slack`; return whether that was reached."""
        cdef bint iterating = self.pause == 0 and not self.always_factors, factored = False
        cdef Py_ssize_t n_rounds

        self.pause -= self.pause > 0
        for n_rounds in range(50 + self.gram.q):
            check_stop(self.stop)
            if not factored:
                factored = not iterating or self.support.size <= ALWAYS_FACTORED
                if not factored and not (n_rounds < ITERATED_ROUNDS and self.iterate(slack)):
                    factored, iterating = True, False
                if factored:
                    self.factor()
            if factored:
                self.descend()
            self.multiply(self.coef)
            self.is_factored, factored = factored, factored and not iterating
            if not self.admit_violators(slack, factored):
                return True
            if factored:
                self.set_slope()
        self.is_factored = False
        return False

    cdef void multiply(self, const double* coef) noexcept nogil:
        """fitted = gram[:, members] @ coef. The members' rows must be up to date."""
        cdef Py_ssize_t q = self.gram.q, size = self.support.size
        self.n_operations += (size + 8.0) * q / (1 + self.gram.is_single)
        if self.gram.is_single:
            to_single(size, coef, self.single_coef)
            memset(self.single_fitted, 0, padded(q) * sizeof(float))
            add_float_rows(padded(q), size, self.single_coef, self.support.members,
                           self.gram.single, padded(q), self.single_fitted)
        else:
            memset(self.fitted, 0, q * sizeof(double))
            add_rows(q, size, coef, self.support.members, self.gram.data, q, self.fitted)

    cdef inline bint is_whole(self) noexcept nogil:
        """Whether the support is most of the matrix, so that the guess nearly inverts it."""
        return (self.inverse_guess != NULL
                and self.support.size > max(<Py_ssize_t> FEWEST_WHOLE, self.gram.q // 2))

    cdef int pose(self, bint gathers) except -1 nogil:
        """Set `coef` and `slope` from `beta`, and bring the members' rows up to date."""
        cdef Py_ssize_t size = self.support.size, width = (size + 3) // 4 * 4, i
        cdef const int* members = self.support.members
        self.gathered = self.gathered_buffer.doubles(size * width) if gathers else NULL
        self.width = width
        # The target is far from the cache, and in a loop of their own its reads overlap.
        for i in range(size):
            self.coef[i] = self.beta[members[i]]
            self.penalty_of[members[i]] = self.penalty_at(members[i])
            self.slope[i] = (self.target_at(members[i])
                             - copysign(self.penalty_of[members[i]], self.coef[i]))
        for i in range(size):
            if gathers:
                memset(self.gathered + (i + 1) * width - 4, 0, 4 * sizeof(double))
                gather_row(self.gram, members[i], members, size, self.gathered + i * width)
            else:
                gather_row(self.gram, members[i], NULL, 0, NULL)
        for i in range(size, width):
            self.slope[i] = self.member_unit[i] = 0
        self.n_operations += GATHER_COST * size * (gathers * size / 2.0 + 8)
        self.subtract_times(self.coef, self.slope)
        return 0

    cdef void subtract_times(self, const double* x, double* out) noexcept nogil:
        """out -= gram[members][:, members] @ x"""
        cdef Py_ssize_t i
        if self.gathered != NULL:
            subtract_product(self.width, self.support.size, x, self.gathered, self.width, out)
            self.n_operations += self.support.size * (self.support.size + 32.0)
            return
        self.multiply(x)
        for i in range(self.support.size):
            out[i] -= self.fitted_at(self.support.members[i])

    cdef int factor(self) except -1 nogil:
        cdef Py_ssize_t size = self.support.size
        self.n_operations += size * (size + 24.0) * size / 6
        self.support.factor = self.factor_buffer.doubles(size * (size + 1) // 2)
        self.pose(True)
        if not factor_support(&self.support, self.gathered, self.width, True, self.stop):
            self.pose(True)
            factor_support(&self.support, self.gathered, self.width, False, self.stop)
        return 0

    cdef bint iterate(self, double slack) except -1 nogil:
        """Solve with the signs held, drop the members that crossed zero, and repeat.

        Returns whether that came within the slack soon enough. If not, `beta` is as it was.
        """
        cdef Py_ssize_t size = self.support.size, kept = 0, i
        cdef Py_ssize_t budget = min(3 * size // 5, SPARE_ITERATIONS + size // 5)  # about a factor
        cdef int* members = self.support.members
        self.pose(not self.is_whole())
        for i in range(size):
            self.reciprocal[i] = 1 / diagonal_at(self.gram, members[i])
            self.member_unit[i] = self.unit[members[i]]
        slack = min(slack, max(ITERATED_REDUCTION * self.worst_slope(), 1e-3 * slack))
        budget = self.conjugate_gradients(slack, budget)
        while budget >= 0 and self.drop_crossers():
            budget = self.conjugate_gradients(slack, budget + 2)

        self.pause = 0 if budget >= 0 else self.next_pause
        self.next_pause = (self.next_pause // 2 if budget >= 0
                           else min(2 * self.next_pause + 1, LONGEST_PAUSE))
        if budget < 0:
            return False
        for i in range(size):
            self.beta[members[i]], members[kept] = self.coef[i], members[i]
            self.coef[kept] = self.coef[i]
            kept += self.coef[i] != 0
        self.support.size = kept
        return True

    cdef inline double worst_slope(self) noexcept nogil:
        return largest_excess(self.width, self.slope, self.zeros, self.zeros, self.member_unit)

    cdef Py_ssize_t conjugate_gradients(self, double slack, Py_ssize_t budget) except -2 nogil:
        """Move `coef` and `slope`. Returns the iterations left, or -1 if they were too few."""
        cdef Py_ssize_t size = self.support.size, i
        cdef double* direction = self.direction
        cdef double* product = self.product
        cdef double before = INFINITY, now, length

        memset(direction, 0, size * sizeof(double))
        while self.worst_slope() > slack:
            if budget == 0:
                return -1
            check_stop(self.stop)
            budget -= 1
            self.precondition(product)
            now = dot(size, product, self.slope)
            length, before = now / before, now
            for i in range(size):
                direction[i] = product[i] + length * direction[i]
            memset(product, 0, self.width * sizeof(double))
            self.subtract_times(direction, product)
            length = -dot(size, direction, product)
            if not length > FLATTEST * now > 0:
                return -1
            axpy(size, now / length, direction, self.coef)
            axpy(size, now / length, product, self.slope)
        return budget

    cdef void precondition(self, double* out) noexcept nogil:
        """By the diagonal; or by the Schur complement of the guess, without its row `left_out`."""
        cdef const int* members = self.support.members
        cdef const SparseRow* row
        cdef double* spread = self.spread
        cdef Py_ssize_t size = self.support.size, i
        if not self.is_whole():
            for i in range(size):
                out[i] = self.reciprocal[i] * self.slope[i]
            return
        for i in range(size):
            spread[members[i]] = self.slope[i] if self.reciprocal[i] != 0 else 0
        row = self.inverse_guess + self.left_out
        spread[self.left_out] = -times_vector(row, spread) / row.diagonal
        for i in range(size):
            row = self.inverse_guess + members[i]
            out[i] = (self.reciprocal[i] != 0) * (
                row.diagonal * spread[members[i]] + times_vector(row, spread)
            )
            self.n_operations += GATHER_COST * row.size
        memset(spread, 0, self.gram.q * sizeof(double))

    cdef bint drop_crossers(self) noexcept nogil:
        """Hold at zero the members that have changed sign; return whether there are any."""
        cdef Py_ssize_t size = self.support.size, n_crossers = 0, i
        cdef int member
        for i in range(size):
            member, self.direction[i] = self.support.members[i], 0
            if self.coef[i] * self.beta[member] < 0 and self.penalty_of[member] > 0:
                self.direction[i] = -self.coef[i]
                self.coef[i] = self.reciprocal[i] = self.member_unit[i] = 0
                n_crossers += 1
        if n_crossers > 0:
            self.subtract_times(self.direction, self.slope)
        return n_crossers > 0

    cdef Py_ssize_t list_violators(self, double slack) noexcept nogil:
        """Put the coordinates whose gradients are too large in `listed`, and return how many."""
        cdef Py_ssize_t q = self.gram.q, count = 0, j
        if self.gram.is_single:
            return list_float_excesses(padded(q), self.single.target, self.single_fitted,
                                       self.single.penalty, self.single.unit, <float> slack,
                                       self.listed)
        if largest_excess(q, self.target, self.fitted, self.penalty, self.unit) > slack:
            for j in range(q):
                self.listed[count] = <int> j
                count += (
                    (fabs(self.target[j] - self.fitted[j]) - self.penalty[j]) * self.unit[j] > slack
                )
        return count

    cdef bint admit_violators(self, double slack, bint factored) except -1 nogil:
        """Add the worst coordinates that should not be zero; return whether there are any.

        If the support is `factored`, so is the new one.
        """
        cdef Py_ssize_t size = self.support.size, end, i, j
        # One that has to leave a factor again is dear, so there few come in at a time.
        cdef Py_ssize_t most = max(4, size // 4) if factored else max(8, size)
        cdef Shortlist violators = Shortlist(self.candidates, 0, most)
        cdef double excess

        for i in range(self.list_violators(slack)):
            j = self.listed[i]
            excess = (fabs(self.gradient_at(j)) - self.penalty_at(j)) * self.unit[j]
            if excess > slack and self.beta[j] == 0:
                offer(&violators, excess, <int> j)
        if violators.size == 0:
            return False

        end = size + violators.size
        if factored:
            self.support.factor = self.factor_buffer.doubles(end * (end + 1) // 2)
        for i in range(size, end):
            j = self.support.members[i] = violators.heap[i - size].index
            self.beta[j], self.penalty_of[j] = barely(self.gradient_at(j)), self.penalty_at(j)
            if factored:
                gather_row(self.gram, j, self.support.members, i + 1, factor_row(&self.support, i))
                append_member(&self.support, <int> j)
        self.support.size = end
        return True
