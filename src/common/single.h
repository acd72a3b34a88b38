/* The innermost loops in single precision, which halves what is read and doubles the lanes. */
#ifndef BCD_SINGLE_H
#define BCD_SINGLE_H

#include "vector.h"

#if defined(__SSE2__) || defined(_M_X64)
#include <xmmintrin.h>
#define BCD_SSE
#endif

#if defined(__GNUC__)
typedef float bcd_float_lanes __attribute__((vector_size(8 * BCD_LANES)));
#else
typedef float bcd_float_lanes;
#endif

/* What is below 1e-18 becomes zero, so that no product of two is a subnormal float. */
static inline void bcd_to_single(ptrdiff_t n, const double *x, float *y)
{
    for (ptrdiff_t i = 0; i < n; i++)
        y[i] = (float)((x[i] + 0.01) - 0.01);
}

static inline void bcd_to_double(ptrdiff_t n, const float *x, double *y)
{
    for (ptrdiff_t i = 0; i < n; i++)
        y[i] = x[i];
}

static BCD_SHARED void bcd_add_float_rows(ptrdiff_t n, ptrdiff_t count, const float *factors,
                                      const int *rows, const float *matrix, ptrdiff_t stride,
                                      float *__restrict y)
{
    ptrdiff_t j = 0;
    for (; j + 4 <= count; j += 4) {
        const float *w = matrix + stride * rows[j], *x = matrix + stride * rows[j + 1];
        const float *u = matrix + stride * rows[j + 2], *v = matrix + stride * rows[j + 3];
        const float a = factors[j], b = factors[j + 1], c = factors[j + 2], d = factors[j + 3];
        for (ptrdiff_t i = 0; i < n; i++)
            y[i] = y[i] + a * w[i] + b * x[i] + c * u[i] + d * v[i];
    }
    for (; j < count; j++) {
        const float *x = matrix + stride * rows[j], a = factors[j];
        for (ptrdiff_t i = 0; i < n; i++)
            y[i] += a * x[i];
    }
}

static inline bcd_float_lanes bcd_load_floats(const float *x)
{
    bcd_float_lanes lanes;
    memcpy(&lanes, x, sizeof lanes);
    return lanes;
}

static inline float bcd_sum_floats(bcd_float_lanes lanes)
{
    enum { LANES = sizeof lanes / sizeof(float) };
    float parts[LANES];
    memcpy(parts, &lanes, sizeof parts);
    for (int half = LANES / 2; half > 0; half /= 2)
        for (int j = 0; j < half; j++)
            parts[j] += parts[j + half];
    return parts[0];
}

/* Four rows at a time, which keeps four reads from memory under way. The last may be repeated. */
static BCD_SHARED void bcd_float_dots(ptrdiff_t n, ptrdiff_t count, const int *rows,
                                      const float *matrix, const float *x, double *out)
{
    enum { LANES = sizeof(bcd_float_lanes) / sizeof(float) };
    const ptrdiff_t whole = n - n % LANES;
    for (ptrdiff_t j = 0; j < count; j += 4) {
        const float *row[4];
        bcd_float_lanes sum[4] = {0};
        for (int k = 0; k < 4; k++)
            row[k] = matrix + n * rows[j + k < count ? j + k : j];
        for (ptrdiff_t i = 0; i < whole; i += LANES) {
            const bcd_float_lanes piece = bcd_load_floats(x + i);
            sum[0] += piece * bcd_load_floats(row[0] + i);
            sum[1] += piece * bcd_load_floats(row[1] + i);
            sum[2] += piece * bcd_load_floats(row[2] + i);
            sum[3] += piece * bcd_load_floats(row[3] + i);
        }
        for (int k = 0; k < 4 && j + k < count; k++) {
            float total = bcd_sum_floats(sum[k]);
            for (ptrdiff_t i = whole; i < n; i++)
                total += x[i] * row[k][i];
            out[j + k] = total;
        }
    }
}

/* Non-negative floats are ordered as their bits are, and a maximum of integers vectorises. */
static inline int bcd_larger_bits(float x, int largest)
{
    int bits;
    memcpy(&bits, &x, sizeof bits);
    return bits > largest ? bits : largest;
}

static inline float bcd_from_bits(int bits)
{
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

static inline float bcd_largest_score(ptrdiff_t n, const float *x, float shift, const float *factor)
{
    int largest = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        largest = bcd_larger_bits((fabsf(x[i]) + shift) * factor[i], largest);
    return bcd_from_bits(largest);
}

static inline float bcd_largest_float_excess(ptrdiff_t n, const float *x, const float *y,
                                             const float *allowed, const float *unit)
{
    int largest = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        largest = bcd_larger_bits((fabsf(x[i] - y[i]) - allowed[i]) * unit[i], largest);
    return bcd_from_bits(largest);
}

static inline float bcd_move_floats_past(ptrdiff_t n, const float *goal, float overshoot,
                                         const float *centre, const float *radius,
                                         const float *unit, float *__restrict x)
{
    const float dust = 1e-11f;
    int largest = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        float gap = goal[i] - x[i], offset = goal[i] - centre[i], step = overshoot * gap;
        float above = radius[i] - offset, below = -radius[i] - offset;
        above = above > 0 ? above : 0;
        below = below < 0 ? below : 0;
        step = step < above ? step : above;
        step = step > below ? step : below;
        largest = bcd_larger_bits(fabsf(gap) * unit[i], largest);
        x[i] = (goal[i] + step + dust) - dust;
    }
    return bcd_from_bits(largest);
}

/* Each row takes one whole cache line, which is fetched well before it is written. */
static BCD_SHARED void bcd_mirror_panel(float *matrix, ptrdiff_t size, ptrdiff_t first)
{
    for (ptrdiff_t i = 0; i < size; i += 4) {
        const float *source = matrix + first * size + i;
        float *target = matrix + i * size + first;
#ifdef BCD_SSE
        for (ptrdiff_t ahead = 16; ahead < 20 && i + ahead < size; ahead++)
            _mm_prefetch((const char *)(target + ahead * size), _MM_HINT_T0);
        for (int j = 0; j < 16; j += 4) {
            __m128 a = _mm_loadu_ps(source + j * size), b = _mm_loadu_ps(source + (j + 1) * size);
            __m128 c = _mm_loadu_ps(source + (j + 2) * size);
            __m128 d = _mm_loadu_ps(source + (j + 3) * size);
            _MM_TRANSPOSE4_PS(a, b, c, d);
            _mm_storeu_ps(target + j, a);
            _mm_storeu_ps(target + size + j, b);
            _mm_storeu_ps(target + 2 * size + j, c);
            _mm_storeu_ps(target + 3 * size + j, d);
        }
#else
        for (int k = 0; k < 4; k++)
            for (int j = 0; j < 16; j++)
                target[k * size + j] = source[j * size + k];
#endif
    }
}

#endif
