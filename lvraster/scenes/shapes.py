"""Bringing plots, zones, masks and areas, as people draw them, onto a scene's grid."""

import numpy as np
import shapely
from shapely import affinity

from lvraster.errors import brief_list, require, warn
from lvraster.scenes.grid import Grid, is_geographic, nearest_turn, parse_crs, reproject_points

# A straight edge bends in another CRS, so an outline is cut into at least this many pieces before it moves.
_PIECES = 64
# In degrees. A projection still holds this far from its scene, and a shape is cut off there.
_REACH = 10


def mended(shapes: np.ndarray, kind: str) -> np.ndarray:
    """Each invalid polygon as the area within its outlines and outside its holes. `kind` names them in a warning."""
    is_broken = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_valid(shapes) & ~shapely.is_empty(shapes)
    if is_broken.any():
        numbers = brief_list((np.flatnonzero(is_broken) + 1).tolist())
        warn(f"Mended the {kind} that cross or overlap themselves: number {numbers}. Check them.")
    return np.array(
        [valid_area(shape) if broken else shape for shape, broken in zip(shapes, is_broken, strict=True)], object
    )


def valid_area(shape: shapely.Geometry) -> shapely.Geometry:
    """One valid polygon or multipolygon, which is empty if the shape encloses nothing or has no place."""
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        return shapely.Polygon()
    if shape.geom_type in ("Polygon", "MultiPolygon") and shape.is_valid:
        return shape
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shape, method="structure", keep_collapsed=False)))
    return shapely.union_all([shapely.Polygon(), *parts[shapely.get_dimensions(parts) == 2]])


def require_degrees(shapes: np.ndarray, crs: str | None, name: str, advice: str) -> None:
    """GeoJSON that names no CRS counts as degrees, whatever its numbers."""
    x, y = shapely.get_coordinates(shapes).T
    if is_geographic(crs) and x.size:
        worst = np.abs(y).argmax()
        require(
            abs(y[worst]) <= 90.001 and np.abs(x).max() <= 720,
            f"{name} should be in degrees by its CRS, but has the point {x[worst]:.8g}, {y[worst]:.8g}. {advice}",
        )


def reproject_shapes(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    def move(points: np.ndarray) -> np.ndarray:
        return np.column_stack(reproject_points(points[:, 0], points[:, 1], source, target))

    return shapely.transform(shapes, move)


def shapes_on(grid: Grid, shapes: np.ndarray, crs: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Valid shapes in the grid's coordinates, whose longitudes may run past 180°, and the share kept of each.

    A polygon that reaches far beyond the grid is cut off, since it may have no place in the grid's projection.
    """
    shapes, kept, source = shapes.copy(), np.ones(shapes.size), crs or grid.crs
    is_area = (shapely.get_dimensions(shapes) == 2) & (shapely.length(shapes) > 0)
    if is_area.any() and source and grid.crs and (near := _surroundings(grid, source)):
        for index in np.flatnonzero(is_area & ~shapely.contains(near, shapes)):
            shapes[index], kept[index] = _within(near, shapes[index], is_geographic(source))
    if source != grid.crs:
        shapes[is_area] = shapely.segmentize(
            shapes[is_area], np.maximum(shapely.length(shapes[is_area]), 1e-9) / _PIECES
        )
    moved = reproject_shapes(shapes, crs, grid.crs)
    return shapely.transform(moved, lambda points: np.column_stack([grid.wrapped(points[:, 0]), points[:, 1]])), kept


def _surroundings(grid: Grid, crs: str) -> shapely.Geometry | None:
    """A box in `crs` that holds the grid with much room to spare, if there is one."""
    degrees, steps = parse_crs(4326), np.linspace(0, 1, 21)
    lon, lat = reproject_points(*grid.to_map(*np.meshgrid(*np.outer(grid.shape, steps))), grid.crs, degrees)
    if not np.isfinite([lon, lat]).all():
        return None
    lon = nearest_turn(lon, lon[10, 10])
    west, east = max(lon.min() - _REACH, lon[10, 10] - 180 + 1e-9), min(lon.max() + _REACH, lon[10, 10] + 180 - 1e-9)
    south, north = max(lat.min() - _REACH, -90), min(lat.max() + _REACH, 90)
    if is_geographic(crs):
        return shapely.box(west, south, east, north)
    lon, lat = np.meshgrid(west + steps * (east - west), south + steps * (north - south))
    x, y = reproject_points(lon, lat, degrees, crs)
    return shapely.box(x.min(), y.min(), x.max(), y.max()) if np.isfinite([x, y]).all() else None


def _within(near: shapely.Geometry, shape: shapely.Geometry, in_degrees: bool) -> tuple[shapely.Geometry, float]:
    turns = (-360, 0, 360) if in_degrees else (0,)
    if in_degrees:
        shape = valid_area(_across_the_seam(shape))
    parts = [affinity.translate(shape, turn) & near for turn in turns]
    inside = valid_area(shapely.union_all(parts))
    # A shape that lies far away stays whole, so that it can be told to lie outside.
    return (
        (inside, inside.area / shape.area)
        if inside.area
        else (shape.representative_point() if shape.area else shape, 1.0)
    )


def _across_the_seam(shape: shapely.Geometry) -> shapely.Geometry:
    """Corners at 179.9° and -179.9° mean a small field, and not one around the world."""
    first = shapely.get_coordinates(shape)[0, 0]
    joined = shapely.transform(shape, lambda points: np.column_stack([nearest_turn(points[:, 0], first), points[:, 1]]))
    west, south, east, north = joined.bounds
    return joined if 0 < east - west < _REACH and north - south < _REACH else shape
