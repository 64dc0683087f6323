"""Recognising fill that a file does not declare."""

import numpy as np

# No reflectance, on any scale, is this low; it also catches -32768 and the lowest float.
FILL_AT_OR_BELOW = -9999.0


def spread(indices: np.ndarray, count: int = 8) -> np.ndarray:
    """A few of `indices`, evenly spaced."""
    return indices[np.linspace(0, indices.size - 1, min(count, indices.size)).astype(int)]


def flat_pixels(block: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Which pixels of a (bands, ...) array hold a single value in all of `bands`. No surface does."""
    if bands.size < 3:
        return np.zeros(block.shape[1:], bool)
    few = block[spread(bands)]
    flat = np.fmin.reduce(few) == np.fmax.reduce(few)
    if flat.any():
        runs = np.split(bands, np.flatnonzero(np.diff(bands) != 1) + 1)
        parts = [block[run[0] : run[-1] + 1] for run in runs]
        lowest = np.fmin.reduce([np.fmin.reduce(part) for part in parts])
        flat &= lowest == np.fmax.reduce([np.fmax.reduce(part) for part in parts])
    return flat


def blank_fill(values: np.ndarray, good: np.ndarray, nodata: tuple[float, ...]) -> None:
    """Put NaN, in place, in a (bands, ...) array's bad bands and wherever it holds fill."""
    values[~good] = np.nan
    # One quick pass spares two slow ones wherever there is no fill.
    lowest = np.fmin.reduce(values, axis=None)
    if lowest <= FILL_AT_OR_BELOW:
        np.copyto(values, np.nan, where=values <= FILL_AT_OR_BELOW)
    with np.errstate(over="ignore"):
        for value in map(values.dtype.type, nodata):
            if value >= lowest and value > FILL_AT_OR_BELOW:
                np.copyto(values, np.nan, where=values == value)
    flat = flat_pixels(values, np.flatnonzero(good))
    if flat.any():
        np.copyto(values, np.nan, where=flat)
