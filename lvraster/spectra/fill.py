"""Recognising fill that a file does not declare."""

import numpy as np

# No reflectance, on any scale, is this low; it also catches -32768 and the lowest float.
FILL_AT_OR_BELOW = -9999.0
# Two bands may be equal by chance.
FEWEST_BANDS_TO_BE_FLAT = 3


def spread(indices: np.ndarray, count: int = 8) -> np.ndarray:
    """A few of `indices`, evenly spaced."""
    return indices[np.linspace(0, indices.size - 1, min(count, indices.size)).astype(int)]


def flat_pixels(block: np.ndarray, bands: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
    """Which pixels of a (bands, ...) array hold nothing in `bands` but fill and one other value. No surface does."""
    if bands.size < FEWEST_BANDS_TO_BE_FLAT:
        return np.zeros(block.shape[1:], bool)
    flat = _seem_flat(block, bands) & among
    if flat.any():
        parts = [block[run] for run in runs(bands)]
        lowest = np.fmin.reduce([np.fmin.reduce(part) for part in parts])
        highest = np.fmax.reduce([np.fmax.reduce(part) for part in parts])
        with_fill = flat & (lowest <= FILL_AT_OR_BELOW)
        flat &= lowest == highest
        flat[with_fill] = _are_flat(block[:, with_fill][bands])
    return flat


def empty_pixels(block: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Which pixels of a (bands, ...) array are NaN in all of `bands`."""
    empty = np.isnan(_few_of(block, bands)).all(axis=0)
    if empty.any():
        for run in runs(bands):
            empty &= np.isnan(np.fmax.reduce(block[run]))
    return empty


def complete_pixels(block: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Which pixels of a (bands, ...) array have a finite value, and no fill, in every one of `bands`."""
    parts = [block[run] for run in runs(bands)]
    return np.all([(part.min(axis=0) > FILL_AT_OR_BELOW) & (part.max(axis=0) < np.inf) for part in parts], axis=0)


def may_hold_fill(values: np.ndarray, good: np.ndarray, nodata: tuple[float, ...]) -> bool:
    """False only if `blank_fill` would change nothing in the good bands of a (bands, ...) array."""
    bands = np.flatnonzero(good)
    if not bands.size or _seem_flat(values, bands).any():
        return True
    # Where the bands lie side by side, stepping around the bad ones is slower than looking at them too.
    parts = [values] if values.strides[0] == values.itemsize else [values[run] for run in runs(bands)]
    lowest = np.fmin.reduce([np.fmin.reduce(part, axis=None) for part in parts])
    with np.errstate(over="ignore"):
        return any(lowest <= values.dtype.type(value) for value in (FILL_AT_OR_BELOW, *nodata))


def blank_fill(values: np.ndarray, good: np.ndarray, nodata: tuple[float, ...]) -> None:
    """Put NaN, in place, in a (bands, ...) array's bad bands and wherever it holds fill."""
    for run in runs(np.flatnonzero(~good)):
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
    return _are_flat(_few_of(block, bands))


def _are_flat(values: np.ndarray) -> np.ndarray:
    highest = np.fmax.reduce(values)
    return ~((values > FILL_AT_OR_BELOW) & (values < highest)).any(axis=0) & ~np.isnan(highest)


def _few_of(block: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Band after band in memory. With the bands side by side, NumPy would reduce them one pixel at a time."""
    return np.ascontiguousarray(block[spread(bands)])


def runs(indices: np.ndarray) -> list[slice]:
    """Slices give views, where a list of indices would give a copy."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return [slice(run[0], run[-1] + 1) for run in runs if run.size]
