/* The innermost loops. They are C because Cython has no vector types.
 *
 * A sum is split over independent lanes, in a fixed order, so that it vectorises
 * without a fast-math flag. */
#ifndef BCD_VECTOR_H
#define BCD_VECTOR_H

#include <math.h>
#include <stddef.h>

#include "lanes.h"

/* A long loop gains nothing from being inlined, and would be compiled again for each caller. */
#if defined(__GNUC__)
#define BCD_SHARED __attribute__((noinline))
#elif defined(_MSC_VER)
#define BCD_SHARED __declspec(noinline)
#else
#define BCD_SHARED
#endif

static inline double bcd_dot(ptrdiff_t n, const double *x, const double *y)
{
    bcd_lanes a = {0}, b = {0}, c = {0}, d = {0};
    double parts[BCD_LANES], total = 0;
    ptrdiff_t i = 0;
    for (; i + 4 * BCD_LANES <= n; i += 4 * BCD_LANES) {
        a = bcd_add(a, bcd_product(x + i, y + i));
        b = bcd_add(b, bcd_product(x + i + BCD_LANES, y + i + BCD_LANES));
        c = bcd_add(c, bcd_product(x + i + 2 * BCD_LANES, y + i + 2 * BCD_LANES));
        d = bcd_add(d, bcd_product(x + i + 3 * BCD_LANES, y + i + 3 * BCD_LANES));
    }
    for (; i + BCD_LANES <= n; i += BCD_LANES)
        a = bcd_add(a, bcd_product(x + i, y + i));
    for (; i < n; i++)
        total += x[i] * y[i];
    bcd_store(parts, bcd_add(bcd_add(a, b), bcd_add(c, d)));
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
    const ptrdiff_t whole = n - n % BCD_LANES;
    for (ptrdiff_t i = 0; i < whole; i += BCD_LANES)
        bcd_store(y + i, bcd_add(bcd_load(y + i), bcd_scaled(a, x + i)));
    for (ptrdiff_t i = whole; i < n; i++)
        y[i] += a * x[i];
}

/* Four rows at a time, which saves three of every four loads and stores of y. */
static BCD_SHARED void bcd_add_rows(ptrdiff_t n, ptrdiff_t count, const double *factors,
                                const int *rows, const double *matrix, ptrdiff_t stride,
                                double *y)
{
    ptrdiff_t j = 0;
    for (; j + 4 <= count; j += 4) {
        const double *w = matrix + stride * rows[j], *x = matrix + stride * rows[j + 1];
        const double *u = matrix + stride * rows[j + 2], *v = matrix + stride * rows[j + 3];
        const double a = factors[j], b = factors[j + 1], c = factors[j + 2], d = factors[j + 3];
        ptrdiff_t i = 0;
        for (; i + BCD_LANES <= n; i += BCD_LANES) {
            bcd_lanes sum = bcd_add(bcd_load(y + i), bcd_scaled(a, w + i));
            sum = bcd_add(sum, bcd_scaled(b, x + i));
            sum = bcd_add(sum, bcd_scaled(c, u + i));
            bcd_store(y + i, bcd_add(sum, bcd_scaled(d, v + i)));
        }
        for (; i < n; i++)
            y[i] += a * w[i] + b * x[i] + c * u[i] + d * v[i];
    }
    for (; j < count; j++)
        bcd_axpy(n, factors[j], matrix + stride * rows[j], y);
}

/* n is a multiple of 4. Each piece of y stays in registers while the rows go by. */
static BCD_SHARED void bcd_subtract_product(ptrdiff_t n, ptrdiff_t count, const double *factors,
                                        const double *matrix, ptrdiff_t stride, double *y)
{
    ptrdiff_t i = 0;
    for (; i + 4 * BCD_LANES <= n; i += 4 * BCD_LANES) {
        bcd_lanes a = bcd_load(y + i), b = bcd_load(y + i + BCD_LANES);
        bcd_lanes c = bcd_load(y + i + 2 * BCD_LANES), d = bcd_load(y + i + 3 * BCD_LANES);
        for (ptrdiff_t j = 0; j < count; j++) {
            const double *x = matrix + j * stride + i;
            a = bcd_sub(a, bcd_scaled(factors[j], x));
            b = bcd_sub(b, bcd_scaled(factors[j], x + BCD_LANES));
            c = bcd_sub(c, bcd_scaled(factors[j], x + 2 * BCD_LANES));
            d = bcd_sub(d, bcd_scaled(factors[j], x + 3 * BCD_LANES));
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
            even = bcd_sub(even, bcd_scaled(factors[j], matrix + j * stride + i));
            odd = bcd_sub(odd, bcd_scaled(factors[j + 1], matrix + (j + 1) * stride + i));
        }
        if (j < count)
            even = bcd_sub(even, bcd_scaled(factors[j], matrix + j * stride + i));
        bcd_store(y + i, bcd_add(even, odd));
    }
}

