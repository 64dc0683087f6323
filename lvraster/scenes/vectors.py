"""Points and polygons with their attributes."""

import json
import struct
import warnings
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import shapely

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.files import kinds
from lvraster.files.names import beside
from lvraster.scenes.grid import parse_crs
from lvraster.scenes.scene import damage_refusal, is_in_use

# Above this, a float no longer holds every whole number.
_EXACT_IN_FLOAT = 2**53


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
    """Whether a file holds points or polygons: by its suffix, or else by whether GDAL finds geometry in it."""
    from pyogrio.errors import DataSourceError

    with suppress(DataSourceError, zipfile.BadZipFile), warnings.catch_warnings(action="ignore"):
        # A GeoPackage may hold a raster instead.
        return path.suffix.lower() in {*kinds.VECTORS} - {".gpkg"} or bool(_layers(path))
    return False


def read_vector(path: Path, layer: str | None, how_to_choose: str, encoding: str | None = None) -> Features:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    require(path.exists(), f"{path} does not exist. Check the path.")
    if path.suffix.lower() == ".shp":
        _require_whole_shapefile(path)
    try:
        with warnings.catch_warnings(record=True, action="always") as complaints:
            source, name = _chosen_layer(path, layer, how_to_choose)
            # GDAL would respell whatever looks like a date.
            options = {"DATE_AS_STRING": "YES"} if source.lower().endswith(kinds.GEOJSON) else {}
            read = partial(pyogrio.raw.read, source, name, encoding=encoding, datetime_as_string=True, **options)
            meta, ids, geometry, fields = read(return_fids=True)
            key = (
                pyogrio.read_info(source, layer=name)["fid_column"] if source.lower().endswith(kinds.DATABASES) else ""
            )
            fields = [_as_declared(*field, read) for field in zip(meta["fields"], fields, meta["dtypes"], strict=True)]
        shapes = shapely.force_2d(shapely.from_wkb(geometry, on_invalid="ignore"))
    except (DataSourceError, DataLayerError, zipfile.BadZipFile, UnicodeError) as error:
        if is_in_use(error):
            raise damage_refusal(path, error) from error
        raise LVRasterError(f"Cannot read {path} as points or polygons: {error}") from error
    names = np.array(list(map(str, meta["fields"])), object)
    if source.lower().endswith((".shp", ".zip")) and not encoding:
        is_stated = meta["encoding"].upper() == "UTF-8"
        names, *fields = (
            _as_written(texts, path, is_stated) if texts.dtype == object else texts for texts in (names, *fields)
        )
    # pyogrio passes on GDAL's doubts, as about a value that it cut short, in this class.
    if doubts := dict.fromkeys(str(found.message) for found in complaints or () if found.category is RuntimeWarning):
        warn(f"In {path.name}: {brief_list(doubts, 3)}")
    _count_features(path, shapes.size)
    typed = dict(zip(names.tolist(), fields, strict=True))
    attributes = {name: list(map(_as_text, values)) for name, values in typed.items()}
    if key and key not in typed and (key != "fid" or not np.array_equal(ids, np.arange(1, ids.size + 1))):
        typed = {key: ids} | typed
    return Features(shapes, attributes, meta["crs"] and parse_crs(meta["crs"]), typed)


def _as_text(value: Any) -> str:
    return "" if value is None or value is np.ma.masked or str(value) == "nan" else str(value).strip()


def _as_declared(name: str, values: np.ndarray, dtype: str, read: Callable[..., Any]) -> np.ndarray:
    """pyogrio turns whole numbers and truth values into floats if any is missing. Lists and bytes become text."""
    if values.dtype == object:
        return np.array([None if cell is None else str(cell) for cell in values], object)
    if values.dtype.kind != "f" or dtype.startswith("float"):
        return values
    is_missing, is_long = np.isnan(values), np.abs(values) >= _EXACT_IN_FLOAT
    whole = np.where(is_missing | is_long, 0, values).astype(dtype)
    if is_long.any():
        # Without the empty rows, long ids come with every digit.
        whole[~is_missing] = read(columns=[name], where=f'"{name}" IS NOT NULL', read_geometry=False)[3][0]
    return np.ma.array(whole, mask=is_missing)


def _as_written(texts: np.ndarray, path: Path, is_stated: bool) -> np.ndarray:
    """A shapefile's text is read as Latin-1 if it states no encoding or only "ANSI", but may be UTF-8 or Windows'."""
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeError):
            decoded = np.array([text and text.encode("latin-1").decode(encoding) for text in texts], object)
            if encoding != "utf-8" and not is_stated:
                warn(f"{path.name} names no encoding, and is read as Western European. If it is not, pass --encoding.")
            return decoded
    return texts


def _require_whole_shapefile(path: Path) -> None:
    """GDAL would give the missing features no shape, or no attributes, without a word."""
    for part in beside(path, (path.stem + suffix for suffix in (".shp", ".shx", ".dbf"))):
        with part.open("rb") as file:
            start = file.read(28).ljust(28, b"\xff")
        count, header, record = struct.unpack_from("<IHH", start, 4)
        stated = (
            header + count * record if part.suffix.lower() == ".dbf" else 2 * struct.unpack_from(">I", start, 24)[0]
        )
        if (size := part.stat().st_size) < stated:
            raise damage_refusal(part, f"it is cut short, at {size:,} of the {stated:,} bytes that its header states")


def _layers(path: Path) -> list[tuple[str, str]]:
    """Each layer that has geometry: the dataset as GDAL names it, and the layer's name."""
    import pyogrio

    sources = [str(path)]
    if path.suffix.lower() == ".zip":
        # GDAL looks only at the top of a zip.
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist()]
        inside = {part for member in members for part in (member, member.parent) if not part.name.startswith("._")}
        found = sorted(part for part in inside if part.suffix.lower() in kinds.VECTORS)
        sources = [f"/vsizip/{path.absolute()}/{part}" for part in found] or sources
    return [(source, name) for source in sources for name, kind in pyogrio.list_layers(source) if kind is not None]


def _chosen_layer(path: Path, layer: str | None, how_to_choose: str) -> tuple[str, str]:
    """The dataset and the layer to read. Empty layers do not count: a GPX file always has five."""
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
    if path.suffix.lower() not in kinds.GEOJSON:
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
