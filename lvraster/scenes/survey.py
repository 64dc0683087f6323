"""A first look at a cube: a sample of its spectra, from reading very little of it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from lvraster.scenes.cube import Cube
from lvraster.spectra.fill import blank_fill

# One of dask's local `get` functions, or None for whatever dask would use.
Scheduler = Callable[..., Any] | None

_SAMPLE_PIXELS = 2000
_ENOUGH_PIXELS = 50
_SMALL_CUBE_VALUES = 2**23
_PATCH = (4, 100)
# Centres of the patches, as shares of the height and width. A swath may cross its grid at any angle.
_PATCHES_AT = ((0.1, 0.5), (0.3, 0.3), (0.5, 0.5), (0.7, 0.7), (0.9, 0.5))


@dataclass(frozen=True, eq=False)
class Survey:
    """`sample` is (bands, pixels), all with some data. `highest` and `lowest` are each band's, of all seen."""

    sample: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    is_complete: bool

    @property
    def empty_bands(self) -> np.ndarray:
        """Bands with no value, or with just one value of zero or less, as EMIT's -0.01 in water vapour."""
        if not self.sample.size:
            return np.zeros(self.lowest.size, bool)
        stuck = (self.lowest == self.highest) & (self.highest <= 0)
        is_telling = self.sample.shape[1] >= _ENOUGH_PIXELS and np.any(self.lowest < self.highest)
        return np.isnan(self.highest) | (stuck & is_telling)


def survey(cube: Cube, scheduler: Scheduler, *, whole: bool = False) -> Survey:
    """Look at a few patches of a cube; at all of it if asked, or if they hold next to nothing."""
    values, good = cube.values, cube.bands.good
    if not whole and values.size > _SMALL_CUBE_VALUES:
        patches = [cube.patch(*map(_around, at, values.chunks[1:], _PATCH)) for at in _PATCHES_AT]
        found = _combine(
            [_look(patch, good, _SAMPLE_PIXELS) for patch in dask.compute(*patches, scheduler=scheduler)], False
        )
        if found.sample.shape[1] >= _ENOUGH_PIXELS:
            return found
    if values.size <= _SMALL_CUBE_VALUES:
        # Looked at in one piece, so that the sample does not depend on the chunks.
        values = values.rechunk(-1)
    share = _SAMPLE_PIXELS // values.npartitions + 1
    looks = [dask.delayed(_look)(block, good, share) for block in values.to_delayed().ravel()]
    return _combine(list(dask.compute(*looks, scheduler=scheduler)), True)


def survey_for_empty_bands(cube: Cube, scheduler: Scheduler) -> Survey:
    """A survey whose empty bands are empty everywhere. If it can, it reads only those bands in full."""
    found = survey(cube, scheduler)
    if found.is_complete:
        return found
    suspects = np.flatnonzero(found.empty_bands & cube.bands.good)
    if cube.is_as_stored and survey(cube.needing(suspects), scheduler, whole=True).empty_bands[suspects].all():
        return found
    return survey(cube, scheduler, whole=True)


def _around(share: float, blocks: tuple[int, ...], size: int) -> slice:
    """Within one block where it fits, so that it touches no more of a file's tiles than it must."""
    ends, middle = np.cumsum(blocks), int(share * sum(blocks))
    block = np.searchsorted(ends, middle, side="right")
    start = middle - size // 2
    if blocks[block] >= size:
        start = int(np.clip(start, ends[block] - blocks[block], ends[block] - size))
    return slice(max(start, 0), max(start, 0) + size)


def _look(block: np.ndarray, good: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    spectra = block.copy(order="C").reshape(len(block), -1)
    blank_fill(spectra, good, ())
    with_data = np.flatnonzero(np.isfinite(spectra).any(axis=0))
    sample = spectra[:, with_data[:: with_data.size // count + 1]]
    return sample, np.fmin.reduce(spectra, axis=1), np.fmax.reduce(spectra, axis=1)


def _combine(looks: list[tuple[np.ndarray, np.ndarray, np.ndarray]], is_complete: bool) -> Survey:
    samples, lows, highs = zip(*looks, strict=True)
    return Survey(np.hstack(samples), np.fmin.reduce(lows), np.fmax.reduce(highs), is_complete)
