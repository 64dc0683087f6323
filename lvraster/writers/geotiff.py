"""Cloud Optimized GeoTIFFs, each with a QGIS style."""

import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import rasterio
import rasterio.shutil

from lvraster.intervals.chances import limit_of
from lvraster.model.prediction import FLAG_MEANINGS
from lvraster.scenes.grid import Grid
from lvraster.storage.gdal import GDAL_ERRORS, cache_held_to
from lvraster.storage.tiff import require_whole
from lvraster.writers.staging import ScratchRaster, StagedMap
from lvraster.writers.statistics import LayerStatistics, layer_statistics
from lvraster.writers.styles import chance_style, flags_style, layer_definition, ramp_style

# Small tiles waste little on padding, in flight lines a few hundred pixels wide.
_TILE = 128
# Averaged, overviews would show bounds of no pixel, and flags that mean nothing.
_COG_OPTIONS = {"driver": "COG", "blocksize": _TILE, "resampling": "nearest", "bigtiff": "if_safer", "level": 1}


def raster_files(path: Path, layers: list[str], separate: bool) -> dict[Path, list[str]]:
    """Each raster with its layers, the flags last. `path` always holds the first layer."""
    parts = [[name] for name in layers] if separate else [layers]
    return {path if part is parts[0] else layer_path(path, part[0]): part for part in [*parts, ["flags"]]}


def layer_path(path: Path, layer: str) -> Path:
    return path.with_stem(f"{path.stem}_{layer}")


def geotiff_files(path: Path, layers: list[str], separate: bool) -> list[Path]:
    rasters = list(raster_files(path, layers, separate))
    return [*rasters, *(raster.with_suffix(".qml") for raster in rasters), path.with_suffix(".qlr")]


def write_geotiff(staged: StagedMap, path: Path, *, separate: bool, compress: bool) -> None:
    *rasters, (flags_path, _) = raster_files(path, list(staged.layers), separate).items()
    # The cores that computed the map would now stand idle.
    with ThreadPoolExecutor(2) as aside:
        statistics, flags = layer_statistics(staged, aside), aside.submit(_write_flags, staged, flags_path)
        for raster, names in rasters:
            _write_layers(staged, raster, names, statistics, compress)
        flags.result()
    flags_layer, main = ((file.stem, file.name, file.with_suffix(".qml").read_bytes()) for file in (flags_path, path))
    chances = [
        (staged.layers[name].get("long_name", name), raster.name, chance_style(band))
        for raster, names in rasters
        for band, name in enumerate(names, 1)
        if limit_of(name) is not None
    ]
    path.with_suffix(".qlr").write_bytes(layer_definition(path.stem, [flags_layer, *chances, main], staged.grid.crs))


def _write_layers(
    staged: StagedMap, path: Path, names: list[str], statistics: dict[str, LayerStatistics], compress: bool
) -> None:
    dataset = _dataset(staged.grid, staged.provenance)
    for name in names:
        band = _band(dataset, staged.values, list(staged.layers).index(name), name)
        SubElement(band, "NoDataValue").text = "nan"
        SubElement(band, "UnitType").text = staged.layers[name].get("units")
        _metadata(band, staged.layers[name] | _statistics_tags(statistics.get(name)))
    packing = {"compress": "deflate", "predictor": "yes"} if compress else {"compress": "none"}
    _write_cog(dataset, staged.values, path, **packing)
    usual = statistics[names[0]].usual if names[0] in statistics else (0.0, 1.0)
    # A published model leaves the layer empty. If the user has dropped it, the flags still tell.
    has_novelty = "novelty" in statistics or "novelty" not in staged.layers
    style = ramp_style(names[0], usual, staged.layers[names[0]].get("units"), has_novelty=has_novelty)
    path.with_suffix(".qml").write_bytes(style if limit_of(names[0]) is None else chance_style(1))


def _write_flags(staged: StagedMap, path: Path) -> None:
    dataset = _dataset(staged.grid, staged.provenance)
    band = _band(dataset, staged.flags, 0, "flags")
    # No pixel has this value. Without one, QGIS paints the corners around a rotated grid as ordinary pixels.
    SubElement(band, "NoDataValue").text = "255"
    meanings = {"flag_masks": " ".join(map(str, FLAG_MEANINGS.values())), "flag_meanings": " ".join(FLAG_MEANINGS)}
    _metadata(band, meanings)
    _write_cog(dataset, staged.flags, path, compress="deflate")
    path.with_suffix(".qml").write_bytes(flags_style())


def _dataset(grid: Grid, tags: dict[str, Any]) -> Element:
    """A virtual raster, whose bands will be the scratch files. GDAL copies it in one streamed pass."""
    dataset = Element("VRTDataset", rasterYSize=str(grid.shape[0]), rasterXSize=str(grid.shape[1]))
    if grid.crs:
        SubElement(dataset, "SRS").text = grid.crs
    if grid.is_placed:
        SubElement(dataset, "GeoTransform").text = ", ".join(repr(float(value)) for value in grid.transform.to_gdal())
    _metadata(dataset, tags)
    # Unless they are listed, GDAL computes the overviews in a temporary file.
    if factors := [2**level for level in range(1, 20) if max(grid.shape) > _TILE * 2**level]:
        SubElement(dataset, "OverviewList", resampling="nearest").text = " ".join(map(str, factors))
    return dataset


def _band(dataset: Element, scratch: ScratchRaster, index: int, name: str) -> Element:
    size, kind = (1, "Byte") if scratch.dtype == "u1" else (4, "Float32")
    band, line = (
        SubElement(dataset, "VRTRasterBand", dataType=kind, subClass="VRTRawRasterBand"),
        size * scratch.shape[1],
    )
    SubElement(band, "SourceFilename", relativeToVRT="1").text = scratch.path.name
    layout = {"ImageOffset": index * line, "PixelOffset": size, "LineOffset": scratch.n_layers * line}
    for tag, value in {"Description": name, "ByteOrder": "LSB", **layout}.items():
        SubElement(band, tag).text = str(value)
    return band


def _metadata(parent: Element, tags: dict[str, Any]) -> None:
    metadata = SubElement(parent, "Metadata")
    for key, value in tags.items():
        SubElement(metadata, "MDI", key=key).text = str(value)


def _statistics_tags(found: LayerStatistics | None) -> dict[str, float]:
    if found is None:
        return {"STATISTICS_VALID_PERCENT": 0}
    names = ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "VALID_PERCENT")
    values = (found.minimum, found.maximum, found.mean, found.deviation, found.valid_percent)
    return {f"STATISTICS_{name}": value for name, value in zip(names, values, strict=True)}


def _write_cog(dataset: Element, scratch: ScratchRaster, path: Path, **packing: str) -> None:
    (source := scratch.path.with_name(f"{scratch.path.name}.vrt")).write_bytes(tostring(dataset, encoding="utf-8"))
    try:
        with cache_held_to(2**25), rasterio.Env(GDAL_PAM_ENABLED="NO"):
            rasterio.shutil.copy(source, path, **_COG_OPTIONS, **packing)
            require_whole(path)
    except (*GDAL_ERRORS, SystemError, zlib.error) as error:
        raise OSError(str(error)) from error
