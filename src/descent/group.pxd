# One group of a batch, as the alternation keeps it.

from block cimport Block

ctypedef struct Group:
    Py_ssize_t first
    Py_ssize_t end
    Block block
    double linear_cost  # the part of A's penalty that does not depend on Θ
    double violation  # as of the last check
    double met  # the violation that the last A-step met
    double row_step_cost  # the operations of a recent alternation that went row by row
    int n_steps
    int streak  # steps since momentum was last reset


cdef inline double objective_of(const Group* group) noexcept nogil:
    return group.linear_cost + group.block.objective
