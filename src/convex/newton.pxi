# Proximal Newton steps in Θ and B, for a group on which the sweeps crawl.
#
# Sweeps do so where two columns are both well predicted and linked in Θ. A step is one lasso on
# the Hessian of the entries that are, or should be, non-zero, and costs the cube of their number.

cimport cython
from dense cimport cross_products, gram
from libc.string cimport memset
from runtime cimport GATHER_COST
from sparse_row cimport SparseRow, append_entry
from stage cimport Stage
from symmetric cimport Symmetric, in_double
from vector cimport dot, kkt_excess

cdef enum:
    MOST_ENTRIES = 3000
    HALVINGS = 30

cdef double OBJECTIVE_ROUNDING = 1e-10  # for each column

ctypedef struct Entry:
    int k
    int j  # a joint position: Θ_kj for j <= k, and otherwise in B
    double value
    double gradient  # downhill, of half the objective


@cython.final
cdef class Newton:
    """The stage must be posed in `joint`, which is only read, and measured by `primal`."""

    cdef Arena arena
    cdef Joint joint
    cdef Primal primal
    cdef GramLasso lasso
    cdef Py_ssize_t count
    cdef double worst  # the violation among all chosen predictors, before the last step
    cdef Entry* entries
    cdef double* values  # one row of Θ and B, by joint positions
    cdef Symmetric hessian
    cdef SparseRow start
    cdef double* target
    cdef double* penalty
    cdef double* unit
    cdef double* noise_cov  # Θ^-1
    cdef double* explained_cov  # F F'
    cdef double* cross_cov  # F Z'
    cdef Buffer matrices

    def __cinit__(self, Joint joint, Primal primal):
        self.arena, self.lasso, self.matrices = Arena(), GramLasso(), Buffer()
        self.joint, self.primal = joint, primal
        self.entries = <Entry*> self.arena.take(MOST_ENTRIES * sizeof(Entry))
        self.values = self.arena.doubles(joint.regressions.first + joint.regressions.size)
        self.lasso.allocate(MOST_ENTRIES, &joint.regressions.stop[0])
        self.lasso.gram, self.lasso.always_factors = &self.hessian, True
        self.start.index = self.arena.ints(MOST_ENTRIES)
        self.start.value = self.arena.doubles(MOST_ENTRIES)
        self.lasso.target = self.target = self.arena.doubles(MOST_ENTRIES)
        self.lasso.penalty = self.penalty = self.arena.doubles(MOST_ENTRIES)
        self.lasso.unit = self.unit = self.arena.doubles(MOST_ENTRIES)

    cdef bint list_entries(self, Stage* stage, const int* place) noexcept nogil:
        """Return whether there are few enough. `place` finds a predictor among the chosen."""
        cdef Py_ssize_t q = stage.block.q, size = self.joint.size, n = self.joint.n, k, i, j
        cdef const double* residuals = self.joint.regressions.residuals + stage.first * n
        cdef double* values = self.values
        cdef double gradient, excess

        self.count, self.worst = 0, 0
        for k in range(q):
            memset(values, 0, size * sizeof(double))
            values[k] = stage.block.theta[k].diagonal
            for i in range(stage.block.theta[k].size):
                values[stage.block.theta[k].index[i]] = stage.block.theta[k].value[i]
            for i in range(stage.links[k].size):
                values[q + place[stage.links[k].index[i]]] = stage.links[k].value[i]
            for j in range(size):
                if k < j < q:
                    continue
                if j < q:
                    gradient = self.primal.gap(stage, k, j)
                else:
                    gradient = dot(n, residuals + k * n, self.joint.stacked + j * n)
                excess = kkt_excess(gradient, values[j], self.penalty_of(k, j))
                self.worst = max(self.worst, excess * self.unit_of(q, k, j))
                if values[j] != 0 or excess > 0:
                    if self.count == MOST_ENTRIES:
                        return False
                    gradient /= 1 + (j == k)
                    self.entries[self.count] = Entry(<int> k, <int> j, values[j], gradient)
                    self.count += 1
        return True

    cdef inline double penalty_of(self, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        return 0 if j == k else self.joint.penalty[k * self.joint.size + j]

    cdef inline double unit_of(self, Py_ssize_t q, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        return self.joint.unit[k] * (self.joint.unit[j] if j < q else 1)

    cdef inline double curvature(self, Py_ssize_t q, Entry a, Entry b) noexcept nogil:
        cdef const double* noise = self.noise_cov + a.k * q
        cdef const double* explained = self.explained_cov + a.k * q
        cdef const double* joint = self.joint.dual.data
        cdef Py_ssize_t size = self.joint.size
        cdef double total
        if a.j >= q:
            return self.curvature(q, b, a) if b.j < q else noise[b.k] * joint[a.j * size + b.j]
        if b.j >= q:
            total = -(noise[b.k] * self.cross_cov[a.j * (size - q) + b.j - q]
                      + self.noise_cov[a.j * q + b.k] * self.cross_cov[a.k * (size - q) + b.j - q])
            return total / (1 + (a.j == a.k))
        total = ((noise[b.k] + explained[b.k]) * self.noise_cov[a.j * q + b.j]
                 + (noise[b.j] + explained[b.j]) * self.noise_cov[a.j * q + b.k]
                 + noise[b.k] * self.explained_cov[a.j * q + b.j]
                 + noise[b.j] * self.explained_cov[a.j * q + b.k])
        return total / ((1 + (a.j == a.k)) * (1 + (b.j == b.k)))

    cdef int pose(self, Stage* stage) except -1 nogil:
        cdef Py_ssize_t q = stage.block.q, n = self.joint.n, count = self.count, a, b
        cdef Py_ssize_t m = self.joint.size - q
        cdef double* hessian = self.matrices.doubles(count * count + q * (2 * q + m))
        cdef const double* explained = self.primal.explained
        cdef Entry entry

        self.hessian, self.noise_cov = in_double(hessian, count), hessian + count * count
        self.explained_cov, self.cross_cov = self.noise_cov + q * q, self.noise_cov + 2 * q * q
        gram(explained, <int> q, <int> n, self.explained_cov, self.lasso.stop)
        cross_products(explained, q, self.joint.stacked + q * n, m, n, self.cross_cov, m)
        for a in range(q):
            self.primal.inverse.get_row(a, q, self.noise_cov + a * q)
        self.start.size = 0
        for a in range(count):
            entry, hessian = self.entries[a], self.hessian.data + a * count
            self.target[a] = entry.gradient
            for b in range(count):
                hessian[b] = self.curvature(q, entry, self.entries[b])
                self.target[a] += hessian[b] * self.entries[b].value
            self.penalty[a] = self.penalty_of(entry.k, entry.j)
            self.unit[a] = self.unit_of(q, entry.k, entry.j)
            if entry.value != 0:
                self.start.index[self.start.size] = <int> a
                self.start.value[self.start.size] = entry.value
                self.start.size += 1
        self.lasso.set_start(&self.start, 1)
        return 0

    cdef bint move(self, Stage* stage, double length) except -1 nogil:
        """Go this far towards the lasso's solution and measure, if Θ is positive definite there."""
        cdef SparseRow* draft = stage.block.draft
        cdef Py_ssize_t q = stage.block.q, a
        cdef Entry entry
        cdef double value
        for a in range(q):
            draft[a].size = 0
        for a in range(self.count):
            entry = self.entries[a]
            value = (1 - length) * entry.value + length * self.lasso.beta[a]
            if entry.j == entry.k:
                draft[entry.k].diagonal = value
            elif value != 0:
                append_entry(draft + entry.k, entry.j, value if entry.j < q else -value)
                if entry.j < q:
                    append_entry(draft + entry.j, entry.k, value)
        if not self.primal.adopt(stage):
            return False
        self.primal.measure(stage)
        return True

    cdef bint step(self, Stage* stage, double slack) except -1 nogil:
        """Move the listed entries; return whether the objective let them."""
        cdef double ceiling = stage.objective + OBJECTIVE_ROUNDING * stage.block.q, length = 1
        cdef int _halving
        self.pose(stage)
        self.joint.regressions.n_operations += 8.0 * GATHER_COST * self.count * self.count
        self.lasso.solve(slack)
        for _halving in range(HALVINGS):
            if self.move(stage, length) and stage.objective <= ceiling:
                return True
            length /= 2
        self.move(stage, 0)
        return False
