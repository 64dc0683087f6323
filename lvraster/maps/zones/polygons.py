"""The zones as the user gives them, and as outlines among a map's pixels."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lvraster.errors import brief_list, require, warn
from lvraster.options import warn_unused
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.vectors import read_vector, shapes_on

# A straight edge bends in another CRS, so an outline is cut into at least this many pieces before it moves.
_PIECES = 64


@dataclass(frozen=True, eq=False)
class Zones:
    shapes: np.ndarray
    attributes: pd.DataFrame
    crs: str | None

    def outlines_on(self, grid: Grid) -> np.ndarray:
        """Valid polygons in columns and rows. One is empty if it is no polygon, or has no place in the grid's CRS."""
        if bool(self.crs) != bool(grid.crs):
            warn("The zones or the map have no CRS; they are taken to share one. See --zones-crs.")
        is_polygon = (shapely.get_dimensions(self.shapes) == 2) & (shapely.length(self.shapes) > 0)
        shapes = self.shapes[is_polygon]
        if broken := (np.flatnonzero(is_polygon)[~shapely.is_valid(shapes)] + 1).tolist():
            warn(f"Mended the zones that cross or overlap themselves: number {brief_list(broken)}. Check them.")
        if self.crs != grid.crs:
            shapes = shapely.segmentize(shapes, shapely.length(shapes) / _PIECES)
        with np.errstate(invalid="ignore"):
            moved = shapely.transform(shapes_on(grid, shapes, self.crs), lambda xy: grid.to_pixels(*xy.T)[::-1].T)
        outlines = np.full(self.shapes.size, shapely.Polygon())
        outlines[is_polygon] = [_valid_area(shape) for shape in moved]
        return outlines


def read_zones(zones: Any, layer: str | None, crs: Any) -> Zones:
    """From a vector file, or a data frame whose column ``geometry`` holds shapes, as GeoPandas's does."""
    if isinstance(zones, str | os.PathLike):
        found = read_vector(Path(zones), layer, "Name one with --layer.")
        shapes, own_crs = found.shapes, found.crs
        attributes = pd.DataFrame({name: _column(values) for name, values in found.fields.items()}, range(shapes.size))
    else:
        require(
            isinstance(zones, pd.DataFrame)
            and hasattr(zones, "geometry")
            and all(shapely.is_geometry(shape) for shape in zones.geometry.dropna()),
            f"The zones are a {type(zones).__name__} with no shapes. Give a vector file's path, or a GeoDataFrame.",
        )
        warn_unused("for a data frame", layer=layer)
        shapes = shapely.force_2d(np.where(zones.geometry.isna(), None, zones.geometry))
        attributes = pd.DataFrame(zones).drop(columns=zones.geometry.name)
        own_crs = parse_crs(zones.crs) if hasattr(zones, "to_crs") and zones.crs else None
    require(
        np.any(shapely.get_dimensions(shapes) == 2),
        f"Found no polygon among the {shapes.size} zones. Buffer points or lines into polygons, or use "
        "`lvraster extract` for the map's values at points.",
    )
    return Zones(shapes, attributes, parse_crs(crs) if crs else own_crs)


def _column(values: np.ndarray) -> Any:
    """Whole numbers and truth values stay so, even where some are missing."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return pd.Series(pd.array(values.data)).mask(values.mask)


def _valid_area(shape: shapely.Geometry) -> shapely.Geometry:
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        return shapely.Polygon()
    if shape.geom_type != "GeometryCollection" and shape.is_valid:
        return shape
    # Each part is mended alone, or the overlap of two would become a hole.
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.get_parts(shape))))
    return shapely.union_all([shapely.Polygon(), *parts[shapely.get_dimensions(parts) == 2]])
