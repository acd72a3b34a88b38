/* A few numbers that are worked on at once, and their arithmetic.
 *
 * On x86-64 these are the processor's intrinsics, since MSVC has no operators for vectors; so every
 * compiler gets the loops that are tested with GCC. Elsewhere they are the vector types of GCC and
 * Clang, or failing those, single numbers. */
#ifndef BCD_LANES_H
#define BCD_LANES_H

#include <string.h>

#if defined(__AVX2__)
#include <immintrin.h>
#define BCD_LANES 4
#define BCD_X86(name) _mm256_##name
typedef __m256d bcd_lanes;
typedef __m256 bcd_float_lanes;
#elif defined(__SSE2__) || defined(_M_X64)
#include <immintrin.h>
#define BCD_LANES 2
#define BCD_X86(name) _mm_##name
typedef __m128d bcd_lanes;
typedef __m128 bcd_float_lanes;
#elif defined(__GNUC__)
#define BCD_LANES 2
typedef double bcd_lanes __attribute__((vector_size(16)));
typedef float bcd_float_lanes __attribute__((vector_size(16)));
#else
#define BCD_LANES 1
typedef double bcd_lanes;
typedef float bcd_float_lanes;
#endif

#ifdef BCD_X86
#define bcd_all(x) BCD_X86(set1_pd)(x)
#define bcd_add(a, b) BCD_X86(add_pd)(a, b)
#define bcd_sub(a, b) BCD_X86(sub_pd)(a, b)
#define bcd_mul(a, b) BCD_X86(mul_pd)(a, b)
#define bcd_div(a, b) BCD_X86(div_pd)(a, b)
#define bcd_neg(a) BCD_X86(xor_pd)(a, bcd_all(-0.0))
#define bcd_add_floats(a, b) BCD_X86(add_ps)(a, b)
#define bcd_mul_floats(a, b) BCD_X86(mul_ps)(a, b)
#else
#define bcd_all(x) ((x) - (bcd_lanes){0})
#define bcd_add(a, b) ((a) + (b))
#define bcd_sub(a, b) ((a) - (b))
#define bcd_mul(a, b) ((a) * (b))
#define bcd_div(a, b) ((a) / (b))
#define bcd_neg(a) (-(a))
#define bcd_add_floats bcd_add
#define bcd_mul_floats bcd_mul
#endif

/* a > b ? a : b in each lane. Compilers vectorise a running maximum only under fast math. */
static inline bcd_lanes bcd_max(bcd_lanes a, bcd_lanes b)
{
#if defined(BCD_X86)
    return BCD_X86(max_pd)(a, b);
#elif BCD_LANES == 2
    typedef long long bits __attribute__((vector_size(16)));
    bits greater = (bits)(a > b);
    return (bcd_lanes)((greater & (bits)a) | (~greater & (bits)b));
#else
    return a > b ? a : b;
#endif
}

static inline bcd_lanes bcd_abs(bcd_lanes a) { return bcd_max(a, bcd_neg(a)); }

static inline bcd_lanes bcd_load(const double *x)
{
    bcd_lanes lanes;
    memcpy(&lanes, x, sizeof lanes);
    return lanes;
}

static inline bcd_float_lanes bcd_load_floats(const float *x)
{
    bcd_float_lanes lanes;
    memcpy(&lanes, x, sizeof lanes);
    return lanes;
}

static inline void bcd_store(double *x, bcd_lanes lanes) { memcpy(x, &lanes, sizeof lanes); }

/* The lanes that start at x, times a factor. */
static inline bcd_lanes bcd_scaled(double factor, const double *x)
{
    return bcd_mul(bcd_all(factor), bcd_load(x));
}

/* The lanes that start at x, times those at y. */
static inline bcd_lanes bcd_product(const double *x, const double *y)
{
    return bcd_mul(bcd_load(x), bcd_load(y));
}

static inline double bcd_largest_lane(bcd_lanes lanes, double largest)
{
    double parts[BCD_LANES];
    bcd_store(parts, lanes);
    for (int i = 0; i < BCD_LANES; i++)
        largest = parts[i] > largest ? parts[i] : largest;
    return largest;
}

#endif
