"""What every scene reader returns."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np

from lvraster.errors import LVRasterError, warn
from lvraster.scenes.grid import Grid, Window
from lvraster.spectra.bands import Bands
from lvraster.spectra.fill import FILL_AT_OR_BELOW, blank_fill, empty_pixels, may_hold_fill, spread

# Large blocks keep Python's share of the time small, but from 32 MiB the C library stops reusing freed memory.
_BLOCK_BYTES = 30 * 2**20
# With few bands, a model's own arrays outweigh the block.
_BLOCK_PIXELS = 2**17
# Holds a tile of 256 × 256 pixels in the 425 bands of AVIRIS.
LARGEST_BLOCK_BYTES = 112 * 2**20
_IN_USE = re.compile(
    "unable to lock|already open for|used by (an)?other process|permission denied|database is locked", re.I
)


class Pixels(Protocol):
    """Stored numbers. An implementation holds a path and options, opens its file late, and is thread-safe."""

    @property
    def tile(self) -> tuple[int, int]:
        """The rows and columns that are cheapest to read together."""

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        """A new array, indexed (band, row, column), in any memory order. Bands not `wanted` may hold anything."""


@dataclass(frozen=True)
class AlteredPixels:
    """A base for readers that change the values of other `pixels`, and so share their tiles."""

    pixels: Pixels

    @property
    def tile(self) -> tuple[int, int]:
        return self.pixels.tile


@runtime_checkable
class Viewable(Protocol):
    @property
    def is_viewable(self) -> bool:
        """Whether `view` is likely to succeed."""

    def view(self, rows: slice, columns: slice) -> np.ndarray | None:
        """What `read` would give, as read-only float32 and without a copy, or None if that cannot be had."""


class Mask(Protocol):
    @property
    def bands(self) -> tuple[int, ...]:
        """The bands that the mask looks at."""

    def excludes(self, grid: Grid, window: Window, reflectance: np.ndarray) -> np.ndarray:
        """Which pixels of a window to leave out."""


@dataclass(frozen=True)
class Layer:
    """A raster of marks, such as a cloud mask, on its own grid. Any value but zero and nodata is a mark."""

    name: str
    pixels: Pixels
    grid: Grid
    files: tuple[Path, ...]
    nodata: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Scene:
    """Reflectance is ``stored * gain + offset``. `origin` is the stored pixel at the grid's first corner.

    `clouds` finds the product's own cloud masks. `is_map` marks one of lvraster's maps, whose bands are its layers.
    A scene at a URL has `versions` in place of `files`.
    """

    name: str
    format: str
    files: tuple[Path, ...]
    bands: Bands
    grid: Grid
    pixels: Pixels
    gain: np.ndarray | float = 1.0
    offset: np.ndarray | float = 0.0
    nodata: tuple[float, ...] = ()
    masks: tuple[Mask, ...] = ()
    origin: tuple[int, int] = (0, 0)
    clouds: Callable[[], list[Layer]] = list
    is_map: bool = False
    versions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name, values in (("gains", self.gain), ("offsets", self.offset)):
            if np.size(values) not in (1, len(self.bands)) or not np.isfinite(values).all():
                raise LVRasterError(f"Found {np.size(values)} {name}, but need {len(self.bands)} finite ones.")

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """Float32 reflectance, (band, row, column), with NaN for fill and in bad bands."""
        return unpack(self._read_stored(rows, columns), self.bands.good, self.gain, self.offset, self.nodata)

    def view(self, rows: slice, columns: slice) -> np.ndarray:
        """The block that `read` gives, often more quickly, for a caller that knows fill by its being low or flat.

        Such fill may be left in, bad bands may hold anything, and the array may be read-only.
        """
        if self._is_scaled:
            return self.read(rows, columns)
        values = self.pixels.view(*self._stored(rows, columns)) if isinstance(self.pixels, Viewable) else None
        if self._must_be_clean and (values is None or may_hold_fill(values, self.bands.good, self.nodata)):
            return self.read(rows, columns)
        return self._read_stored(rows, columns) if values is None else values

    @property
    def _is_scaled(self) -> bool:
        return bool(np.any(self.gain != 1) or np.any(self.offset))

    @property
    def _must_be_clean(self) -> bool:
        """Masks expect NaN, and no caller could know a nodata value that is not low."""
        return bool(self.masks) or any(value > FILL_AT_OR_BELOW for value in self.nodata)

    def _read_stored(self, rows: slice, columns: slice) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.pixels.read(*self._stored(rows, columns), self.bands.good).astype(np.float32, copy=False)

    def _stored(self, rows: slice, columns: slice) -> Window:
        top, left = self.origin
        return slice(rows.start + top, rows.stop + top), slice(columns.start + left, columns.stop + left)

    def needing(self, bands: np.ndarray) -> "Scene":
        """The scene with other bands counted as bad, and so not read. The masks' stay, and a few that show up fill."""
        needed = np.zeros(len(self.bands), bool)
        needed[[*bands, *spread(np.flatnonzero(self.bands.good)), *(b for m in self.masks for b in m.bands)]] = True
        return replace(self, bands=self.bands.without(~needed))

    def excluded(self, window: Window, reflectance: np.ndarray) -> np.ndarray:
        """The pixels that have data, but that a mask leaves out."""
        excluded = np.zeros(reflectance.shape[1:], bool)
        for mask in self.masks:
            excluded |= mask.excludes(self.grid, window, reflectance)
        return excluded & ~empty_pixels(reflectance, np.flatnonzero(self.bands.good)) if excluded.any() else excluded

    def with_offset(self, offset: float) -> "Scene":
        """The user's offset takes the place of the file's, so that stating it again does not double it."""
        if np.any(self.offset) and not np.allclose(self.offset, offset, rtol=1e-3):
            own = np.ravel(self.offset)[0]
            warn(f"{Path(self.name).name} gives an offset of its own, {own:g}, which --input-offset replaces.")
        return replace(self, offset=offset)

    def as_layer(self) -> Layer:
        return Layer(self.name, self.pixels, self.grid, self.files, self.nodata)

    def crop(self, rows: slice, columns: slice) -> "Scene":
        origin = (self.origin[0] + rows.start, self.origin[1] + columns.start)
        return replace(self, grid=self.grid.crop(rows, columns), origin=origin)

    def chunks(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Block heights and widths: whole tiles of the file, a few megabytes together."""
        is_in_place = isinstance(self.pixels, Viewable) and self.pixels.is_viewable
        # A block that a map never copies needs no memory from the C library.
        is_doubled = is_in_place and not self._is_scaled and not self._must_be_clean
        (height, width), pixel_bytes = self.pixels.tile, 4 * len(self.bands)
        budget, across = min(_BLOCK_BYTES * (2 if is_doubled else 1) // pixel_bytes, _BLOCK_PIXELS), self.grid.shape[1]
        width *= max(budget // (height * width), 1)
        height *= max(budget // (height * min(width, across)), 1)
        height //= -(-height * min(width, across) * pixel_bytes // LARGEST_BLOCK_BYTES)
        return _cuts(self.grid.shape[0], max(height, 1), self.origin[0]), _cuts(across, width, self.origin[1])

    def blocks(self) -> Iterator[Window]:
        heights, widths = self.chunks()
        for bottom, height in zip(np.cumsum(heights).tolist(), heights, strict=True):
            for right, width in zip(np.cumsum(widths).tolist(), widths, strict=True):
                yield slice(bottom - height, bottom), slice(right - width, right)


def unpack(
    values: np.ndarray,
    good: np.ndarray,
    gain: np.ndarray | float,
    offset: np.ndarray | float,
    nodata: tuple[float, ...],
) -> np.ndarray:
    """Turn stored numbers into reflectance, in place, in a (band, row, column) array of floats."""
    with np.errstate(all="ignore"):
        # Fill is recognised before scaling, while it is still one value in every band.
        blank_fill(values, good, nodata)
        if np.any(gain != 1):
            values *= np.asarray(gain, values.dtype).reshape(-1, 1, 1)
        if np.any(offset != 0):
            values += np.asarray(offset, values.dtype).reshape(-1, 1, 1)
    return values


def _cuts(length: int, step: int, origin: int) -> tuple[int, ...]:
    return tuple(np.diff([0, *range(step - origin % step, length, step), length]).tolist())


def is_in_use(cause: object) -> bool:
    return isinstance(cause, PermissionError | BlockingIOError) or bool(_IN_USE.search(str(cause)))


def damage_refusal(name: object, cause: object) -> LVRasterError:
    """The error for a file that cannot be read. One that is only held by another program is not called damaged."""
    if is_in_use(cause):
        return LVRasterError(
            f"{name} is in use by another program, or you may not read it. Close it there, or check its permissions."
        )
    return LVRasterError(f"{name} is damaged or incomplete: {str(cause).rstrip('.')}. Copy or download it again.")
