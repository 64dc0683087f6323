"""The zones as the user gives them, and as outlines among a map's pixels."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lvraster.errors import require, warn
from lvraster.options import warn_unused
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.shapes import mended, require_degrees, shapes_on, valid_area
from lvraster.scenes.vectors import read_vector
from lvraster.storage.remote import local_copy


@dataclass(frozen=True, eq=False)
class Zones:
    shapes: np.ndarray
    attributes: pd.DataFrame
    crs: str | None

    def outlines_on(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Valid polygons in columns and rows, and each zone's whole area in pixels.

        An outline is empty if it is no polygon, or has no place in the grid's CRS.
        """
        if bool(self.crs) != bool(grid.crs):
            warn("The zones or the map have no CRS; they are taken to share one. See --zones-crs.")
        shapes, kept = shapes_on(grid, mended(self.shapes, "zones"), self.crs)
        with np.errstate(invalid="ignore"):
            moved = shapely.transform(shapes, lambda xy: grid.to_pixels(*xy.T)[::-1].T)
        outlines = np.array([valid_area(shape or shapely.Polygon()) for shape in moved], object)
        return outlines, shapely.area(outlines) / kept


def read_zones(zones: Any, layer: str | None, crs: Any, encoding: str | None) -> Zones:
    """The zones in a vector file, or in a data frame whose column ``geometry`` holds shapes, as GeoPandas's does."""
    if isinstance(zones, str | os.PathLike):
        found = read_vector(Path(local_copy(zones)), layer, "Name one with --layer.", encoding)
        shapes, own_crs = found.shapes, found.crs
        attributes = pd.DataFrame({name: _column(values) for name, values in found.fields.items()}, range(shapes.size))
    else:
        require(
            isinstance(zones, pd.DataFrame)
            and hasattr(zones, "geometry")
            and all(shapely.is_geometry(shape) for shape in zones.geometry.dropna()),
            f"The zones are a {type(zones).__name__} with no shapes. Give a vector file's path, or a GeoDataFrame.",
        )
        warn_unused("for a data frame", layer=layer, encoding=encoding)
        shapes = shapely.force_2d(np.where(zones.geometry.isna(), None, zones.geometry))
        attributes = pd.DataFrame(zones).drop(columns=zones.geometry.name)
        own_crs = parse_crs(zones.crs) if hasattr(zones, "to_crs") and zones.crs else None
    require(
        np.any(shapely.get_dimensions(shapes) == 2),
        f"Found no polygon among the {shapes.size} zones. Buffer points or lines into polygons, or use "
        "`lvraster extract` for the map's values at points.",
    )
    own_crs = parse_crs(crs) if crs else own_crs
    require_degrees(shapes, own_crs, "The file of zones", "Give its true CRS with --zones-crs.")
    return Zones(shapes, attributes, own_crs)


def _column(values: np.ndarray) -> Any:
    """Whole numbers and truth values stay so, even where some are missing."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return pd.Series(pd.array(values.data)).mask(values.mask)
