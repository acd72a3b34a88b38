"""What the processor can run."""

cdef extern from *:
    """
    #if defined(_M_X64) && !defined(__GNUC__)
    #include <windows.h>
    #define BCD_HAS_AVX2 IsProcessorFeaturePresent(40 /* PF_AVX2_INSTRUCTIONS_AVAILABLE */)
    #elif defined(__x86_64__)
    #define BCD_HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #else
    #define BCD_HAS_AVX2 0
    #endif
    """
    bint BCD_HAS_AVX2


def has_avx2():
    """Whether this is an x86-64 processor with AVX2 and FMA."""
    return BCD_HAS_AVX2
