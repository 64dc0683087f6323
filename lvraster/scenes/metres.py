"""Lengths on the ground, from coordinates in any CRS. Without a CRS, the coordinates' own unit counts as a metre."""

import numpy as np

from lvraster.errors import require
from lvraster.scenes.grid import Grid, is_geographic, nearest_turn, parse_crs, reproject_points

_EARTH_RADIUS, _METRES_PER_DEGREE = 6_371_000.0, 111_195.0


def units_per_metre(points: np.ndarray, crs: str | None) -> np.ndarray:
    """Along x and y, at each of (n, 2) points. Where a map is as true to scale as UTM's, its own metres count."""
    if crs is None:
        return np.ones_like(points)
    from pyproj import Geod

    step, moves = 1e-3, ((0, 0), (1, 0), (0, 1))
    moved = (points + step * np.array(move) for move in moves)
    here, *beside = (reproject_points(at[:, 0], at[:, 1], crs, parse_crs(4326)) for at in moved)
    scales = step / np.column_stack([Geod(ellps="WGS84").inv(*here, *there)[2] for there in beside])
    return np.where(np.abs(scales - 1) < 0.01, 1, scales)


def pixel_metres(grid: Grid) -> np.ndarray:
    """A pixel's height and width, at the middle of the grid."""
    t, middle = grid.transform, np.column_stack(grid.to_map(*np.divide(grid.shape, 2)))
    return np.linalg.norm(np.array([[t.b, t.e], [t.a, t.d]]) / units_per_metre(middle, grid.crs), axis=1)


def on_plane(points: np.ndarray, crs: str | None) -> np.ndarray:
    """Points in map units, or metres for degrees, near enough for blocks: longitudes shrink as at the median row."""
    if not is_geographic(crs):
        return points
    lon, lat = points.T
    require(np.all(np.abs(lat) <= 90), "Some latitudes lie beyond 90°. Check the columns, and their order in --xy.")
    return np.column_stack([nearest_turn(lon, lon[0]) * np.cos(np.radians(np.median(lat))), lat]) * _METRES_PER_DEGREE


def on_globe(points: np.ndarray, crs: str) -> np.ndarray:
    """Points as x, y and z in metres, between which distances know no seam at 180° and no pole. NaN if misplaced."""
    lon, lat = np.radians(reproject_points(points[:, 0], points[:, 1], crs, parse_crs(4326)))
    lon, lat = np.where(np.abs(lat) <= np.pi / 2, [lon, lat], np.nan)
    return _EARTH_RADIUS * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def without_seam(longitudes: np.ndarray) -> np.ndarray:
    """The same longitudes, cut at the widest gap between them and not at 180°.

    >>> without_seam(np.array([179.0, -179, 178]))
    array([179., 181., 178.])
    """
    ordered = np.sort(nearest_turn(longitudes, 0))
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return nearest_turn(longitudes, ordered[gaps.argmax()] + (360 - gaps.max()) / 2)
