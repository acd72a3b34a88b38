# The weighted multivariate lasso, one row at a time and without the Kronecker design:
#
#     minimise  tr(Θ R R') + 2 Σ_k level_k Θ_kk Σ_i weight_ki |A_ki|
#
# Given the others, row k of A is an ordinary lasso. A visit to it admits new predictors by
# coordinate descent, then takes the exact step on the support.

cimport cython
from libc.float cimport FLT_EPSILON
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memset
from runtime cimport GATHER_COST, check_stop
from single cimport add_float_rows, to_single
from support cimport (
    Support, append_member, descend_on_support, factor_row, forward_solve, reserve_members,
)
from vector cimport axpy, dot, kkt_excess, soft_threshold
from working_set cimport WorkingSet, drop_zeros

# A factor from products in single precision gets this ridge, which is above their rounding, so that
# a step still descends. It leaves a gradient of the ridge times its length.
cdef double ROUGH_RIDGE = 5e-6
# Single precision blurs a gradient by about this, which must be small beside tol and the penalty.
cdef double SINGLE_BLUR = 3e-7
cdef double COPY_CORRELATION = 1 - 1e-14

ctypedef struct Visit:
    double level  # times the weights gives the penalties
    double tol  # the violation that does not admit a predictor
    bint admits
    double drift  # by how much the gradients may have moved since the last visit that admitted
    double relaxation
    bint allows_single  # precision, which halves what is read
    # Take every gradient from the Gram matrix, and leave the residual behind. The row must be
    # alone in Θ, and allow single precision.
    bint by_gram


