"""Points and polygons with their attributes."""

import json
import warnings
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

import numpy as np
import shapely

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.scenes.grid import Grid, is_geographic, parse_crs, reproject_points

# GeoPackages and zips may hold rasters instead.
_ALWAYS_VECTOR = (".geojson", ".json", ".shp", ".fgb", ".kml", ".kmz", ".gml", ".gpx", ".sqlite", ".gdb")
# Databases keep one column as the features' ids, and GDAL does not list it among the attributes.
_WITH_KEYS = (".gpkg", ".sqlite", ".gdb")


@dataclass(frozen=True, eq=False)
class Features:
    """Shapely geometries, None where one is missing, and each attribute as text.

    `fields` are a file's attributes in their own types, with its features' ids if those are more than a count.
    """

    shapes: np.ndarray
    attributes: dict[str, list[str]]
    crs: str | None
    fields: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def has_polygons(self) -> bool:
        return bool(np.any(shapely.get_dimensions(self.shapes) == 2))


def is_vector(path: Path) -> bool:
    """By its suffix, or else by whether GDAL finds geometry in it."""
    from pyogrio.errors import DataSourceError

    with suppress(DataSourceError, zipfile.BadZipFile), warnings.catch_warnings(action="ignore"):
        return path.suffix.lower() in _ALWAYS_VECTOR or bool(_layers(path))
    return False


def read_vector(path: Path, layer: str | None, how_to_choose: str, encoding: str | None = None) -> Features:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    require(path.exists(), f"{path} does not exist. Check the path.")
    try:
        with warnings.catch_warnings(record=True, action="always") as complaints:
            source, name = _chosen_layer(path, layer, how_to_choose)
            meta, ids, geometry, fields = pyogrio.raw.read(
                source, layer=name, encoding=encoding, datetime_as_string=True, return_fids=True
            )
            key = pyogrio.read_info(source, layer=name)["fid_column"] if source.lower().endswith(_WITH_KEYS) else ""
        shapes = shapely.force_2d(shapely.from_wkb(geometry, on_invalid="ignore"))
    except (DataSourceError, DataLayerError, zipfile.BadZipFile, UnicodeError) as error:
        raise LVRasterError(f"Cannot read {path} as points or polygons: {error}") from error
    # pyogrio passes on GDAL's doubts, as about a value that it cut short, in this class.
    if doubts := dict.fromkeys(str(found.message) for found in complaints or () if found.category is RuntimeWarning):
        warn(f"In {path.name}: {brief_list(doubts, 3)}")
    _count_features(path, shapes.size)
    attributes = {
        str(name): ["" if value is None or str(value) == "nan" else str(value).strip() for value in values]
        for name, values in zip(meta["fields"], fields, strict=True)
    }
    typed = dict(zip(attributes, map(_as_declared, fields, meta["dtypes"]), strict=True))
    if key and key not in typed and (key != "fid" or not np.array_equal(ids, np.arange(1, ids.size + 1))):
        typed = {key: ids} | typed
    return Features(shapes, attributes, meta["crs"] and parse_crs(meta["crs"]), typed)


def _as_declared(values: np.ndarray, dtype: str) -> np.ndarray:
    """pyogrio turns whole numbers and truth values into floats if any is missing. Lists and bytes become text."""
    if values.dtype.kind == "f" and not dtype.startswith("float"):
        return np.ma.array(np.nan_to_num(values).astype(dtype), mask=np.isnan(values))
    return (
        np.array([None if cell is None else str(cell) for cell in values], object) if values.dtype == object else values
    )


def reproject_shapes(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    def move(points: np.ndarray) -> np.ndarray:
        return np.column_stack(reproject_points(points[:, 0], points[:, 1], source, target))

    return shapely.transform(shapes, move)


def shapes_on(grid: Grid, shapes: np.ndarray, crs: str | None) -> np.ndarray:
    """In the grid's coordinates, whose longitudes may run past 180°."""
    moved = reproject_shapes(shapes, crs, grid.crs)
    wrapped = shapely.transform(moved, lambda points: np.column_stack([grid.wrapped(points[:, 0]), points[:, 1]]))
    west, _, east, _ = shapely.bounds(wrapped).T
    # Wrapping mends a plot that lies across 180°, but tears one on the far side of the Earth.
    with np.errstate(invalid="ignore"):
        return np.where((east - west > 180) & is_geographic(grid.crs), moved, wrapped)


def _layers(path: Path) -> list[tuple[str, str]]:
    """Each layer that has geometry: the dataset as GDAL names it, and the layer's name."""
    import pyogrio

    sources = [str(path)]
    if path.suffix.lower() == ".zip":
        # GDAL looks only at the top of a zip.
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist()]
        inside = {part for member in members for part in (member, member.parent) if not part.name.startswith("._")}
        found = sorted(part for part in inside if part.suffix.lower() in (*_ALWAYS_VECTOR, ".gpkg"))
        sources = [f"/vsizip/{path.absolute()}/{part}" for part in found] or sources
    return [(source, name) for source in sources for name, kind in pyogrio.list_layers(source) if kind is not None]


def _chosen_layer(path: Path, layer: str | None, how_to_choose: str) -> tuple[str, str]:
    """Empty layers do not count: a GPX file always has five."""
    import pyogrio

    layers = _layers(path)
    if len(layers) > 1:
        layers = [found for found in layers if pyogrio.read_info(*found, force_feature_count=True)["features"]]
    chosen = [found for found in layers if found[1] == layer] or [
        found for found in layers if layer is None or found[1].lower() == layer.lower()
    ]
    names = brief_list([name for _, name in layers])
    require(len(chosen) == 1, f"{path} has {len(layers)} layers with geometry ({names}). {how_to_choose}")
    return chosen[0]


def _count_features(path: Path, count: int) -> None:
    """GDAL passes over a GeoJSON feature that it does not understand, without a word."""
    if path.suffix.lower() not in (".geojson", ".json"):
        return
    try:
        features = json.loads(path.read_bytes().decode("utf-8-sig", "replace"))["features"]
    except (ValueError, LookupError, TypeError):
        return
    if isinstance(features, list) and len(features) > count:
        odd = [n for n, one in enumerate(features, 1) if not isinstance(one, dict) or one.get("type") != "Feature"]
        warn(
            f"Only {count} of the {len(features)} features in {path.name} could be read. Each needs "
            f'"type": "Feature", and an id of its own if it has one. Check number {brief_list(odd) or "1 onwards"}.'
        )
