"""Points and polygons with their attributes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from lvraster.errors import LVRasterError, brief_list, require
from lvraster.scenes.grid import parse_crs, reproject_points

VECTOR_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gml", ".sqlite", ".gdb", ".zip")


@dataclass(frozen=True, eq=False)
class Features:
    """Shapely geometries, None where one is missing, and each attribute as text."""

    shapes: np.ndarray
    attributes: dict[str, list[str]]
    crs: str | None


def read_vector(path: Path, layer: str | None, how_to_choose: str) -> Features:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    require(path.exists(), f"{path} does not exist. Check the path.")
    try:
        layers = [name for name, geometry_type in pyogrio.list_layers(path) if geometry_type is not None]
        require(
            layer in layers if layer else len(layers) == 1,
            f"{path} has {len(layers)} layers with geometry ({brief_list(layers)}). {how_to_choose}",
        )
        meta, _, geometry, fields = pyogrio.raw.read(path, layer=layer or layers[0], datetime_as_string=True)
        shapes = shapely.force_2d(shapely.from_wkb(geometry))
    except (DataSourceError, DataLayerError, shapely.errors.ShapelyError, UnicodeError) as error:
        raise LVRasterError(f"Cannot read {path} as points or polygons: {error}") from error
    attributes = {
        str(name): ["" if value is None or str(value) == "nan" else str(value) for value in values]
        for name, values in zip(meta["fields"], fields, strict=True)
    }
    return Features(shapes, attributes, meta["crs"] and parse_crs(meta["crs"]))


def reproject_shapes(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    def move(points: np.ndarray) -> np.ndarray:
        return np.column_stack(reproject_points(points[:, 0], points[:, 1], source, target))

    return shapely.transform(shapes, move)