static inline double bcd_largest_excess(ptrdiff_t n, const double *x, const double *y,
                                        const double *allowed, const double *unit)
{
    bcd_lanes worst = {0};
    double rest = 0;
    ptrdiff_t i = 0;
    for (; i + BCD_LANES <= n; i += BCD_LANES) {
        bcd_lanes gap = bcd_sub(bcd_load(x + i), bcd_load(y + i));
        bcd_lanes excess = bcd_sub(bcd_abs(gap), bcd_load(allowed + i));
        worst = bcd_max(bcd_mul(excess, bcd_load(unit + i)), worst);
    }
    for (; i < n; i++) {
        double excess = (fabs(x[i] - y[i]) - allowed[i]) * unit[i];
        rest = excess > rest ? excess : rest;
    }
    return bcd_largest_lane(worst, rest);
}

/* The inverse of a sparse matrix decays into subnormal numbers, which are slow. Adding this and
 * taking it away again turns them into zeros, and changes nothing above 1e-84. */
#define BCD_DUST 1e-100

static inline double bcd_without_dust(double x) { return (x + BCD_DUST) - BCD_DUST; }

static inline void bcd_drop_dust(ptrdiff_t n, double *x)
{
    for (ptrdiff_t i = 0; i < n; i++)
        x[i] = bcd_without_dust(x[i]);
}

static inline double bcd_move_past(ptrdiff_t n, const double *goal, double overshoot,
                                   const double *centre, const double *radius,
                                   const double *unit, double *x)
{
    const bcd_lanes zero = {0};
    bcd_lanes worst = zero;
    double rest = 0;
    ptrdiff_t i = 0;
    for (; i + BCD_LANES <= n; i += BCD_LANES) {
        bcd_lanes next = bcd_load(goal + i), gap = bcd_sub(next, bcd_load(x + i));
        worst = bcd_max(bcd_mul(bcd_abs(gap), bcd_load(unit + i)), worst);
        if (overshoot > 0) {
            bcd_lanes offset = bcd_sub(next, bcd_load(centre + i));
            bcd_lanes above = bcd_max(bcd_sub(bcd_load(radius + i), offset), zero);
            bcd_lanes below = bcd_max(bcd_add(bcd_load(radius + i), offset), zero);
            bcd_lanes step = bcd_neg(bcd_max(bcd_mul(bcd_all(-overshoot), gap), bcd_neg(above)));
            next = bcd_add(next, bcd_max(step, bcd_neg(below)));
        }
        bcd_store(x + i, bcd_sub(bcd_add(next, bcd_all(BCD_DUST)), bcd_all(BCD_DUST)));
    }
    for (; i < n; i++) {
        double gap = goal[i] - x[i], offset = goal[i] - centre[i];
        double room = radius[i] - (gap > 0 ? offset : -offset), step = overshoot * fabs(gap);
        rest = fabs(gap) * unit[i] > rest ? fabs(gap) * unit[i] : rest;
        step = step < room ? step : room > 0 ? room : 0;
        x[i] = (goal[i] + copysign(step, gap) + BCD_DUST) - BCD_DUST;
    }
    return bcd_largest_lane(worst, rest);
}

static inline double bcd_tightness(ptrdiff_t n, const double *goal, const double *x,
                                   const double *centre, const double *radius, double extra)
{
    const bcd_lanes zero = {0};
    bcd_lanes worst = zero;
    double rest = 0;
    ptrdiff_t i = 0;
    for (; i + BCD_LANES <= n; i += BCD_LANES) {
        bcd_lanes gap = bcd_sub(bcd_load(goal + i), bcd_load(x + i));
        bcd_lanes offset = bcd_sub(bcd_load(goal + i), bcd_load(centre + i));
        bcd_lanes above = bcd_max(bcd_sub(bcd_load(radius + i), offset), zero);
        bcd_lanes below = bcd_max(bcd_add(bcd_load(radius + i), offset), zero);
        bcd_lanes upwards = bcd_div(gap, bcd_add(above, bcd_all(extra)));
        bcd_lanes downwards = bcd_div(bcd_neg(gap), bcd_add(below, bcd_all(extra)));
        worst = bcd_max(bcd_max(upwards, downwards), worst);
    }
    for (; i < n; i++) {
        double gap = goal[i] - x[i], offset = goal[i] - centre[i];
        double room = fmax(radius[i] - (gap > 0 ? offset : -offset), 0) + extra;
        rest = fmax(fabs(gap) / room, rest);
    }
    return bcd_largest_lane(worst, rest);
}

/* A flag that another thread may set at any moment. */
static inline int bcd_is_set(const int *flag) { return *(const volatile int *)flag; }

#endif
