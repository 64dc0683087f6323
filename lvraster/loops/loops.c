/* The loops where a map's time goes. Their plain twins are in the Python files beside this one.
 *
 * This one source is built for each kind of processor; only the width of a vector differs. Pixels go through in tiles,
 * and the sums for ROWS rows of a matrix and one tile stay in registers. That is quicker than BLAS, which first copies
 * both operands, and lets the work around a product be done while the tile is at hand. */

#include <stddef.h>
#include <stdint.h>

#if defined(__AVX512F__)
enum { LANES = 16, VECTORS = 2 };
#elif defined(__AVX2__)
enum { LANES = 8, VECTORS = 2 };
#elif defined(__aarch64__)
enum { LANES = 4, VECTORS = 4 };
#else
enum { LANES = 4, VECTORS = 2 };
#endif
/* library.py knows ROWS and the largest PIXELS. */
enum { ROWS = 6, PIXELS = LANES * VECTORS };

#if defined(_WIN32)
#define EXPORTED __declspec(dllexport)
/* The two functions that a C library would bring. Without `volatile`, the copy would be compiled to a call of itself. */
int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
void *memcpy(void *to, const void *from, __SIZE_TYPE__ size) {
    while (size--) ((volatile char *)to)[size] = ((const char *)from)[size];
    return to;
}
#else
#define EXPORTED
#endif
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t Bits __attribute__((vector_size(4 * LANES)));
/* One number for each pixel of a tile. */
typedef float Row[PIXELS];

/* A `Spectra` of product.py. Steps count floats. */
typedef struct {
    const float *values;
    const int64_t *picks;
    ptrdiff_t bands, lines, pixels, band_step, line_step, pixel_step;
    float gain, fill;
} Spectra;

INLINE int at_most(int most, ptrdiff_t count) { return count < most ? count : most; }

/* A size that the compiler knows is copied without a call. */
INLINE void copy(float *restrict to, const float *restrict from, int count) {
    if (count == PIXELS) __builtin_memcpy(to, from, sizeof(Row));
    else __builtin_memcpy(to, from, count * sizeof(float));
}

/* ROWS rows of a matrix, given as (depth, ROWS), times a tile. */
INLINE void multiply(const float *matrix, const Row *tile, ptrdiff_t depth, Row *products) {
    Vector sums[ROWS][VECTORS] = {{{0}}};
    for (ptrdiff_t step = 0; step < depth; step++, matrix += ROWS)
        UNROLLED for (int row = 0; row < ROWS; row++)
            UNROLLED for (int part = 0; part < VECTORS; part++)
                sums[row][part] += ((const Vector *)tile[step])[part] * matrix[row];
    UNROLLED for (int row = 0; row < ROWS; row++)
        UNROLLED for (int part = 0; part < VECTORS; part++) ((Vector *)products[row])[part] = sums[row][part];
}

/* Fills a tile with `count` spectra from `values` on, scaled and less their mean, and NaN for fill. `norms` gets their
 * sums of squares, with the weights and without. */
INLINE void load(const Spectra *spectra, const float *values, ptrdiff_t step, int count, const float *ahead,
                 const float *mean, const float *weights, Row *restrict tile, Row *restrict norms) {
    const float gain = spectra->gain, fill = spectra->fill;
    Vector weighted[VECTORS] = {{0}}, plain[VECTORS] = {{0}};
    for (ptrdiff_t band = 0; band < spectra->bands; band++) {
        const ptrdiff_t at = spectra->picks[band] * spectra->band_step;
        for (int lane = 0; lane < PIXELS; lane += 16)
            __builtin_prefetch(ahead + (step == 1 ? at : at * PIXELS) + lane, 0, 2);
        UNROLLED for (int part = 0; part < VECTORS; part++) {
            Vector value;
            if (step == 1 && count == PIXELS) value = ((const Vector *)(values + at))[part];
            else UNROLLED for (int lane = 0; lane < LANES; lane++)
                value[lane] = values[at + at_most(count - 1, part * LANES + lane) * step];
            /* A comparison sets every bit where it holds, and that is a NaN. */
            value = (Vector)((Bits)value | (value <= fill)) * gain - mean[band];
            ((Vector *)tile[band])[part] = value;
            weighted[part] += value * value * weights[band], plain[part] += value * value;
        }
    }
    UNROLLED for (int part = 0; part < VECTORS; part++)
        ((Vector *)norms[0])[part] = weighted[part], ((Vector *)norms[1])[part] = plain[part];
}

/* A `Product` of product.py. `out` is (axes + 2, lines, pixels), and `out_step` leads from one row to the next. */
EXPORTED void project(const Spectra *spectra, const float *mean, const float *weights, const float *axes,
                      ptrdiff_t n_axes, Row *tile, float *out, ptrdiff_t out_step) {
    const ptrdiff_t step = spectra->pixel_step, padded = (spectra->pixels + PIXELS - 1) / PIXELS * PIXELS;
    Row rows[ROWS];
    for (ptrdiff_t line = 0; line < spectra->lines; line++, out += spectra->pixels)
        for (ptrdiff_t pixel = 0; pixel < spectra->pixels; pixel += PIXELS) {
            const int count = at_most(PIXELS, spectra->pixels - pixel);
            const float *values = spectra->values + line * spectra->line_step + pixel * step;
            /* Asking for the tile after the next hides the wait for memory. */
            const float *ahead = values + 2 * PIXELS * step;
            if (pixel + 2 * PIXELS >= padded) ahead += spectra->line_step - padded * step;
            /* Two calls, so that the usual case is compiled on its own. */
            if (step == 1 && count == PIXELS) load(spectra, values, 1, PIXELS, ahead, mean, weights, tile, rows);
            else load(spectra, values, step, count, ahead, mean, weights, tile, rows);
            for (int row = 0; row < 2; row++) copy(out + (n_axes + row) * out_step + pixel, rows[row], count);
            for (ptrdiff_t first = 0; first < n_axes; first += ROWS) {
                multiply(axes + first * spectra->bands, tile, spectra->bands, rows);
                for (int row = 0; row < at_most(ROWS, n_axes - first); row++)
                    copy(out + (first + row) * out_step + pixel, rows[row], count);
            }
        }
}

