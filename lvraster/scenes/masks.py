"""Pixels to leave out: by a raster, by NDVI, or by lying outside an area."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.errors import LVRasterError, require, warn
from lvraster.scenes.grid import Grid, Window, crs_name, look_up, parse_crs, reproject_points
from lvraster.scenes.scene import Layer, Scene

# A path, a box, or a geometry such as shapely's.
Area = Any

_RED_NM, _NEAR_INFRARED_NM, _NEAR_ENOUGH_NM = 665.0, 835.0, 35.0


@dataclass(frozen=True)
class _RasterMask:
    """Where the raster does not reach, nothing is known, so those pixels are left out too."""

    layer: Layer
    inverted: bool

    def excludes(self, grid: Grid, window: Window, reflectance: np.ndarray) -> np.ndarray:
        rows, columns = self.layer.grid.pixels_at(*grid.centres(*window), grid.crs)
        marks = look_up(self.layer.pixels.read, rows, columns, 1)
        is_marked = (marks != 0) & ~np.isnan(marks)
        if self.layer.nodata is not None:
            with np.errstate(over="ignore"):
                is_marked &= marks != np.float32(self.layer.nodata)
        return (rows < 0) | (is_marked.any(axis=0) != self.inverted)


@dataclass(frozen=True)
class _NdviMask:
    red: int
    near_infrared: int
    minimum: float

    def excludes(self, grid: Grid, window: Window, reflectance: np.ndarray) -> np.ndarray:
        red, near_infrared = reflectance[self.red], reflectance[self.near_infrared]
        with np.errstate(all="ignore"):
            return ~((near_infrared - red) / (near_infrared + red) >= self.minimum) | (near_infrared <= 0)


@dataclass(frozen=True)
class _AreaMask:
    """Holds WKB, because threads cannot share a prepared geometry."""

    outline: bytes

    def excludes(self, grid: Grid, window: Window, reflectance: np.ndarray) -> np.ndarray:
        import shapely

        return ~shapely.intersects_xy(shapely.from_wkb(self.outline), *grid.centres(*window))


def mask_by_raster(scene: Scene, layer: Layer, *, inverted: bool = False) -> Scene:
    name = layer.files[0].name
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
    return replace(scene, masks=(*scene.masks, _RasterMask(layer, inverted)), files=scene.files + layer.files)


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


def crop_to_area(scene: Scene, area: Area, area_crs: str | None) -> Scene:
    """Cut the scene to a box or to a file's polygons, and mask the pixels whose centres lie outside."""
    import shapely

    from lvraster.scenes.vectors import read_vector, reproject_shapes

    crs = area_crs and parse_crs(area_crs)
    if hasattr(area, "__geo_interface__"):
        shapes = np.array([shapely.from_geojson(json.dumps(area.__geo_interface__))])
    elif box := _as_box(area):
        # Extra vertices let the edges bend in another projection.
        shapes = np.array([shapely.segmentize(shapely.box(*box), max(box[2] - box[0], box[3] - box[1]) / 20)])
    else:
        path = Path(str(area)).absolute()
        features = read_vector(path, None, "Save the one that you want as a file of its own.")
        shapes, crs = features.shapes[shapely.get_dimensions(features.shapes) == 2], crs or features.crs
        require(shapes.size, f"{area} holds no polygons, so it outlines no area.")
        scene = replace(scene, files=(*scene.files, path))
    shapes = reproject_shapes(shapes, crs, scene.grid.crs)
    window = scene.grid.window_around(*shapely.get_coordinates(shapes).T)
    if window is None:
        bounds = ", ".join(f"{edge:.8g}" for edge in scene.grid.bounds)
        raise LVRasterError(
            f"The area misses {Path(scene.name).name}, which spans {bounds} in {crs_name(scene.grid.crs)}. "
            "If the area is in another CRS, name that with --area-crs."
        )
    outline = shapely.to_wkb(shapely.union_all(shapely.make_valid(shapes)))
    return replace(scene.crop(*window), masks=(*scene.masks, _AreaMask(outline)))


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
