# The A-step for all rows of a group at once, from cross-products.
#
# Row by row, the step crawls where Θ ties rows together and their predictors are alike. Here the
# whole support is solved exactly: the Hessian of A_ki and A_lj is Θ_kl z_i @ z_j. No step reads
# the table.

cimport cython
from group cimport Group
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memset
from rescaling cimport Products, Scales, best_scales, scale_theta
from runtime cimport BLOCKED_SPEED, GATHER_COST
from sparse_row cimport SparseRow, times_vector
from support cimport Support, barely, descend_on_support, factor_support
from vector cimport kkt_excess


cdef enum:
    CACHED_MEMBERS = 384  # a larger factor leaves the cache, and each pass over it is slow


cdef inline double factored_step_cost(double size) noexcept nogil:
    return size * size * (3 * GATHER_COST + size / (6 * BLOCKED_SPEED))


cdef inline double coupled_step_cost(double n_nonzero, double q) noexcept nogil:
    """A forecast, with the members that leave the factor and the columns of S that follow."""
    return (factored_step_cost(n_nonzero) * (3 if n_nonzero > CACHED_MEMBERS else 1)
            + 4 * GATHER_COST * q * min(n_nonzero, q))


@cython.final
cdef class CoupledRows:
    """It works on the group that `links` has loaded."""

    cdef Arena arena
    cdef Regressions regressions
    cdef Links links
    cdef Support support  # its members are links
    cdef double* coef  # this and the next are of each link
    cdef double* penalty
    cdef double* slope  # of each member
    cdef double* work
    cdef int* admitted  # at most one link of each row
    cdef double* theta_row  # dense; all zeros between rows
    cdef double* scales  # of Θ's rows
    cdef Buffer vectors, members, hessian, factor

    def __cinit__(self, Links links, Py_ssize_t largest):
        self.arena, self.links, self.regressions = Arena(), links, links.regressions
        self.theta_row, self.scales = self.arena.zeros(largest), self.arena.doubles(largest)
        self.admitted = self.arena.ints(largest)
        self.vectors, self.members = Buffer(), Buffer()
        self.hessian, self.factor = Buffer(), Buffer()

    cdef double step(self, const Group* group, const double* levels, double tol) except -1 nogil:
        """Change the coefficients alone, and return the largest violation met."""
        cdef Py_ssize_t count = self.links.count, i
        self.coef, self.support.members = self.vectors.doubles(5 * count), self.members.ints(count)
        self.penalty, self.slope = self.coef + count, self.coef + 2 * count
        self.work = self.coef + 3 * count

        cdef double worst = self.choose_support(group, levels, tol)
        cdef Py_ssize_t size = self.support.size, width = (size + 3) // 4 * 4
        cdef double* hessian = self.hessian.doubles(size * width)
        self.support.factor = self.factor.doubles(size * (size + 1) // 2)
        self.form_hessian(group, hessian, width)
        if not factor_support(&self.support, hessian, width, True, &self.regressions.stop[0]):
            self.form_hessian(group, hessian, width)
            factor_support(&self.support, hessian, width, False, &self.regressions.stop[0])
        descend_on_support(&self.support, self.coef, self.penalty, self.slope, 1, self.work)
        for i in range(count):
            self.links.items[i].coef[0] = self.coef[i]
        self.regressions.n_operations += (
            factored_step_cost(size) + GATHER_COST * (size - self.support.size) * size * size / 2.0
        )
        return worst

    cdef double choose_support(
        self, const Group* group, const double* levels, double tol
    ) noexcept nogil:
        """The non-zeros, and then each row's worst violator; more would mostly have to leave."""
        cdef Py_ssize_t n_admitted = 0, i
        cdef double worst = 0, row_worst = tol, gradient, excess, precision
        cdef const Link* link

        self.support.size = 0
        for i in range(self.links.count):
            link = self.links.items + i
            precision, gradient = group.block.theta[link.k].diagonal, self.gradient(group, link)
            self.coef[i], self.penalty[i] = link.coef[0], levels[link.k] * precision * link.weight
            excess = kkt_excess(gradient, self.coef[i], self.penalty[i]) / sqrt(precision)
            worst = max(worst, excess)
            if i > 0 and link.k != self.links.items[i - 1].k:
                row_worst = tol
            if self.coef[i] != 0:
                self.add_member(i, gradient)
            elif excess > row_worst:
                n_admitted += row_worst == tol
                row_worst, self.admitted[n_admitted - 1] = excess, <int> i
        for i in range(n_admitted):
            gradient = self.gradient(group, self.links.items + self.admitted[i])
            self.coef[self.admitted[i]] = barely(gradient)
            self.add_member(self.admitted[i], gradient)
        return worst

    cdef inline void add_member(self, Py_ssize_t i, double gradient) noexcept nogil:
        self.support.members[self.support.size] = <int> i
        self.slope[self.support.size] = gradient - copysign(self.penalty[i], self.coef[i])
        self.support.size += 1

    cdef inline double gradient(self, const Group* group, const Link* link) noexcept nogil:
        """Downhill, of half the objective."""
        cdef const SparseRow* theta = group.block.theta + link.k
        cdef const double* products = self.links.products + link.predictor * group.block.q
        return theta.diagonal * products[link.k] + times_vector(theta, products)

    cdef void form_hessian(self, const Group* group, double* out, Py_ssize_t width) noexcept nogil:
        """The upper triangle, from the start of each row's vector of four."""
        cdef Py_ssize_t size = self.support.size, a, b
        cdef const Link* links = self.links.items
        cdef const int* members = self.support.members
        cdef const SparseRow* theta
        cdef const double* gram
        for a in range(size):
            theta = group.block.theta + links[members[a]].k
            gram = self.links.gram + links[members[a]].predictor * self.links.n_predictors
            self.theta_row[links[members[a]].k] = theta.diagonal
            for b in range(theta.size):
                self.theta_row[theta.index[b]] = theta.value[b]
            memset(out + (a + 1) * width - 4, 0, 4 * sizeof(double))
            for b in range(a // 4 * 4, size):
                out[a * width + b] = (self.theta_row[links[members[b]].k]
                                      * gram[links[members[b]].predictor])
            self.theta_row[links[members[a]].k] = 0
            for b in range(theta.size):
                self.theta_row[theta.index[b]] = 0

    cdef void rescale(self, Group* group, double rooted) noexcept nogil:
        """Give each row of A, with its row and column of Θ, its best scale.

        The links must have followed the coefficients, and have again on exit.
        """
        cdef Link* links = self.links.items
        cdef Py_ssize_t first = 0, end, k, i
        cdef double norm
        cdef Scales best
        for k in range(group.block.q):
            self.scales[k] = 1
        while first < self.links.count:
            k, end, norm = links[first].k, first, 0
            while end < self.links.count and links[end].k == k:
                norm += links[end].weight * fabs(links[end].applied)
                end += 1
            best = best_scales(group, k, self.scales, self.products_of(group, first, end),
                               rooted * norm)
            self.scales[k] = best.theta
            for i in range(first, end):
                links[i].coef[0] *= best.coef
            self.links.follow_row(group, first, end)
            first = end
        scale_theta(&group.block, self.scales)

    cdef Products products_of(
        self, const Group* group, Py_ssize_t first, Py_ssize_t end
    ) noexcept nogil:
        """For the row that has these links."""
        cdef const Link* links = self.links.items
        cdef Py_ssize_t q = group.block.q, k = links[first].k, i, j
        cdef const double* row = group.block.emp_cov + k * q
        cdef Products products = Products(row[k], 0, 0, self.pull(group, k, row), 0)
        for i in range(first, end):
            if links[i].applied == 0:
                continue
            row = self.links.products + links[i].predictor * q
            products.rf += links[i].applied * row[k]
            products.fm += links[i].applied * self.pull(group, k, row)
            row = self.links.gram + links[i].predictor * self.links.n_predictors
            for j in range(first, end):
                products.ff += links[i].applied * links[j].applied * row[links[j].predictor]
        return products

    cdef double pull(self, const Group* group, Py_ssize_t k, const double* products) noexcept nogil:
        cdef const SparseRow* theta = group.block.theta + k
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(theta.size):
            total += theta.value[i] * self.scales[theta.index[i]] * products[theta.index[i]]
        return total
