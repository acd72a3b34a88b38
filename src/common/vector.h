/* The innermost loops. They are C because Cython has no vector types.
 *
 * A sum is split over independent lanes, in a fixed order, so that it vectorises
 * without a fast-math flag. */
#ifndef BCD_VECTOR_H
#define BCD_VECTOR_H

#include <math.h>
#include <stddef.h>
#include <string.h>

#if defined(__GNUC__)
#if defined(__AVX2__)
#define BCD_LANES 4
#else
#define BCD_LANES 2
#endif
typedef double bcd_lanes __attribute__((vector_size(8 * BCD_LANES)));
#else
#define BCD_LANES 1
typedef double bcd_lanes;
#endif

static inline bcd_lanes bcd_load(const double *x)
{
    bcd_lanes lanes;
    memcpy(&lanes, x, sizeof lanes);
    return lanes;
}

static inline void bcd_store(double *x, bcd_lanes lanes) { memcpy(x, &lanes, sizeof lanes); }

static inline double bcd_dot(ptrdiff_t n, const double *x, const double *y)
{
    bcd_lanes a = {0}, b = {0}, c = {0}, d = {0};
    double parts[BCD_LANES], total = 0;
    ptrdiff_t i = 0;
    for (; i + 4 * BCD_LANES <= n; i += 4 * BCD_LANES) {
        a += bcd_load(x + i) * bcd_load(y + i);
        b += bcd_load(x + i + BCD_LANES) * bcd_load(y + i + BCD_LANES);
        c += bcd_load(x + i + 2 * BCD_LANES) * bcd_load(y + i + 2 * BCD_LANES);
        d += bcd_load(x + i + 3 * BCD_LANES) * bcd_load(y + i + 3 * BCD_LANES);
    }
    for (; i + BCD_LANES <= n; i += BCD_LANES)
        a += bcd_load(x + i) * bcd_load(y + i);
    for (; i < n; i++)
        total += x[i] * y[i];
    bcd_store(parts, (a + b) + (c + d));
#if BCD_LANES == 4
    return total + ((parts[0] + parts[2]) + (parts[1] + parts[3]));
#elif BCD_LANES == 2
    return total + (parts[0] + parts[1]);
#else
    return total + parts[0];
#endif
}

static inline void bcd_axpy(ptrdiff_t n, double a, const double *x, double *y)
{
    ptrdiff_t i = 0;
    for (; i + BCD_LANES <= n; i += BCD_LANES)
        bcd_store(y + i, bcd_load(y + i) + a * bcd_load(x + i));
    for (; i < n; i++)
        y[i] += a * x[i];
}

/* Four rows at a time, which saves three of every four loads and stores of y. */
static inline void bcd_add_rows(ptrdiff_t n, ptrdiff_t count, const double *factors,
                                const int *rows, const double *matrix, double *y)
{
    ptrdiff_t j = 0;
    for (; j + 4 <= count; j += 4) {
        const double *w = matrix + n * rows[j], *x = matrix + n * rows[j + 1];
        const double *u = matrix + n * rows[j + 2], *v = matrix + n * rows[j + 3];
        const double a = factors[j], b = factors[j + 1], c = factors[j + 2], d = factors[j + 3];
        ptrdiff_t i = 0;
        for (; i + BCD_LANES <= n; i += BCD_LANES)
            bcd_store(y + i, bcd_load(y + i) + a * bcd_load(w + i) + b * bcd_load(x + i)
                                 + c * bcd_load(u + i) + d * bcd_load(v + i));
        for (; i < n; i++)
            y[i] += a * w[i] + b * x[i] + c * u[i] + d * v[i];
    }
    for (; j < count; j++)
        bcd_axpy(n, factors[j], matrix + n * rows[j], y);
}

/* n is a multiple of 4. Each piece of y stays in registers while the rows go by. */
static inline void bcd_subtract_product(ptrdiff_t n, ptrdiff_t count, const double *factors,
                                        const double *matrix, ptrdiff_t stride, double *y)
{
    ptrdiff_t i = 0;
    for (; i + 4 * BCD_LANES <= n; i += 4 * BCD_LANES) {
        bcd_lanes a = bcd_load(y + i), b = bcd_load(y + i + BCD_LANES);
        bcd_lanes c = bcd_load(y + i + 2 * BCD_LANES), d = bcd_load(y + i + 3 * BCD_LANES);
        for (ptrdiff_t j = 0; j < count; j++) {
            const double *x = matrix + j * stride + i;
            a -= factors[j] * bcd_load(x);
            b -= factors[j] * bcd_load(x + BCD_LANES);
            c -= factors[j] * bcd_load(x + 2 * BCD_LANES);
            d -= factors[j] * bcd_load(x + 3 * BCD_LANES);
        }
        bcd_store(y + i, a);
        bcd_store(y + i + BCD_LANES, b);
        bcd_store(y + i + 2 * BCD_LANES, c);
        bcd_store(y + i + 3 * BCD_LANES, d);
    }
    for (; i < n; i += BCD_LANES) {
        bcd_lanes even = bcd_load(y + i), odd = {0};
        ptrdiff_t j = 0;
        for (; j + 1 < count; j += 2) {
            even -= factors[j] * bcd_load(matrix + j * stride + i);
            odd -= factors[j + 1] * bcd_load(matrix + (j + 1) * stride + i);
        }
        if (j < count)
            even -= factors[j] * bcd_load(matrix + j * stride + i);
        bcd_store(y + i, even + odd);
    }
}

/* The maximum of doubles vectorises only under fast math, but that of their bits always does,
 * and non-negative doubles are ordered as their bits are. */
static inline double bcd_largest_gap(ptrdiff_t n, const double *x, const double *y)
{
    long long largest = 0, bits;
    double gap;
    for (ptrdiff_t i = 0; i < n; i++) {
        gap = fabs(x[i] - y[i]);
        memcpy(&bits, &gap, sizeof bits);
        largest = bits > largest ? bits : largest;
    }
    memcpy(&gap, &largest, sizeof gap);
    return gap;
}

/* Comparing bits is faster than comparing doubles; the shift drops the sign of a zero. */
static inline ptrdiff_t bcd_find_nonzero(ptrdiff_t n, const double *x, int *indices)
{
    ptrdiff_t count = 0, i = 0;
    unsigned long long bits[4];
    for (; i + 4 <= n; i += 4) {
        memcpy(bits, x + i, sizeof bits);
        if ((bits[0] | bits[1] | bits[2] | bits[3]) << 1)
            for (int j = 0; j < 4; j++) {
                indices[count] = (int)(i + j);
                count += bits[j] << 1 != 0;
            }
    }
    for (; i < n; i++)
        if (x[i] != 0)
            indices[count++] = (int)i;
    return count;
}

/* A flag that another thread may set at any moment. */
static inline int bcd_is_set(const int *flag) { return *(const volatile int *)flag; }

#endif
