/* Matrix products fused with the work around them, for AVX-512, whose registers hold the sums for LANES rows of a
 * matrix and LANES pixels. That is half again as quick as BLAS, which first copies both operands.
 *
 * A matrix comes as (groups, columns, LANES): its rows in groups of LANES. */

#include <immintrin.h>

#define AVX512 __attribute__((target("avx512f")))
#define UNROLLED _Pragma("GCC unroll 16")
/* Reading this many pixels ahead hides the wait for memory. Half as many is three times slower. */
#define AHEAD (2 * LANES)

int can_fuse(void) { return __builtin_cpu_supports("avx512f"); }

INLINE int lanes_for(ptrdiff_t left) { return left < LANES ? left : LANES; }

INLINE __mmask16 first_lanes(int count) { return (1u << count) - 1; }

AVX512 INLINE void add_column(__m512 *sums, __m512 values, const float *column) {
    UNROLLED for (int row = 0; row < LANES; row++) sums[row] += values * column[row];
}

AVX512 INLINE void store_rows(const __m512 *sums, int rows, __mmask16 pixels, float *out, ptrdiff_t out_step) {
    UNROLLED for (int row = 0; row < LANES; row++)
        if (row < rows) _mm512_mask_storeu_ps(out + row * out_step, pixels, sums[row]);
}

/* Four perfect shuffles transpose a 16 x 16 square. */
AVX512 INLINE void transpose(const float *from, ptrdiff_t step, float *to) {
    const __m512i low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
    const __m512i high = _mm512_add_epi32(low, _mm512_set1_epi32(LANES / 2));
    __m512 rows[LANES], mixed[LANES];
    UNROLLED for (int row = 0; row < LANES; row++) rows[row] = _mm512_loadu_ps(from + row * step);
    UNROLLED for (int round = 0; round < 4; round++) {
        UNROLLED for (int row = 0; row < LANES; row++)
            mixed[row] = _mm512_permutex2var_ps(rows[row / 2], row % 2 ? high : low, rows[row / 2 + LANES / 2]);
        UNROLLED for (int row = 0; row < LANES; row++) rows[row] = mixed[row];
    }
    UNROLLED for (int row = 0; row < LANES; row++) _mm512_storeu_ps(to + row * LANES, rows[row]);
}

/* Lays the picked bands of `count` pixels in the (bands, LANES) `tile`, where the pixels are not adjacent. */
AVX512 static void gather(Spectra spectra, const float *values, int count, float *tile) {
    for (ptrdiff_t band = 0, end; band < spectra.bands; band = end) {
        end = end_of_run(spectra.picks, band, band + lanes_for(spectra.bands - band));
        if (end - band == LANES && count == LANES && spectra.band_step == 1)
            transpose(values + spectra.picks[band], spectra.pixel_step, tile + band * LANES);
        else
            for (; band < end; band++)
                for (int lane = 0; lane < count; lane++)
                    tile[band * LANES + lane] =
                        values[spectra.picks[band] * spectra.band_step + lane * spectra.pixel_step];
    }
}

