/* Runs the loops on numbers from standard input, so that they can be checked where Python cannot load them. */

#include <stdio.h>

#include "loops.c"

enum { BANDS = 19, COUNT = 77, AXES = 2 * ROWS };

int main(void) {
    static struct { float values[BANDS * COUNT], mean[BANDS], weights[BANDS], axes[AXES * BANDS]; } in;
    static float out[2 * (AXES + 2) + 2][COUNT];
    static int64_t picks[BANDS];
    static Row tile[BANDS];
    if (!fread(&in, sizeof in, 1, stdin)) return 1;
    for (int band = 0; band < BANDS; band++) picks[band] = band;
    /* The same numbers, by band and by pixel. */
    const Spectra by_band = {in.values, picks, BANDS, 1, COUNT, COUNT, 0, 1, 2, -1};
    const Spectra by_pixel = {in.values, picks, BANDS, 1, COUNT, 1, 0, BANDS, 2, -1};
    project(&by_band, in.mean, in.weights, in.axes, AXES, tile, out[0], COUNT);
    project(&by_pixel, in.mean, in.weights, in.axes, AXES, tile, out[AXES + 2], COUNT);
    matern_sums(in.axes, AXES - 1, in.values, BANDS, COUNT, in.weights, tile, out[2 * AXES + 4], out[2 * AXES + 5]);
    return !fwrite(out, sizeof out, 1, stdout);
}
