"""Cloud Optimized GeoTIFFs, each with a QGIS style."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import MaskFlags

from lvraster.model.prediction import FLAG_MEANINGS
from lvraster.storage.gdal import GDAL_ERRORS, open_gdal
from lvraster.storage.zips import Location
from lvraster.writers.qgis import flags_style, opacity, ramp_style
from lvraster.writers.staging import ScratchRaster, StagedMap
from lvraster.writers.statistics import LayerStatistics, layer_statistics

# Small tiles waste little on padding, in flight lines a few hundred pixels wide.
_TILE = 128
# Averaged overviews would show bounds that belong to no pixel, and flags that mean nothing.
_COG_OPTIONS = {"driver": "COG", "blocksize": _TILE, "resampling": "nearest", "bigtiff": "if_safer"}
_BYTE_PACKING = {"compress": "deflate", "level": 1}


def raster_files(path: Path, layers: list[str], separate: bool) -> dict[Path, list[str]]:
    """Each raster with its layers, the flags last. `path` always holds the first layer."""
    parts = [[name] for name in layers] if separate else [layers]
    return {path if part is parts[0] else layer_path(path, part[0]): part for part in [*parts, ["flags"]]}


def layer_path(path: Path, layer: str) -> Path:
    return path.with_stem(f"{path.stem}_{layer}")


def geotiff_files(path: Path, layers: list[str], separate: bool) -> list[Path]:
    rasters = list(raster_files(path, layers, separate))
    return rasters + [raster.with_suffix(".qml") for raster in rasters] + list(map(_mask_path, rasters[:-1]))


def _mask_path(raster: Path) -> Path:
    return raster.with_name(f"{raster.name}.msk")


def write_geotiff(staged: StagedMap, path: Path, *, separate: bool, compress: bool) -> None:
    statistics = layer_statistics(staged)
    *rasters, (flags_path, _) = raster_files(path, list(staged.layers), separate).items()
    mask = _write_mask(staged)
    for raster, names in rasters:
        dataset = _dataset(staged)
        for name in names:
            band = _band(dataset, staged.values, list(staged.layers).index(name), name)
            SubElement(band, "NoDataValue").text = "nan"
            SubElement(band, "UnitType").text = staged.layers[name].get("units")
            _metadata(band, staged.layers[name] | _statistics_tags(statistics.get(name)))
        packing = {"compress": "deflate", "predictor": "yes", "level": 1} if compress else {"compress": "none"}
        _copy_as_cog(dataset, staged, raster, packing)
        usual = statistics[names[0]].usual if names[0] in statistics else (0.0, 1.0)
        shutil.copyfile(mask, _mask_path(raster))
        # QGIS offers the mask as one more band, unless it has to warp the raster to draw it.
        mask_band = len(names) + 1 if staged.grid.is_north_up and names != ["novelty"] else None
        style = ramp_style(names[0], usual, staged.layers[names[0]].get("units"), mask_band)
        raster.with_suffix(".qml").write_bytes(style)
    dataset = _dataset(staged)
    meanings = {"flag_masks": " ".join(map(str, FLAG_MEANINGS.values())), "flag_meanings": " ".join(FLAG_MEANINGS)}
    band = _band(dataset, staged.flags, 0, "flags")
    # No pixel has this value. Without one, QGIS paints the corners around a rotated grid as ordinary pixels.
    SubElement(band, "NoDataValue").text = "255"
    _metadata(band, meanings)
    _copy_as_cog(dataset, staged, flags_path, _BYTE_PACKING)
    flags_path.with_suffix(".qml").write_bytes(flags_style())


def _write_mask(staged: StagedMap) -> Path:
    """GDAL's side-car mask. A style can fade pixels only by a band of opacities, which the map itself must not gain."""
    scratch = replace(staged.flags, path=staged.stem.with_suffix(".opacity")).create()
    for strip in staged.strips():
        scratch.write(strip, opacity(staged.flags.read(*strip)[0], strip)[None])
    shared_by_bands = {
        f"INTERNAL_MASK_FLAGS_{band + 1}": int(MaskFlags.per_dataset) for band in range(len(staged.layers))
    }
    dataset, path = _dataset(replace(staged, provenance=shared_by_bands)), staged.stem.with_suffix(".msk")
    _band(dataset, scratch, 0, "opacity")
    _copy_as_cog(dataset, staged, path, _BYTE_PACKING)
    return path


def _require_complete(path: Path) -> None:
    """GDAL does not report every failure while it closes a file."""
    with open_gdal(Location(path)) as dataset:
        row, column = ((side - 1) // block for side, block in zip(dataset.shape, dataset.block_shapes[0], strict=True))
        place = (
            dataset.get_tag_item(f"BLOCK_{key}_{column}_{row}", "TIFF", dataset.count) for key in ("OFFSET", "SIZE")
        )
        offset, size = (int(value or 0) for value in place)
        if not offset or offset + size > path.stat().st_size:
            raise OSError("it ends before its last pixel")


def _dataset(staged: StagedMap) -> Element:
    """A virtual raster over the scratch files, which GDAL copies in one streamed pass."""
    grid = staged.grid
    dataset = Element("VRTDataset", rasterYSize=str(grid.shape[0]), rasterXSize=str(grid.shape[1]))
    if grid.crs:
        SubElement(dataset, "SRS").text = grid.crs
    if grid.is_placed:
        SubElement(dataset, "GeoTransform").text = ", ".join(repr(float(value)) for value in grid.transform.to_gdal())
    _metadata(dataset, staged.provenance)
    # Virtual overviews are copied straight in, where GDAL would otherwise build them in a temporary file.
    if factors := [2**level for level in range(1, 20) if max(grid.shape) > _TILE * 2**level]:
        SubElement(dataset, "OverviewList", resampling="nearest").text = " ".join(map(str, factors))
    return dataset


def _band(dataset: Element, scratch: ScratchRaster, index: int, name: str) -> Element:
    size = np.dtype(scratch.dtype).itemsize
    band = SubElement(
        dataset, "VRTRasterBand", dataType="Byte" if size == 1 else "Float32", subClass="VRTRawRasterBand"
    )
    SubElement(band, "SourceFilename", relativeToVRT="1").text = scratch.path.name
    line = size * scratch.shape[1]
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


def _copy_as_cog(dataset: Element, staged: StagedMap, path: Path, packing: dict[str, Any]) -> None:
    source = staged.stem.with_suffix(".vrt")
    source.write_bytes(tostring(dataset, encoding="utf-8"))
    try:
        # GDAL's cache would otherwise grow with the map, to 5 % of the machine's memory.
        with rasterio.Env(GDAL_CACHEMAX=32 * 2**20, GDAL_PAM_ENABLED="NO"):
            rasterio.shutil.copy(source, path, **_COG_OPTIONS, **packing)
    except (*GDAL_ERRORS, SystemError) as error:
        raise OSError(str(error)) from error
    _require_complete(path)
