"""Where pixels lie on the Earth."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from lvraster.errors import LVRasterError, require

Window = tuple[slice, slice]
ReadWindow = Callable[[slice, slice], np.ndarray]

MAX_SIDE = 1_000_000
# In pixels. Rounding must not decide on which side of an edge a point lies.
_SLACK = 1e-6


@dataclass(frozen=True)
class Grid:
    """A shape, the full affine transform from (column, row) corners to map coordinates, and a CRS as WKT."""

    shape: tuple[int, int]
    transform: Affine
    crs: str | None

    def __post_init__(self) -> None:
        require(
            all(0 < side <= MAX_SIDE for side in self.shape),
            f"Found {self.shape[0]:,} rows and {self.shape[1]:,} columns; each must be 1 to {MAX_SIDE:,}.",
        )
        require(
            np.isfinite(self.transform[:6]).all() and 0 < abs(self.transform.determinant) < math.inf,
            f"The georeferencing {self.transform.to_gdal()} gives pixels no size. Correct it in the file.",
        )

    @property
    def is_rotated(self) -> bool:
        return self.transform.b != 0 or self.transform.d != 0

    @property
    def is_north_up(self) -> bool:
        return not self.is_rotated and self.transform.a > 0 > self.transform.e

    @property
    def is_placed(self) -> bool:
        return self.transform != Affine.identity()

    @property
    def pixel_size(self) -> tuple[float, float]:
        t = self.transform
        return math.hypot(t.a, t.d), math.hypot(t.b, t.e)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        rows, columns = self.shape
        x, y = self.to_map(np.array([0, 0, rows, rows]), np.array([0, columns, 0, columns]))
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def thinned(self, step: int) -> "Grid":
        """The grid of every `step`-th pixel, from the first."""
        corner = (1 - step) / 2
        shift = Affine(step, 0, corner, 0, step, corner) if self.is_placed else Affine.identity()
        return Grid((-(-self.shape[0] // step), -(-self.shape[1] // step)), self.transform @ shift, self.crs)

    def crop(self, rows: slice, columns: slice) -> "Grid":
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        return Grid(shape, self.transform @ Affine.translation(columns.start, rows.start), self.crs)

    def to_map(self, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map x and y of positions in pixels, counted from the outer corner."""
        t = self.transform
        return t.a * column + t.b * row + t.c, t.d * column + t.e * row + t.f

    def to_pixels(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The inverse of `to_map`: rows and columns, stacked."""
        t = ~self.transform
        return np.array([t.d * x + t.e * y + t.f, t.a * x + t.b * y + t.c])

    def centres(self, rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """Map x and y of each pixel's centre in a window."""
        row, column = np.ogrid[rows, columns]
        return self.to_map(row + 0.5, column + 0.5)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Longitudes in the turn nearest to a grid in degrees, which may run past 180°, or from 0 to 360°."""
        if not is_geographic(self.crs):
            return x
        west, _, east, _ = self.bounds
        return nearest_turn(x, (west + east) / 2)

    def pixels_at(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The row and column under each point, or -1 for both where it is off the grid."""
        x, y = reproject_points(x, y, crs, self.crs)
        with np.errstate(invalid="ignore"):
            row, column = np.floor(self.to_pixels(self.wrapped(x), y) + _SLACK)
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        return np.where(inside, row, -1).astype(int), np.where(inside, column, -1).astype(int)

    def window_around(self, x: np.ndarray, y: np.ndarray) -> Window | None:
        """The smallest window that holds these points of the grid's own CRS, or None if it misses the grid."""
        if not (np.size(x) and np.isfinite([x, y]).all()):
            return None
        middle = (np.min(x) + np.max(x)) / 2
        row, column = np.round(self.to_pixels(x + (self.wrapped(middle) - middle), y), 6)
        rows, columns = (
            slice(max(math.floor(at.min()), 0), min(math.ceil(at.max()), side))
            for at, side in zip((row, column), self.shape, strict=True)
        )
        return (rows, columns) if rows.start < rows.stop and columns.start < columns.stop else None

    def tiles(self, height: int, width: int) -> Iterator[Window]:
        rows, columns = self.shape
        for top in range(0, rows, height):
            for left in range(0, columns, width):
                yield slice(top, min(top + height, rows)), slice(left, min(left + width, columns))


def nearest_turn(longitudes: Any, middle: float) -> Any:
    """The same longitudes, within 180° of `middle`.

    >>> nearest_turn(np.array([179.0, -179]), 170)
    array([179., 181.])
    """
    with np.errstate(invalid="ignore"):
        return longitudes - 360 * np.round((longitudes - middle) / 360)


def parse_crs(crs: Any) -> str:
    """WKT for anything that names a CRS, such as ``"EPSG:32633"``."""
    try:
        return str(CRS.from_user_input(int(crs) if str(crs).isdigit() else crs).to_wkt())
    except ValueError as error:
        raise LVRasterError(f"{crs!r:.80} is not a known CRS. Give a code such as EPSG:32633, or WKT.") from error


def crs_name(crs: str | None) -> str | None:
    return crs and str(CRS.from_wkt(crs).to_string())


def is_geographic(crs: str | None) -> bool:
    return crs is not None and bool(CRS.from_wkt(crs).is_geographic)


def reproject_points(
    x: np.ndarray, y: np.ndarray, source: str | None, target: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Points that cannot be transformed come out infinite. An unknown CRS is taken to be the other one."""
    if source is None or target is None or source == target:
        return x, y
    from pyproj.exceptions import ProjError

    try:
        transform = _transformer(source, target).transform
        if np.size(x) == 1:
            # pyproj would turn an array of one point into a number, of which older NumPy warns.
            x, y = (np.full(np.shape(x), axis) for axis in transform(np.ravel(x)[0], np.ravel(y)[0]))
            return x, y
        return transform(x, y)
    except ProjError as error:
        raise LVRasterError(
            f"Cannot transform from {crs_name(source)} to {crs_name(target)}. Give the right CRS with --crs."
        ) from error


@lru_cache(32)
def _transformer(source: str, target: str) -> Any:
    from pyproj import Transformer

    return Transformer.from_crs(source, target, always_xy=True)


def is_same_crs(one: str | None, other: str | None) -> bool:
    """Formats word the same CRS differently."""
    return one == other or bool(one and other and CRS.from_wkt(one) == CRS.from_wkt(other))


def north_up_grid(grid: Grid, crs: Any = None) -> Grid:
    """The north-up grid that holds `grid`, in its own CRS or another, with pixels of about the same size.

    A new grid has its edges at multiples of that size, so that the maps of neighbouring scenes share their pixels.
    """
    require(crs is None or grid.crs, "The scene has no CRS, so its map cannot be reprojected. Give one with --crs.")
    target = grid.crs if crs is None else parse_crs(crs)
    if is_same_crs(target, grid.crs) and grid.is_north_up:
        return grid
    row, column = np.meshgrid(*(np.linspace(0, side, 41) for side in grid.shape), indexing="ij")
    x, y = reproject_points(*grid.to_map(row, column), grid.crs, target)
    require(np.isfinite([x, y]).all(), f"The scene lies outside the area of {crs}. Choose another CRS.")
    if is_geographic(target):
        # A scene across the antimeridian runs on past 180°.
        x = nearest_turn(x, x[20, 20])

    def step(axis: np.ndarray) -> float:
        """How far a coordinate moves in one pixel at the scene's middle. Cells stay square on the ground."""
        down, across = np.gradient(axis, row[:, 0], column[0])
        size, own = np.hypot(down[20, 20], across[20, 20]), min(grid.pixel_size)
        # 30 m pixels stay 30 m in the next UTM zone.
        return float(f"{own if math.isclose(size, own, rel_tol=0.01) else size:.6g}")

    width, height = (step(x), step(y)) if is_geographic(target) else (min(step(x), step(y)),) * 2
    return grid_on_lattice(Affine.scale(width, -height), (x.min(), y.min(), x.max(), y.max()), target)


def grid_on_lattice(lattice: Affine, bounds: tuple[float, float, float, float], crs: str | None) -> Grid:
    """The fewest pixels of a north-up transform that hold these bounds."""
    west, south, east, north = bounds
    left, top = (math.floor(at + _SLACK) for at in ~lattice @ (west, north))
    right, bottom = (math.ceil(at - _SLACK) for at in ~lattice @ (east, south))
    return Grid((bottom - top, right - left), lattice @ Affine.translation(left, top), crs)


def look_up(read: ReadWindow, rows: np.ndarray, columns: np.ndarray, n_bands: int) -> np.ndarray:
    """Nearest-neighbour regridding: float32 (bands, ...) values at the given pixels, NaN where the row is -1."""
    found = rows >= 0
    if not found.any():
        return np.full((n_bands, *rows.shape), np.nan, np.float32)
    (top, bottom), (left, right) = ((int(at[found].min()), int(at[found].max()) + 1) for at in (rows, columns))
    window = read(slice(top, bottom), slice(left, right))
    values = window[:, np.where(found, rows - top, 0), np.where(found, columns - left, 0)]
    values = values.astype(np.float32, copy=False)
    values[:, ~found] = np.nan
    return values
