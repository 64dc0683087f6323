"""Pixels to leave out: by rasters or polygons that mark them, by NDVI, or by lying outside an area."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.errors import LVRasterError, require, warn
from lvraster.files.urls import is_url
from lvraster.scenes.grid import Grid, Window, crs_name, look_up, parse_crs, reproject_points
from lvraster.scenes.scene import Layer, Scene

# A path, a box, or a geometry such as shapely's.
Area = Any

_RED_NM, _NEAR_INFRARED_NM, _NEAR_ENOUGH_NM = 665.0, 835.0, 35.0


class AreaMissed(LVRasterError):
    """No fault in one of several scenes, as long as the area lies in another."""


@dataclass(frozen=True)
class _RasterMarks:
    layer: Layer

    def marks(self, grid: Grid, window: Window, where_unknown: bool) -> np.ndarray:
        rows, columns = self.layer.grid.pixels_at(*grid.centres(*window), grid.crs)
        values = look_up(self.layer.pixels.read, rows, columns, 1)
        with np.errstate(over="ignore"):
            is_marked = ~np.isin(values, np.array([0, *self.layer.nodata], np.float32)) & ~np.isnan(values)
        return np.where(rows < 0, where_unknown, is_marked.any(axis=0))


@dataclass(frozen=True)
class _PolygonMarks:
    """Holds WKB, because threads cannot share a prepared geometry."""

    outline: bytes

    def marks(self, grid: Grid, window: Window, where_unknown: bool) -> np.ndarray:
        import shapely

        return shapely.intersects_xy(shapely.from_wkb(self.outline), *grid.centres(*window))


@dataclass(frozen=True)
class _MarkedMask:
    """Leaves out what any source marks or, inverted, all else. Where a raster does not reach, nothing is known."""

    sources: tuple[_RasterMarks | _PolygonMarks, ...]
    inverted: bool
    bands = ()

    def excludes(self, grid: Grid, window: Window, reflectance: np.ndarray) -> np.ndarray:
        marks = [source.marks(grid, window, where_unknown=not self.inverted) for source in self.sources]
        return np.any(marks, axis=0) != self.inverted


@dataclass(frozen=True)
class _NdviMask:
    red: int
    near_infrared: int
    minimum: float

    @property
    def bands(self) -> tuple[int, ...]:
        return self.red, self.near_infrared

    def excludes(self, grid: Grid, window: Window, reflectance: np.ndarray) -> np.ndarray:
        red, near_infrared = reflectance[self.red], reflectance[self.near_infrared]
        with np.errstate(all="ignore"):
            return ~((near_infrared - red) / (near_infrared + red) >= self.minimum) | (near_infrared <= 0)


def mask_by_marks(scene: Scene, masks: Sequence[Layer | Area], *, inverted: bool = False) -> Scene:
    """`masks` are rasters, files of polygons, or geometries."""
    sources: list[_RasterMarks | _PolygonMarks] = []
    for mask in masks:
        if isinstance(mask, Layer):
            sources.append(_raster_marks(scene, mask))
            scene = replace(scene, files=scene.files + (() if is_url(mask.name) else mask.files))
        else:
            scene, shapes = _polygons(scene, mask, None)
            if _window_of(scene.grid, shapes) is None:
                warn(f"A mask's polygons all lie outside {Path(scene.name).name}. If they should not, check their CRS.")
            sources.append(_polygon_marks(shapes))
    return replace(scene, masks=(*scene.masks, _MarkedMask(tuple(sources), inverted)))


def _raster_marks(scene: Scene, layer: Layer) -> _RasterMarks:
    name = Path(layer.name).name
    if not layer.grid.is_placed:
        require(
            layer.grid.shape == scene.grid.shape,
            f"The mask {name} has no georeferencing and shape {layer.grid.shape}, but the scene has "
            f"{scene.grid.shape}. Give a georeferenced mask, or one of the scene's shape.",
        )
        layer = replace(layer, grid=scene.grid)
    elif scene.grid.crs and not layer.grid.crs:
        warn(f"The mask {name} has no CRS, and is taken to share the scene's.")
    west, south, east, north = layer.grid.bounds
    x, y = np.meshgrid(np.linspace(west, east, 21), np.linspace(south, north, 21))
    x, y = reproject_points(x, y, layer.grid.crs, scene.grid.crs)
    reached = np.isfinite(x) & np.isfinite(y)
    require(
        not reached.all() or scene.grid.window_around(x, y),
        f"The mask {name} does not overlap the scene. Check that it belongs to this scene, and its CRS.",
    )
    return _RasterMarks(layer)


def mask_by_ndvi(scene: Scene, minimum: float) -> Scene:
    require(-1 <= minimum <= 1, f"The NDVI threshold is {minimum:g}, but NDVI lies from -1 to 1.")
    require(scene.bands.wavelengths is not None, "NDVI needs wavelengths. Give them with --wavelengths.")
    centres = np.where(scene.bands.good, scene.bands.positions, np.inf)
    red, near_infrared = (int(np.argmin(np.abs(centres - nm))) for nm in (_RED_NM, _NEAR_INFRARED_NM))
    require(
        np.allclose(centres[[red, near_infrared]], [_RED_NM, _NEAR_INFRARED_NM], atol=_NEAR_ENOUGH_NM),
        f"NDVI needs good bands near {_RED_NM:g} and {_NEAR_INFRARED_NM:g} nm, but the scene has "
        f"{scene.bands.describe(scene.bands.good)}. Use --mask instead.",
    )
    return replace(scene, masks=(*scene.masks, _NdviMask(red, near_infrared, minimum)))


def crop_to_area(scene: Scene, area: Area, area_crs: Any) -> Scene:
    """Cut the scene to a box or to polygons, and mask the pixels whose centres lie outside."""
    import shapely

    if not hasattr(area, "__geo_interface__") and (box := _as_box(area)):
        # Extra vertices let the edges bend in another projection.
        area = shapely.segmentize(shapely.box(*box), max(box[2] - box[0], box[3] - box[1]) / 20)
    scene, shapes = _polygons(scene, area, area_crs)
    window = _window_of(scene.grid, shapes)
    if window is None:
        bounds = ", ".join(f"{edge:.8g}" for edge in scene.grid.bounds)
        raise AreaMissed(
            f"The area misses {Path(scene.name).name}, which spans {bounds} in {crs_name(scene.grid.crs)}. "
            "If the area is in another CRS, name that with --area-crs."
        )
    return replace(scene.crop(*window), masks=(*scene.masks, _MarkedMask((_polygon_marks(shapes),), inverted=True)))


def _polygons(scene: Scene, given: Area, crs: Any) -> tuple[Scene, np.ndarray]:
    """A file's or a geometry's polygons in the scene's CRS, and the scene with that file among its own."""
    import shapely

    from lvraster.scenes.shapes import mended, require_degrees, shapes_on, valid_area
    from lvraster.scenes.vectors import read_vector

    if hasattr(given, "__geo_interface__"):
        shapes = shapely.get_parts(shapely.from_geojson(json.dumps(given.__geo_interface__, default=str)))
        name, own_crs = "The geometry", getattr(given, "crs", None)
    else:
        path = Path(given).absolute()
        features = read_vector(path, None, "Save the one that you want as a file of its own.")
        shapes, name, own_crs = features.shapes, str(given), features.crs
        scene = replace(scene, files=(*scene.files, path))
    shapes = shapes[shapely.get_dimensions(shapes) == 2]
    require(shapes.size, f"{name} holds no polygons, so it outlines nothing. Buffer points and lines first.")
    source = parse_crs(crs or own_crs) if crs or own_crs else None
    require_degrees(shapes, source, name, "Save it with its true CRS, or for an area give that with --area-crs.")
    shapes = np.array([*map(valid_area, shapes_on(scene.grid, mended(shapes, "polygons"), source)[0])], object)
    return scene, shapes[~shapely.is_empty(shapes)]


def _window_of(grid: Grid, shapes: np.ndarray) -> Window | None:
    """The pixels around the shapes, or None if no shape touches the grid."""
    import shapely

    (rows, columns), corners = grid.shape, np.array([[0, 0, 1, 1], [0, 1, 1, 0]])
    footprint = shapely.Polygon(np.column_stack(grid.to_map(corners[0] * rows, corners[1] * columns)))
    return (
        grid.window_around(*shapely.get_coordinates(shapes).T) if shapely.intersects(shapes, footprint).any() else None
    )


def _polygon_marks(shapes: np.ndarray) -> _PolygonMarks:
    import shapely

    return _PolygonMarks(shapely.to_wkb(shapely.union_all(shapes)))


def _as_box(area: Area) -> list[float] | None:
    try:
        box = [float(edge) for edge in (str(area).split(",") if isinstance(area, str | Path) else area)]
    except ValueError:
        return None
    require(
        len(box) == 4 and np.isfinite(box).all() and box[0] < box[2] and box[1] < box[3],
        f"The box {area} must be WEST,SOUTH,EAST,NORTH, with west below east and south below north.",
    )
    return box