/* For spectra whose pixels are adjacent. `out` is (bands, lines, pixels). */
EXPORTED void pick(const Spectra *spectra, float *restrict out) {
    const float gain = spectra->gain, fill = spectra->fill;
    for (ptrdiff_t band = 0; band < spectra->bands; band++)
        for (ptrdiff_t line = 0; line < spectra->lines; line++, out += spectra->pixels) {
            const float *values = spectra->values + spectra->picks[band] * spectra->band_step + line * spectra->line_step;
            for (ptrdiff_t pixel = 0; pixel < spectra->pixels; pixel++)
                out[pixel] = (values[pixel] > fill ? values[pixel] : __builtin_nanf("")) * gain;
        }
}

/* Compilers turn these loops into one instruction each. */
INLINE Vector least_of(Vector one, Vector other) {
    for (int lane = 0; lane < LANES; lane++) other[lane] = one[lane] < other[lane] ? one[lane] : other[lane];
    return other;
}

INLINE Vector root_of(Vector squares) {
    for (int lane = 0; lane < LANES; lane++) squares[lane] = __builtin_sqrtf(squares[lane]);
    return squares;
}

/* 1 - (1 + r)/e^r. A wide kernel's values all lie near 1, so this is written to keep its digits as r nears 0.
 * With e^-r = 2^-n e^f and |f| < 0.35, the terms that cancel for n = 0 do so exactly. */
INLINE Vector matern_drop(Vector r) {
    /* Adding this leaves 127 - n in the lowest bits, from where it is shifted into a float's exponent. */
    const float ln2 = 0.69314718f, rounder = 12582912.0f + 127;
    const Vector shifted = rounder - r * (1 / ln2), power = (Vector)((Bits)shifted << 23);
    const Vector whole = (rounder - shifted) * ln2, f = whole - r;
    /* (e^f - 1 - f) / f^2, to a part in a million. */
    const Vector tail = 0.5f + f * (0.16666577f + f * (0.04166647f + f * (0.00836318f + f * 0.00139332f)));
    return (1 - power * (1 + whole)) - power * f * (r + (1 + r) * f * tail);
}

/* A `MaternSum` of matern.py, for (n_terms, pixels) `terms`. */
EXPORTED void matern_sums(const float *matrix, ptrdiff_t landmarks, const float *terms, ptrdiff_t n_terms,
                          ptrdiff_t pixels, const float *weights, Row *tile, float *sums, float *nearest) {
    const Vector zero = {0};
    for (ptrdiff_t pixel = 0; pixel < pixels; pixel += PIXELS) {
        const int count = at_most(PIXELS, pixels - pixel);
        Vector reach[ROWS][VECTORS], sum[VECTORS], least[VECTORS];
        UNROLLED for (int part = 0; part < VECTORS; part++) sum[part] = zero, least[part] = zero + __builtin_inff();
        for (ptrdiff_t term = 0; term < n_terms; term++) copy(tile[term], terms + term * pixels + pixel, count);
        for (ptrdiff_t first = 0; first < landmarks; first += ROWS) {
            const int rows = at_most(ROWS, landmarks - first);
            multiply(matrix + first * n_terms, tile, n_terms, (Row *)reach);
            for (int row = 0; row < rows; row++)
                UNROLLED for (int part = 0; part < VECTORS; part++) {
                    /* Rounding can leave a zero distance's square slightly negative. */
                    const Vector square = (Vector)((Bits)reach[row][part] & INT32_MAX);
                    least[part] = least_of(square, least[part]);
                    reach[row][part] = root_of(least_of(zero + 6400, square));
                }
            for (int row = 0; row < rows; row++)
                UNROLLED for (int part = 0; part < VECTORS; part++)
                    sum[part] -= weights[first + row] * matern_drop(reach[row][part]);
        }
        copy(sums + pixel, (float *)sum, count), copy(nearest + pixel, (float *)least, count);
    }
}

/* Adds to `sums` a piecewise-linear curve of each term, less its height at the first knot. */
EXPORTED void add_ramps(const float *terms, ptrdiff_t n_terms, ptrdiff_t pixels, const float *knots,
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
        UNROLLED for (int byte = 0; byte < size; byte++) numbers[number * size + byte] = planes[byte * count + number];
}

/* For numbers of 2 or 4 bytes. Only a size that the compiler knows is vectorised. */
EXPORTED void unshuffle(const uint8_t *planes, ptrdiff_t size, ptrdiff_t count, uint8_t *restrict numbers) {
    size == 2 ? interleave(planes, 2, count, numbers) : interleave(planes, 4, count, numbers);
}
