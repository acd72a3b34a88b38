/* The innermost loops in single precision, which halves what is read and doubles the lanes. */
#ifndef BCD_SINGLE_H
#define BCD_SINGLE_H

#include "vector.h"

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
    for (; j + 8 <= count; j += 8) {
        const float *x[8];
        float a[8];
        for (int k = 0; k < 8; k++)
            x[k] = matrix + stride * rows[j + k], a[k] = factors[j + k];
        for (ptrdiff_t i = 0; i < n; i++)
            y[i] = (y[i] + a[0] * x[0][i] + a[1] * x[1][i] + a[2] * x[2][i] + a[3] * x[3][i])
                   + (a[4] * x[4][i] + a[5] * x[5][i] + a[6] * x[6][i] + a[7] * x[7][i]);
    }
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

/* The sums over the lanes of four vectors. */
static inline void bcd_sum_floats(const bcd_float_lanes *lanes, float *totals)
{
#if BCD_LANES == 4
    const __m256 halves = _mm256_hadd_ps(_mm256_hadd_ps(lanes[0], lanes[1]),
                                         _mm256_hadd_ps(lanes[2], lanes[3]));
    const __m128 upper = _mm256_extractf128_ps(halves, 1);
    _mm_storeu_ps(totals, _mm_add_ps(_mm256_castps256_ps128(halves), upper));
#else
    enum { LANES = sizeof *lanes / sizeof(float) };
    for (int k = 0; k < 4; k++) {
        float parts[LANES];
        memcpy(parts, lanes + k, sizeof parts);
        totals[k] = 0;
        for (int j = 0; j < LANES; j++)
            totals[k] += parts[j];
    }
#endif
}

/* Four rows at a time, which keeps four reads from memory under way. The last may be repeated.
 * A row's last lanes overlap those before them, and meet zeros there. */
