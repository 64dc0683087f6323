"""Scenes in sensor geometry, shown on a map grid through a lookup table."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Protocol

import numpy as np
from affine import Affine

from lvraster.errors import require
from lvraster.scenes.grid import Grid, look_up, parse_crs, reproject_points
from lvraster.scenes.scene import Pixels

# Square tiles keep the slanted stretch of swath behind each of them small.
_TILE = (160, 160)
_lock = threading.Lock()


class Lookup(Hashable, Protocol):
    def table(self) -> np.ndarray:
        """(2, map rows, map columns): the sensor row and column of each map cell, or -1 for both."""


@dataclass(frozen=True)
class Regridded:
    """`stamp` is the file's modification time, which keeps a replaced file from meeting a cached table."""

    sensor: Pixels
    n_bands: int
    lookup: Lookup
    stamp: int
    tile: tuple[int, int] = _TILE

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        with _lock:
            table = _cached_table(self.lookup, self.stamp)
        read = partial(self.sensor.read, wanted=wanted)
        return look_up(read, table[0, rows, columns], table[1, rows, columns], self.n_bands)


@lru_cache(maxsize=4)
def _cached_table(lookup: Lookup, stamp: int) -> np.ndarray:
    return lookup.table()


def utm_grid_over(longitude: np.ndarray, latitude: np.ndarray, pixel_size: float) -> Grid:
    """A north-up grid, in the UTM zone of a swath's middle, that holds the whole swath."""
    known = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 180) & ((latitude != 0) | (longitude != 0))
    require(known.any(), "The file holds no valid latitudes and longitudes, so it cannot be placed on a map.")
    longitude, latitude = longitude[known], latitude[known]
    middle = longitude.size // 2
    crs = parse_crs((32601 if latitude[middle] >= 0 else 32701) + int((longitude[middle] + 180) // 6) % 60)
    x, y = (axis / pixel_size for axis in reproject_points(longitude, latitude, parse_crs(4326), crs))
    left, top = np.floor(x.min() - 0.5), np.ceil(y.max() + 0.5)
    shape = (top - np.floor(y.min() - 0.5), np.ceil(x.max() + 0.5) - left)
    require(shape[0] * shape[1] < 1e8, "The latitudes and longitudes spread too far to be one swath.")
    transform = Affine(pixel_size, 0, left * pixel_size, 0, -pixel_size, top * pixel_size)
    return Grid((int(shape[0]), int(shape[1])), transform, crs)


def nearest_pixels(longitude: np.ndarray, latitude: np.ndarray, grid: Grid) -> np.ndarray:
    """A lookup table that gives each cell the nearest sensor pixel, if one is near enough to cover it."""
    from scipy.spatial import KDTree

    points = np.stack(reproject_points(longitude, latitude, parse_crs(4326), grid.crs), axis=-1)
    known = np.flatnonzero(np.isfinite(points).all(axis=-1))
    with np.errstate(invalid="ignore"):
        spacing = [np.nanmedian(np.linalg.norm(np.diff(points, axis=axis), axis=-1)) for axis in (0, 1)]
    tree = KDTree(points.reshape(-1, 2)[known], balanced_tree=False)
    centres = np.stack(grid.centres(*(slice(0, side) for side in grid.shape)), axis=-1)
    distance, nearest = tree.query(centres, distance_upper_bound=0.55 * np.hypot(*spacing))
    found = np.isfinite(distance)
    table = np.full((2, *grid.shape), -1, np.int32)
    table[:, found] = np.unravel_index(known[nearest[found]], longitude.shape)
    return table
