"""Recognising fill that a file does not declare."""

import numpy as np

# No reflectance, on any scale, is this low; it also catches -32768 and the lowest float.
FILL_AT_OR_BELOW = -9999.0


def spread(indices: np.ndarray, count: int = 8) -> np.ndarray:
    """A few of `indices`, evenly spaced."""
    return indices[np.linspace(0, indices.size - 1, min(count, indices.size)).astype(int)]


def flat_pixels(block: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Which pixels of a (bands, ...) array hold a single value in all of `bands`, fill aside. No surface does."""
    if bands.size < 3:
        return np.zeros(block.shape[1:], bool)
    flat = _seem_flat(block, bands)
    if flat.any():
        parts = [block[run] for run in _runs(bands)]
        lowest = np.fmin.reduce([np.fmin.reduce(part) for part in parts])
        if (with_fill := flat & (lowest <= FILL_AT_OR_BELOW)).any():
            lowest[with_fill] = np.fmin.reduce(_without_fill(block[:, with_fill][bands]))
        flat &= lowest == np.fmax.reduce([np.fmax.reduce(part) for part in parts])
    return flat


def empty_pixels(block: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Which pixels of a (bands, ...) array are NaN in all of `bands`."""
    empty = np.isnan(_few_of(block, bands)).all(axis=0)
    if empty.any():
        for run in _runs(bands):
            empty &= np.isnan(np.fmax.reduce(block[run]))
    return empty


def may_hold_fill(values: np.ndarray, good: np.ndarray, nodata: tuple[float, ...]) -> bool:
    """False only if `blank_fill` would change nothing in the good bands of a (bands, ...) array."""
    bands = np.flatnonzero(good)
    if not bands.size or _seem_flat(values, bands).any():
        return True
    # Where the bands lie side by side, stepping around the bad ones is slower than looking at them too.
    parts = [values] if values.strides[0] == values.itemsize else [values[run] for run in _runs(bands)]
    lowest = np.fmin.reduce([np.fmin.reduce(part, axis=None) for part in parts])
    with np.errstate(over="ignore"):
        return any(lowest <= values.dtype.type(value) for value in (FILL_AT_OR_BELOW, *nodata))


def blank_fill(values: np.ndarray, good: np.ndarray, nodata: tuple[float, ...]) -> None:
    """Put NaN, in place, in a (bands, ...) array's bad bands and wherever it holds fill."""
    for run in _runs(np.flatnonzero(~good)):
        values[run] = np.nan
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


def _seem_flat(block: np.ndarray, bands: np.ndarray) -> np.ndarray:
    few = _without_fill(_few_of(block, bands))
    return np.fmin.reduce(few) == np.fmax.reduce(few)


def _without_fill(values: np.ndarray) -> np.ndarray:
    is_fill = values <= FILL_AT_OR_BELOW
    return np.where(is_fill, np.nan, values) if is_fill.any() else values


def _few_of(block: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Band after band in memory. With the bands side by side, NumPy would reduce them one pixel at a time."""
    return np.ascontiguousarray(block[spread(bands)])


def _runs(indices: np.ndarray) -> list[slice]:
    """Slices give views, where a list of indices would give a copy."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return [slice(run[0], run[-1] + 1) for run in runs if run.size]
