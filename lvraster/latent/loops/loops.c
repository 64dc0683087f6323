/* Float32 loops that each replace several NumPy passes. Their plain twins are in __init__.py.
 *
 * Sums run in LANES separate parts, so compilers vectorise them without reordering, and results are repeatable. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define LANES 16

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__)
#define FOR_EACH_CPU __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define FOR_EACH_CPU
#endif

static inline float total(const float *lanes) {
    float sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += lanes[lane];
    return sum;
}

/* For spectra whose pixels are adjacent. `centred` is (bands, pixels). */
FOR_EACH_CPU void centre_by_band(const float *spectra, ptrdiff_t stride, ptrdiff_t pixels, const int64_t *rows,
                                 ptrdiff_t bands, float gain, const float *mean, const float *weights,
                                 float *restrict centred, float *restrict weighted, float *restrict plain) {
    memset(weighted, 0, pixels * sizeof(float));
    memset(plain, 0, pixels * sizeof(float));
    for (ptrdiff_t band = 0; band < bands; band++, centred += pixels) {
        const float *values = spectra + rows[band] * stride, centre = mean[band], weight = weights[band];
        for (ptrdiff_t pixel = 0; pixel < pixels; pixel++) {
            float value = centred[pixel] = values[pixel] * gain - centre;
            weighted[pixel] += weight * (value * value);
            plain[pixel] += value * value;
        }
    }
}

/* For spectra whose bands are adjacent. `centred` is (pixels, bands). */
FOR_EACH_CPU void centre_by_pixel(const float *spectra, ptrdiff_t stride, ptrdiff_t pixels, const int64_t *rows,
                                  ptrdiff_t bands, float gain, const float *mean, const float *weights,
                                  float *restrict centred, float *restrict weighted, float *restrict plain) {
    for (ptrdiff_t first = 0, end = 1; first < bands; first = end++) {
        while (end < bands && rows[end] == rows[end - 1] + 1) end++;
        for (ptrdiff_t pixel = 0; pixel < pixels; pixel++) {
            const float *run = spectra + pixel * stride + rows[first];
            for (ptrdiff_t band = first; band < end; band++)
                centred[pixel * bands + band] = run[band - first] * gain - mean[band];
        }
    }
    for (ptrdiff_t pixel = 0; pixel < pixels; pixel++, centred += bands) {
        float with_weights[LANES] = {0}, without[LANES] = {0};
        for (ptrdiff_t start = 0; start < bands; start += LANES) {
            int count = bands - start < LANES ? bands - start : LANES;
            for (int lane = 0; lane < count; lane++) {
                float square = centred[start + lane] * centred[start + lane];
                with_weights[lane] += weights[start + lane] * square;
                without[lane] += square;
            }
        }
        weighted[pixel] = total(with_weights), plain[pixel] = total(without);
    }
}

/* With AVX-512, the sums for LANES axes and LANES pixels fit in registers, so no centred spectrum is ever stored. */
#if defined(__x86_64__) && defined(__GNUC__)
typedef float lanes __attribute__((vector_size(LANES * sizeof(float)), aligned(sizeof(float)), may_alias));

int can_project(void) { return __builtin_cpu_supports("avx512f"); }

/* As centre_by_band and a matrix product, for at least LANES pixels. `axes` is (groups, bands, LANES). */
__attribute__((target("avx512f"))) void project(const float *spectra, ptrdiff_t stride, ptrdiff_t pixels,
                                                const int64_t *rows, ptrdiff_t bands, float gain, const float *mean,
                                                const float *weights, const float *axes, ptrdiff_t n_axes,
                                                float *products, ptrdiff_t products_stride) {
    for (ptrdiff_t next = 0; next < pixels; next += LANES) {
        /* The last pixels overlap those before them. */
        ptrdiff_t pixel = next + LANES > pixels ? pixels - LANES : next;
        for (ptrdiff_t first = 0; first < n_axes; first += LANES) {
            lanes sums[LANES] = {{0}}, weighted = {0}, plain = {0};
            for (ptrdiff_t band = 0; band < bands; band++) {
                const float *values = spectra + rows[band] * stride + pixel;
                __builtin_prefetch(values + 2 * LANES, 0, 2);
                lanes value = *(const lanes *)values * gain - mean[band];
                weighted += value * (value * weights[band]), plain += value * value;
#pragma GCC unroll 16
                for (int axis = 0; axis < LANES; axis++) sums[axis] += value * axes[first * bands + band * LANES + axis];
            }
#pragma GCC unroll 16
            for (int axis = 0; axis < LANES; axis++)
                if (first + axis < n_axes) *(lanes *)(products + (first + axis) * products_stride + pixel) = sums[axis];
            *(lanes *)(products + n_axes * products_stride + pixel) = weighted;
            *(lanes *)(products + (n_axes + 1) * products_stride + pixel) = plain;
        }
    }
}
#else
int can_project(void) { return 0; }
#endif

/* 1 - (1 + r)/e^r. A wide kernel's values all lie near 1, so this is written to keep its digits as r nears 0.
 * With e^-r = 2^-n e^f and |f| < 0.35, the terms that cancel for n = 0 do so exactly. */
static inline float matern_drop(float square) {
    const float ln2 = 0.69314718f, rounder = 12582912.0f;
    float r = sqrtf(square > 6400 ? 6400 : square), shifted = r * (1 / ln2) + rounder, power;
    uint32_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (127 - (bits & 127)) << 23;
    memcpy(&power, &bits, sizeof power);
    float whole = (shifted - rounder) * ln2, f = whole - r;
    float tail = 1.f / 2 + f * (1.f / 6 + f * (1.f / 24 + f * (1.f / 120 + f * (1.f / 720 + f * (1.f / 5040)))));
    return (1 - power * (1 + whole)) - power * f * (r + (1 + r) * f * tail);
}

/* `squares` is (landmarks, pixels). */
FOR_EACH_CPU void matern_sums(const float *squares, ptrdiff_t landmarks, ptrdiff_t pixels, const float *weights,
                              float *restrict sums, float *restrict nearest) {
    for (ptrdiff_t pixel = 0; pixel < pixels; pixel++) sums[pixel] = 0, nearest[pixel] = INFINITY;
    for (ptrdiff_t landmark = 0; landmark < landmarks; landmark++, squares += pixels)
        for (ptrdiff_t pixel = 0; pixel < pixels; pixel++) {
            float square = fabsf(squares[pixel]);
            nearest[pixel] = square < nearest[pixel] ? square : nearest[pixel];
            sums[pixel] -= weights[landmark] * matern_drop(square);
        }
}
