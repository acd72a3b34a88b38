# The memory in which graphical lassos without a root term are solved, one after another.

cimport cython
from block cimport Block, start_diagonal
from sparse_row cimport free_rows, new_rows


@cython.final
cdef class BlockSpace:
    """A block with room for `largest` columns, and its solver.

    For each problem, call `open`, and fill in the block's S and penalties.
    """

    cdef Arena arena
    cdef Glasso glasso
    cdef Block block
    cdef Py_ssize_t largest

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.glasso, self.largest = Arena(), Glasso(), largest
        self.glasso.allocate(largest, stop)
        self.block.emp_cov = self.arena.doubles(largest * largest)
        self.block.dual.data = self.arena.doubles(largest * largest)
        self.block.dual.single = self.arena.floats(single_size(largest))
        self.block.single_cov = self.arena.floats(single_size(largest))
        self.block.root = self.arena.zeros(largest)
        self.block.theta = new_rows(2 * largest)
        self.block.draft = self.block.theta + largest
        return 0

    def __dealloc__(self):
        free_rows(self.block.theta, 2 * self.largest)

    cdef int open(self, Py_ssize_t q) except -1 nogil:
        """Forget the last problem, and start one of q columns at Θ = I."""
        self.block.q = q
        start_diagonal(&self.block, NULL)
        return self.glasso.dual.lasso.begin(q)