static BCD_SHARED void bcd_float_dots(ptrdiff_t n, ptrdiff_t count, const int *rows,
                                      const float *matrix, const float *x, double *out)
{
    enum { LANES = sizeof(bcd_float_lanes) / sizeof(float) };
    const ptrdiff_t whole = n - n % LANES;
    float last[LANES] = {0};
    if (whole == 0) {
        for (ptrdiff_t j = 0; j < count; j++) {
            out[j] = 0;
            for (ptrdiff_t i = 0; i < n; i++)
                out[j] += x[i] * matrix[n * rows[j] + i];
        }
        return;
    }
    for (ptrdiff_t i = whole; i < n; i++)
        last[LANES - n + i] = x[i];
    for (ptrdiff_t j = 0; j < count; j += 4) {
        const float *row[4];
        bcd_float_lanes sum[4];
        float totals[4];
        for (int k = 0; k < 4; k++) {
            row[k] = matrix + n * rows[j + k < count ? j + k : j];
            sum[k] = bcd_mul_floats(bcd_load_floats(last), bcd_load_floats(row[k] + n - LANES));
        }
        for (ptrdiff_t i = 0; i < whole; i += LANES) {
            const bcd_float_lanes piece = bcd_load_floats(x + i);
            sum[0] = bcd_add_floats(sum[0], bcd_mul_floats(piece, bcd_load_floats(row[0] + i)));
            sum[1] = bcd_add_floats(sum[1], bcd_mul_floats(piece, bcd_load_floats(row[1] + i)));
            sum[2] = bcd_add_floats(sum[2], bcd_mul_floats(piece, bcd_load_floats(row[2] + i)));
            sum[3] = bcd_add_floats(sum[3], bcd_mul_floats(piece, bcd_load_floats(row[3] + i)));
        }
        bcd_sum_floats(sum, totals);
        for (int k = 0; k < 4 && j + k < count; k++)
            out[j + k] = totals[k];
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

#if defined(__AVX2__)
static inline __m256 bcd_abs8(__m256 x) { return _mm256_andnot_ps(_mm256_set1_ps(-0.0f), x); }

/* Append first + j for each lane j that is set, and return the new count. */
static inline ptrdiff_t bcd_list_lanes(__m256 is_set, ptrdiff_t first, int *listed, ptrdiff_t count)
{
    const int bits = _mm256_movemask_ps(is_set);
    for (int j = 0; bits != 0 && j < 8; j++) {
        listed[count] = (int)first + j;
        count += bits >> j & 1;
    }
    return count;
}
#endif

/* Without AVX2, a run this long is first tested by a loop that vectorises. Most list nothing. */
#define BCD_RUN 32

/* A score that is NaN is neither listed nor counted. */
static BCD_SHARED ptrdiff_t bcd_list_scores(ptrdiff_t n, const float *x, float shift,
                                            const float *factor, float limit, int *listed,
                                            float *largest_left)
{
    ptrdiff_t count = 0, i = 0;
    float largest = 0;
#if defined(__AVX2__)
    __m256 left = _mm256_setzero_ps();
    float parts[8];
    for (; i + 8 <= n; i += 8) {
        const __m256 sizes = _mm256_add_ps(bcd_abs8(_mm256_loadu_ps(x + i)), _mm256_set1_ps(shift));
        const __m256 scores = _mm256_mul_ps(sizes, _mm256_loadu_ps(factor + i));
        const __m256 is_above = _mm256_cmp_ps(scores, _mm256_set1_ps(limit), _CMP_GT_OQ);
        left = _mm256_max_ps(_mm256_andnot_ps(is_above, scores), left);
        count = bcd_list_lanes(is_above, i, listed, count);
    }
    _mm256_storeu_ps(parts, left);
    for (int j = 0; j < 8; j++)
        largest = parts[j] > largest ? parts[j] : largest;
#endif
    while (i < n) {
        const ptrdiff_t end = i + BCD_RUN < n ? i + BCD_RUN : n;
        int bits = 0;
        for (ptrdiff_t j = i; j < end; j++)
            bits = bcd_larger_bits((fabsf(x[j]) + shift) * factor[j], bits);
        if (bcd_from_bits(bits) <= limit) {
            largest = bcd_from_bits(bcd_larger_bits(largest, bits));
            i = end;
        }
        for (; i < end; i++) {
            const float score = (fabsf(x[i]) + shift) * factor[i];
            listed[count] = (int)i;
            count += score > limit;
            largest = score <= limit && score > largest ? score : largest;
        }
    }
    *largest_left = largest;
    return count;
}

/* Returns the largest that is finite. */
static inline float bcd_reciprocals(ptrdiff_t n, const double *x, float numerator, float *y)
{
    int largest = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        y[i] = numerator / (float)x[i];
        largest = bcd_larger_bits(y[i] < INFINITY ? y[i] : 0, largest);
    }
    return bcd_from_bits(largest);
}

static BCD_SHARED ptrdiff_t bcd_list_float_excesses(ptrdiff_t n, const float *x, const float *y,
                                                    const float *allowed, const float *unit,
                                                    float limit, int *listed)
{
    ptrdiff_t count = 0, i = 0;
#if defined(__AVX2__)
    for (; i + 8 <= n; i += 8) {
        const __m256 gaps = bcd_abs8(_mm256_sub_ps(_mm256_loadu_ps(x + i), _mm256_loadu_ps(y + i)));
        const __m256 excesses = _mm256_mul_ps(_mm256_sub_ps(gaps, _mm256_loadu_ps(allowed + i)),
                                              _mm256_loadu_ps(unit + i));
        const __m256 is_above = _mm256_cmp_ps(excesses, _mm256_set1_ps(limit), _CMP_GT_OQ);
        count = bcd_list_lanes(is_above, i, listed, count);
    }
#endif
    for (; i < n; i += BCD_RUN) {
        const ptrdiff_t end = i + BCD_RUN < n ? i + BCD_RUN : n;
        int bits = 0;
        for (ptrdiff_t j = i; j < end; j++)
            bits = bcd_larger_bits((fabsf(x[j] - y[j]) - allowed[j]) * unit[j], bits);
        for (ptrdiff_t j = bcd_from_bits(bits) > limit ? i : end; j < end; j++) {
            listed[count] = (int)j;
            count += (fabsf(x[j] - y[j]) - allowed[j]) * unit[j] > limit;
        }
    }
    return count;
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
#ifdef BCD_X86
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
