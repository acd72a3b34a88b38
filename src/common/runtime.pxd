# The two ways in which a kernel is cut short: it is cancelled, or it runs out of memory.

from libc.stdlib cimport realloc
from vector cimport is_set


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
