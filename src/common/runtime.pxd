# The ways in which a kernel is cut short: it is cancelled, or runs out of memory or of its budget.
#
# A budget is in operations, so that it runs out at the same place on any machine. One operation is
# a multiply-add in a vector loop. Each class adds those of its main loops to its `n_operations`.

from libc.stdlib cimport realloc
from vector cimport is_set

cdef enum:
    BLOCKED_SPEED = 4  # a multiply-add in a blocked product or factorisation is this much quicker
    GATHER_COST = 4  # and one whose operands are scattered is this much slower


cdef inline int raise_cancelled() except -1 with gil:
    from concurrent.futures import CancelledError
    raise CancelledError


cdef inline int raise_out_of_memory() except -1 with gil:
    raise MemoryError


cdef inline int check_stop(const int* stop) except -1 nogil:
    return raise_cancelled() if is_set(stop) else 0


cdef inline void* resized(void* memory, size_t n_bytes) except NULL nogil:
    """`realloc`, which raises on failure. The old memory then still belongs to the caller."""
    memory = realloc(memory, max(n_bytes, <size_t> 1))
    if memory == NULL:
        raise_out_of_memory()
    return memory