/* Up to LANES pixels from `values` on. Centring goes with the first group of axes, and leaves `tile` for the rest. */
AVX512 INLINE void project_tile(Spectra spectra, int are_adjacent, const float *values, const float *ahead, int count,
                                const float *mean, const float *weights, const float *axes, ptrdiff_t n_axes,
                                float *tile, float *out, ptrdiff_t out_step) {
    const __mmask16 pixels = first_lanes(count);
    const __m512 fill = _mm512_set1_ps(spectra.fill), missing = _mm512_set1_ps(NAN);
    __m512 sums[LANES] = {{0}}, weighted = {0}, plain = {0};
    if (!are_adjacent) gather(spectra, values, count, tile);
    for (ptrdiff_t band = 0; band < spectra.bands; band++, axes += LANES) {
        ptrdiff_t at = spectra.picks[band] * spectra.band_step;
        __builtin_prefetch(ahead + (are_adjacent ? at : at * LANES), 0, 2);
        __m512 stored = _mm512_maskz_loadu_ps(pixels, are_adjacent ? values + at : tile + band * LANES);
        stored = _mm512_mask_mov_ps(stored, _mm512_cmp_ps_mask(stored, fill, _CMP_LE_OQ), missing);
        __m512 value = stored * spectra.gain - mean[band];
        _mm512_storeu_ps(tile + band * LANES, value);
        weighted += value * (value * weights[band]), plain += value * value;
        add_column(sums, value, axes);
    }
    store_rows(sums, lanes_for(n_axes), pixels, out, out_step);
    _mm512_mask_storeu_ps(out + n_axes * out_step, pixels, weighted);
    _mm512_mask_storeu_ps(out + (n_axes + 1) * out_step, pixels, plain);
    for (ptrdiff_t first = LANES; first < n_axes; first += LANES) {
        __m512 more[LANES] = {{0}};
        for (ptrdiff_t band = 0; band < spectra.bands; band++, axes += LANES)
            add_column(more, _mm512_loadu_ps(tile + band * LANES), axes);
        store_rows(more, lanes_for(n_axes - first), pixels, out + first * out_step, out_step);
    }
}

/* As centring and a matrix product. `out` is (axes + 2, lines, pixels). */
AVX512 void project(Spectra spectra, const float *mean, const float *weights, const float *axes, ptrdiff_t n_axes,
                    float *tile, float *out, ptrdiff_t out_step) {
    const ptrdiff_t padded = (spectra.pixels + LANES - 1) / LANES * LANES;
    for (ptrdiff_t line = 0; line < spectra.lines; line++, out += spectra.pixels)
        for (ptrdiff_t pixel = 0; pixel < spectra.pixels; pixel += LANES) {
            const float *values = spectra.values + line * spectra.line_step + pixel * spectra.pixel_step;
            const float *ahead = values + AHEAD * spectra.pixel_step;
            if (pixel + AHEAD >= padded) ahead += spectra.line_step - padded * spectra.pixel_step;
            const int count = lanes_for(spectra.pixels - pixel);
            float *to = out + pixel;
            /* Two calls, so that each is compiled for its own case. */
            if (spectra.pixel_step == 1)
                project_tile(spectra, 1, values, ahead, count, mean, weights, axes, n_axes, tile, to, out_step);
            else
                project_tile(spectra, 0, values, ahead, count, mean, weights, axes, n_axes, tile, to, out_step);
        }
}

/* As `matern_sums` of the product of a matrix with (n_terms, pixels) `terms`. */
AVX512 void matern_of_product(const float *matrix, ptrdiff_t landmarks, const float *terms, ptrdiff_t n_terms,
                              ptrdiff_t pixels, const float *weights, float *tile, float *sums, float *nearest) {
    for (ptrdiff_t pixel = 0; pixel < pixels; pixel += LANES) {
        const int count = lanes_for(pixels - pixel);
        const float *column = matrix;
        float squares[LANES * LANES], own_sums[LANES] = {0}, own_nearest[LANES];
        _mm512_storeu_ps(own_nearest, _mm512_set1_ps(INFINITY));
        const __mmask16 present = first_lanes(count);
        for (ptrdiff_t term = 0; term < n_terms; term++)
            _mm512_storeu_ps(tile + term * LANES, _mm512_maskz_loadu_ps(present, terms + term * pixels + pixel));
        for (ptrdiff_t first = 0; first < landmarks; first += LANES) {
            __m512 products[LANES] = {{0}};
            for (ptrdiff_t term = 0; term < n_terms; term++, column += LANES)
                add_column(products, _mm512_loadu_ps(tile + term * LANES), column);
            store_rows(products, LANES, first_lanes(LANES), squares, LANES);
            add_landmarks(squares, lanes_for(landmarks - first), LANES, weights + first, own_sums, own_nearest);
        }
        memcpy(sums + pixel, own_sums, count * sizeof(float));
        memcpy(nearest + pixel, own_nearest, count * sizeof(float));
    }
}
