/* Loops that each replace several NumPy passes. Their plain twins are in the Python files beside this one.
 *
 * Sums run in LANES separate parts, so compilers vectorise them without reordering, and results are repeatable. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define LANES 16
#define INLINE static inline __attribute__((always_inline))
/* Older versions of Clang export such functions under other names. */
#if defined(__x86_64__) && defined(__GLIBC__) && (!defined(__clang__) || __clang_major__ >= 19)
#define FOR_EACH_CPU __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define FOR_EACH_CPU
#endif

/* A `Spectra` of product.py. Steps count floats. */
typedef struct {
    const float *values;
    const int64_t *picks;
    ptrdiff_t bands, lines, pixels, band_step, line_step, pixel_step;
    float gain, fill;
} Spectra;

INLINE float centred_value(float stored, Spectra spectra, float mean) {
    return (stored > spectra.fill ? stored : NAN) * spectra.gain - mean;
}

/* Where the stretch of neighbouring bands that begins at `first` ends. */
INLINE ptrdiff_t end_of_run(const int64_t *picks, ptrdiff_t first, ptrdiff_t most) {
    ptrdiff_t end = first + 1;
    while (end < most && picks[end] == picks[end - 1] + 1) end++;
    return end;
}

INLINE float total(const float *lanes) {
    float sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += lanes[lane];
    return sum;
}

/* For spectra whose pixels are adjacent. `centred` is (bands, lines, pixels). */
FOR_EACH_CPU void centre_by_band(Spectra spectra, const float *mean, const float *weights, float *restrict centred,
                                 float *restrict weighted, float *restrict plain) {
    memset(weighted, 0, spectra.lines * spectra.pixels * sizeof(float));
    memset(plain, 0, spectra.lines * spectra.pixels * sizeof(float));
    for (ptrdiff_t band = 0; band < spectra.bands; band++)
        for (ptrdiff_t line = 0; line < spectra.lines; line++, centred += spectra.pixels) {
            const float *values = spectra.values + spectra.picks[band] * spectra.band_step + line * spectra.line_step;
            const float centre = mean[band], weight = weights[band];
            for (ptrdiff_t pixel = 0, first = line * spectra.pixels; pixel < spectra.pixels; pixel++) {
                float value = centred[pixel] = centred_value(values[pixel], spectra, centre);
                weighted[first + pixel] += weight * (value * value);
                plain[first + pixel] += value * value;
            }
        }
}

/* For spectra whose bands are adjacent. `centred` is (lines, pixels, bands). */
FOR_EACH_CPU void centre_by_pixel(Spectra spectra, const float *mean, const float *weights, float *restrict centred,
                                  float *restrict weighted, float *restrict plain) {
    const ptrdiff_t bands = spectra.bands;
    for (ptrdiff_t first = 0, end; first < bands; first = end) {
        end = end_of_run(spectra.picks, first, bands);
        const float *start = spectra.values + spectra.picks[first];
        for (ptrdiff_t line = 0, done = 0; line < spectra.lines; line++)
            for (ptrdiff_t pixel = 0; pixel < spectra.pixels; pixel++, done += bands) {
                const float *run = start + line * spectra.line_step + pixel * spectra.pixel_step;
                for (ptrdiff_t band = first; band < end; band++)
                    centred[done + band] = centred_value(run[band - first], spectra, mean[band]);
            }
    }
    for (ptrdiff_t pixel = 0; pixel < spectra.lines * spectra.pixels; pixel++, centred += bands) {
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

/* 1 - (1 + r)/e^r. A wide kernel's values all lie near 1, so this is written to keep its digits as r nears 0.
 * With e^-r = 2^-n e^f and |f| < 0.35, the terms that cancel for n = 0 do so exactly. */
INLINE float matern_drop(float square) {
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
INLINE void add_landmarks(const float *squares, ptrdiff_t landmarks, ptrdiff_t pixels, const float *weights,
                          float *restrict sums, float *restrict nearest) {
    for (ptrdiff_t landmark = 0; landmark < landmarks; landmark++, squares += pixels)
        for (ptrdiff_t pixel = 0; pixel < pixels; pixel++) {
            float square = fabsf(squares[pixel]);
            nearest[pixel] = square < nearest[pixel] ? square : nearest[pixel];
            sums[pixel] -= weights[landmark] * matern_drop(square);
        }
}

FOR_EACH_CPU void matern_sums(const float *squares, ptrdiff_t landmarks, ptrdiff_t pixels, const float *weights,
                              float *restrict sums, float *restrict nearest) {
    for (ptrdiff_t pixel = 0; pixel < pixels; pixel++) sums[pixel] = 0, nearest[pixel] = INFINITY;
    add_landmarks(squares, landmarks, pixels, weights, sums, nearest);
}

/* Adds to `sums` a piecewise-linear curve of each term, less its height at the first knot. */
FOR_EACH_CPU void add_ramps(const float *terms, ptrdiff_t n_terms, ptrdiff_t pixels, const float *knots,
                            const float *slopes, ptrdiff_t segments, float *restrict sums) {
    for (ptrdiff_t term = 0; term < n_terms; term++, terms += pixels, knots++)
        for (ptrdiff_t segment = 0; segment < segments; segment++, knots++, slopes++) {
            const float low = knots[0], high = knots[1], slope = *slopes;
            for (ptrdiff_t pixel = 0; pixel < pixels; pixel++) {
                float raised = terms[pixel] < low ? low : terms[pixel];
                sums[pixel] += slope * ((raised > high ? high : raised) - low);
            }
        }
}

INLINE void interleave(const uint8_t *planes, int size, ptrdiff_t count, uint8_t *restrict numbers) {
    for (ptrdiff_t number = 0; number < count; number++)
#pragma GCC unroll 4
        for (int byte = 0; byte < size; byte++) numbers[number * size + byte] = planes[byte * count + number];
}

/* For numbers of 2 or 4 bytes. Only a size that the compiler knows is vectorised. */
void unshuffle(const uint8_t *planes, ptrdiff_t size, ptrdiff_t count, uint8_t *restrict numbers) {
    size == 2 ? interleave(planes, 2, count, numbers) : interleave(planes, 4, count, numbers);
}

#if defined(__x86_64__)
#include "fused.h"
#else
int can_fuse(void) { return 0; }
#endif
