"""A weighted sum of Matérn kernels, one for each landmark."""

import numpy as np

from lvraster.loops.library import address, compiled, grouped, tile_for

# This many pixels' kernel values stay in a core's own cache.
_PIXELS_AT_ONCE = 256


class MaternSum:
    """A pixel's r² from each landmark is the product of `to_squares` with its terms."""

    def __init__(self, to_squares: np.ndarray, weights: np.ndarray) -> None:
        self._to_squares, self._weights = to_squares, weights
        self._grouped = grouped(to_squares)

    def __call__(self, terms: np.ndarray) -> np.ndarray:
        """For (terms, pixels) in C order, two rows: the weighted sum of (1 + r)/eʳ - 1, and the least r²."""
        out = np.empty((2, terms.shape[1]), terms.dtype)
        if library := compiled(terms.dtype):
            source, tile = (address(self._grouped), self._weights.size, address(terms)), tile_for(len(terms))
            library.matern_sums(*source, *terms.shape, *map(address, (self._weights, tile, *out)))
            return out
        for start in range(0, terms.shape[1], _PIXELS_AT_ONCE):
            part = slice(start, start + _PIXELS_AT_ONCE)
            self._sum(self._to_squares @ terms[:, part], *out[:, part])
        return out

    def _sum(self, squares: np.ndarray, sums: np.ndarray, nearest: np.ndarray) -> None:
        # Rounding can leave a zero distance's square slightly negative.
        reach = np.abs(squares, dtype=float)
        nearest[:] = reach.min(axis=0)
        decay = np.exp(-np.sqrt(reach, out=reach))
        reach += 1
        reach *= decay
        sums[:] = self._weights @ reach - self._weights.sum(dtype=float)