@cython.final
cdef class RowLasso:
    cdef Arena arena
    cdef Regressions regressions
    cdef Table table
    cdef bint in_single  # which of the next two holds the mixed residual of the row in hand
    cdef double* mixed
    cdef float* single_mixed
    cdef int* slots  # some of the row's slots; then their columns, and their gradients
    cdef int* columns
    cdef double* gradients
    cdef double* products  # of one predictor with those columns
    cdef double* penalty  # of each slot that is a member
    cdef unsigned char* is_member
    cdef double* work

    def __cinit__(self, Regressions regressions):
        cdef Py_ssize_t most = regressions.first + regressions.size
        self.arena, self.regressions, self.table = Arena(), regressions, regressions.table
        self.mixed = self.arena.doubles(regressions.n)
        self.single_mixed = self.arena.floats(regressions.n)
        self.slots, self.columns = self.arena.ints(most), self.arena.ints(most)
        self.gradients, self.products = self.arena.doubles(most), self.arena.doubles(most)
        self.penalty, self.work = self.arena.doubles(most), self.arena.doubles(2 * most)
        self.is_member = <unsigned char*> self.arena.take(most)

    cdef inline bint allows_single(self, Py_ssize_t k, double level, double tol) noexcept nogil:
        """Whether single precision can solve row k's gradients to within `tol`."""
        return not self.regressions.rows[k].is_exact and SINGLE_BLUR < min(tol / 4, 0.01 * level)

    cdef double visit(self, Py_ssize_t k, Mixture mixture, const Visit* visit) except -1 nogil:
        """Improve row k given the others, and its residual; return the largest violation met."""
        cdef WorkingSet* row = self.regressions.rows + k
        cdef Support* support = &row.support
        cdef double worst = 0
        cdef Py_ssize_t i
        cdef int slot

        check_stop(&self.regressions.stop[0])
        if not row.is_exact and not visit.allows_single:
            row.is_exact, support.size = True, 0
        self.in_single = not row.is_exact
        if visit.by_gram:
            row.is_rounded = True
        elif self.in_single:
            self.regressions.mix_in_single(k, mixture, self.single_mixed)
        else:
            self.regressions.mix(k, mixture, self.mixed)
        drop_zeros(row, self.work)
        if visit.admits:
            worst = self.admit(k, visit)
        self.join_nonzeros(row)

        self.list_members(row)
        self.find_gradients(k, visit, support.size, self.columns, self.gradients)
        for i in range(support.size):
            slot = support.members[i]
            row.pull[slot] = self.penalty[slot] = visit.level * row.weight[slot]
            self.gradients[i] -= copysign(self.penalty[slot], row.coef[slot])
            worst = max(worst, fabs(self.gradients[i]))
        descend_on_support(support, row.coef, self.penalty, self.gradients, visit.relaxation,
                           self.work)
        self.regressions.n_operations += GATHER_COST * (support.size + 8.0) * (support.size + 8)
        if not visit.by_gram:
            self.regressions.update_residual(k, self.in_single)
        return worst

    cdef inline void list_members(self, const WorkingSet* row) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(row.support.size):
            self.columns[i] = row.columns[row.support.members[i]]

    cdef inline void find_gradients(
        self, Py_ssize_t k, const Visit* visit, Py_ssize_t count, const int* columns, double* out
    ) noexcept nogil:
        if visit.by_gram:
            self.estimate_from_gram(k, count, columns, out)
        else:
            self.differentiate(count, columns, out)

    cdef void differentiate(self, Py_ssize_t count, const int* columns, double* out) noexcept nogil:
        self.regressions.n_operations += (
            self.table.times_single(count, columns, self.single_mixed, out) if self.in_single
            else self.table.times(count, columns, self.mixed, out)
        )

    cdef inline bint suits_gram(self, Py_ssize_t k) noexcept nogil:
        """Whether row k has so few members that the Gram matrix gives its gradients sooner."""
        cdef const WorkingSet* row = self.regressions.rows + k
        return self.table.has_gram and row.support.size * 2 * GATHER_COST < self.table.n

    cdef void estimate_from_gram(
        self, Py_ssize_t k, Py_ssize_t count, const int* columns, double* out
    ) noexcept nogil:
        """The gradients of a row that Θ links to no other, and so a few products each."""
        cdef const WorkingSet* row = self.regressions.rows + k
        cdef const float* products
        cdef Py_ssize_t slot, i
        cdef double coef
        self.table.rough_products(count, columns, self.regressions.first + k, out)
        for slot in range(row.used):
            coef = row.coef[slot]
            if coef != 0:
                products = &self.table.gram[row.columns[slot], 0]
                self.regressions.n_operations += 2 * GATHER_COST * count
                for i in range(count):
                    out[i] -= coef * products[columns[i]]

    cdef double unexplained(self, Py_ssize_t k, const Visit* visit) noexcept nogil:
        """The squared residual of a row that is alone in Θ, just after this visit."""
        cdef const WorkingSet* row = self.regressions.rows + k
        cdef const double* residual = self.regressions.residuals + k * self.table.n
        cdef Py_ssize_t i
        cdef double total
        if not visit.by_gram:
            return dot(self.table.n, residual, residual)
        # On the support, each predictor's product with the residual is its penalty.
        total = 1 - visit.level * self.regressions.norm(k)
        self.list_members(row)
        self.table.rough_products(row.support.size, self.columns, self.regressions.first + k,
                                  self.products)
        for i in range(row.support.size):
            total -= row.coef[row.support.members[i]] * self.products[i]
        return total

    cdef double admit(self, Py_ssize_t k, const Visit* visit) noexcept nogil:
        """Coordinate descent on the zeros that may violate. It keeps the mixed residual up to date.

        Returns the largest violation met.
        """
        cdef WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t count = 0, i
        cdef double gradient, penalty, worst = 0
        cdef bint is_stale = False
        cdef int slot
        for slot in range(row.used):
            row.pull[slot] += visit.drift
            self.slots[count], self.columns[count] = slot, row.columns[slot]
            count += row.coef[slot] == 0 and not row.pull[slot] < visit.level * row.weight[slot]
        self.find_gradients(k, visit, count, self.columns, self.gradients)

        for i in range(count):
            slot, gradient = self.slots[i], self.gradients[i]
            penalty = visit.level * row.weight[slot]
            if is_stale and fabs(gradient) > penalty:
                self.find_gradients(k, visit, 1, self.columns + i, &gradient)
            row.pull[slot], worst = fabs(gradient), max(worst, fabs(gradient) - penalty)
            if fabs(gradient) - penalty > visit.tol:
                row.coef[slot], is_stale = soft_threshold(gradient, penalty), True
                if not visit.by_gram:
                    self.subtract_from_mixed(row.coef[slot], row.columns[slot])
        return worst

    cdef inline void subtract_from_mixed(self, double coef, int column) noexcept nogil:
        cdef float factor = <float> -coef
        if self.in_single:
            add_float_rows(self.table.n, 1, &factor, &column, &self.table.single_rows[0, 0],
                           self.table.n, self.single_mixed)
        else:
            axpy(self.table.n, -coef, self.table.row(column), self.mixed)

    cdef int join_nonzeros(self, WorkingSet* row) except -1 nogil:
        """On entry no member is zero. On exit the members are the non-zeros."""
        cdef Py_ssize_t i
        cdef int slot
        memset(self.is_member, 0, row.used)
        for i in range(row.support.size):
            self.is_member[row.support.members[i]] = True
        for slot in range(row.used):
            if row.coef[slot] != 0 and not self.is_member[slot]:
                self.join(row, slot)
        return 0

    cdef int join(self, WorkingSet* row, int slot) except -1 nogil:
        cdef Support* support = &row.support
        cdef Py_ssize_t size = support.size, i

        check_stop(&self.regressions.stop[0])
        reserve_members(support, size + 1)
        cdef double* products = factor_row(support, size)
        self.list_members(row)
        self.regressions.n_operations += size * size + (
            self.table.times(size, self.columns, self.table.row(row.columns[slot]), products)
            if row.is_exact
            else self.table.rough_products(size, self.columns, row.columns[slot], products)
        )
        for i in range(size):
            if fabs(products[i]) > 0.9999 and self.merge_copy(row, slot, support.members[i]):
                return 0
        products[size] = 1 if row.is_exact else 1 + ROUGH_RIDGE
        append_member(support, slot)
        return 0

    cdef bint merge_copy(self, WorkingSet* row, int slot, int member) noexcept nogil:
        """Hand the coefficient to a member that is the same predictor, and no dearer.

        The two would tie, and split the coefficient for good.
        """
        cdef double product = dot(self.table.n, self.table.row(row.columns[slot]),
                                  self.table.row(row.columns[member]))
        cdef double merged = row.coef[member] + copysign(1, product) * row.coef[slot]
        if fabs(product) < COPY_CORRELATION or row.weight[member] > row.weight[slot] or merged == 0:
            return False
        row.coef[member], row.coef[slot] = merged, 0
        return True

    cdef double measure(
        self, Py_ssize_t k, Mixture mixture, double level, bint idle
    ) noexcept nogil:
        """The largest violation on the support of row k, or on its `idle` members too.

        The residuals must be exact, and so then is the answer.
        """
        cdef WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t n = self.table.n, count = 0, i
        cdef double worst = 0, rounding, gradient
        cdef int slot
        self.regressions.mix(k, mixture, self.mixed)
        if idle:
            for slot in range(row.used):
                self.slots[count], self.columns[count] = slot, row.columns[slot]
                count += row.coef[slot] == 0
            to_single(n, self.mixed, self.single_mixed)
            rounding = (n + 4) * FLT_EPSILON * sqrt(dot(n, self.mixed, self.mixed)) + 1e-15
            self.in_single = True
            self.differentiate(count, self.columns, self.gradients)
            for i in range(count):
                row.pull[self.slots[i]] = fabs(self.gradients[i]) + rounding
        self.in_single = False
        for slot in range(row.used):
            if row.coef[slot] != 0 or idle and row.pull[slot] > level * row.weight[slot]:
                self.differentiate(1, row.columns + slot, &gradient)
                worst = max(worst, kkt_excess(gradient, row.coef[slot], level * row.weight[slot]))
        return worst

    cdef double sensitivity(self, Py_ssize_t k) noexcept nogil:
        """How fast the norm of row k falls as its level rises, while the support stays.

        The row must have been visited since it last changed.
        """
        cdef const WorkingSet* row = self.regressions.rows + k
        cdef Py_ssize_t i
        for i in range(row.support.size):
            self.work[i] = copysign(row.weight[row.support.members[i]],
                                    row.coef[row.support.members[i]])
        forward_solve(&row.support, self.work)
        return dot(row.support.size, self.work, self.work)
