"""Finished maps, from files or Datasets. Each is described now, and read window by window later."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags

from lvraster.errors import brief_list, require, warn
from lvraster.files.names import PathLike
from lvraster.files.urls import is_url
from lvraster.intervals.chances import limit_of
from lvraster.mapping.datasets import from_dataset
from lvraster.mapping.reopened import NO_FLAGS, flags_told_from, is_layer, own_attributes, without_fill
from lvraster.model.prediction import EMPTY, LAYERS, SOURCE, Flag
from lvraster.scenes.grid import Grid, ReadWindow, Window
from lvraster.scenes.scene import damage_refusal, is_in_use
from lvraster.storage.arrays import NamedArrays, container_of
from lvraster.storage.gdal import fetch_tiles, grid_of_dataset, open_gdal
from lvraster.storage.listing import expanded
from lvraster.storage.remote import Remote
from lvraster.storage.zips import Location
from lvraster.writers.formats import is_netcdf
from lvraster.writers.geotiff import layer_path

Map = PathLike | xr.Dataset | xr.DataArray

_RESAVED = (
    "If it was one of lvraster's maps, another program has saved it without its metadata. Give the original: `zonal` "
    "needs no clipping, and `predict --area` maps a part."
)
_NEEDED = "Give a .tif or .nc map that lvraster wrote, or predict_scene's Dataset."


@dataclass(frozen=True, eq=False)
class FinishedMap:
    """`pixels` gives the `layers` and then the flags. Those are the usual five, a mosaic's source, and chances."""

    name: str
    grid: Grid
    provenance: dict[str, Any]
    pixels: ReadWindow | da.Array
    files: tuple[str, ...]
    layers: list[str]
    is_lazy: bool = False

    @property
    def is_mosaic(self) -> bool:
        return SOURCE in self.layers

    @property
    def has_novelty(self) -> bool:
        facts = self.provenance
        if "has_novelty" in facts:
            return facts["has_novelty"] != "false"
        # Maps from before that tag tell only in words whether a published model was adapted.
        return facts.get("method") != "published" or "local plots" in facts["regression"]

    @property
    def sources(self) -> list[str]:
        """An earlier mosaic's pixels keep the maps that they came from."""
        return json.loads(self.provenance["sources"]) if self.is_mosaic else [self.name]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        return (
            self.pixels[:, rows, columns].compute() if isinstance(self.pixels, da.Array) else self.pixels(rows, columns)
        )

    def reader(self, window: Window) -> Any:
        """A node for a dask graph, which there becomes a function that reads any part of the window."""
        if not isinstance(self.pixels, da.Array):
            return self.pixels
        (down, top), (across, left) = map(_chunks_under, window, self.pixels.chunks[1:])
        keys = [[(self.pixels.name, 0, row, column) for column in across] for row in down]
        return partial(_reader_of_chunks, top, left), keys


def _chunks_under(span: slice, sizes: Sequence[int]) -> tuple[range, int]:
    """The numbers of the chunks under a span, and the pixel at which they start."""
    edges = np.cumsum([0, *sizes])
    first, last = np.searchsorted(edges, [span.start, span.stop - 1], "right") - 1
    return range(first, last + 1), int(edges[first])


def _reader_of_chunks(top: int, left: int, chunks: list[list[np.ndarray]]) -> ReadWindow:
    return lambda rows, columns: np.block(chunks)[
        :, rows.start - top : rows.stop - top, columns.start - left : columns.stop - left
    ]


def open_maps(maps: Iterable[Map]) -> list[FinishedMap]:
    """A map counts once, however many of its files are listed: a pattern such as *.tif finds them all."""
    found: dict[str | int, FinishedMap] = {}
    loose = []
    for number, item in enumerate(expanded(maps), 1):
        if isinstance(item, xr.Dataset | xr.DataArray):
            found[number] = _of_dataset(item, str(item.encoding.get("source") or item.attrs.get("input", number)))
            continue
        require(isinstance(item, str | os.PathLike), f"Map {number} is a {type(item).__name__}. {_NEEDED}")
        file = Remote.at(str(item)) if is_url(item) else Location(Path(item).absolute())
        require(file.path.exists(), f"{item} does not exist. Check the path.")
        require(file.path.is_file(), f"{item} is a folder. Name the .tif or .nc in it.")
        if is_netcdf(file.path):
            found[file.label] = _of_netcdf(file)
        elif (raster := _Raster.of(file)).is_companion:
            loose.append(file.label)
        else:
            found[file.label] = _of_geotiff(raster)
    strays = sorted(set(loose).difference(*(one.files for one in found.values())))
    require(
        not strays,
        f"{brief_list(strays, 3)}: only one layer, of a map that is not given. Give that map, or delete the layer if "
        "an earlier map left it.",
    )
    require(found, f"No map was given. {_NEEDED}")
    return list(found.values())


def _of_dataset(layers: xr.Dataset | xr.DataArray, name: str) -> FinishedMap:
    maps = from_dataset(layers)
    (described,) = maps.descriptions
    found = list(described.layers)
    names = _layers_to_read(name, found, described.provenance)
    pixels = maps.values[0, [*map(found.index, names), len(found)]].rechunk({0: -1})
    files = (layers.attrs.get("input"), layers.encoding.get("source"), *layers.encoding.get("input_files", ()))
    return FinishedMap(
        name, maps.grid, described.provenance, pixels, tuple(filter(None, files)), names, bool(layers.chunks)
    )


def _layers_to_read(name: str, found: Sequence[str | None], provenance: dict[str, Any]) -> list[str]:
    require(
        {"model_sha256", "level", "target", "unit"} <= provenance.keys(), f"{name} names no model. {_NEEDED} {_RESAVED}"
    )
    missing = [layer for layer in LAYERS if layer not in found]
    require(not missing, f"{name} lacks {brief_list(missing)}. Give the whole map, or the file of its prediction.")
    names = [*LAYERS, SOURCE] if SOURCE in found and "sources" in provenance else list(LAYERS)
    names += [str(layer) for layer in found if limit_of(layer) is not None]
    if others := [layer for layer in found if layer not in names]:
        warn(f"These layers of {name} are not lvraster's, and are left out: {brief_list(others)}.")
    return names


def _of_netcdf(file: Location) -> FinishedMap:
    path = file.on_disk()
    try:
        layers = xr.open_dataset(path, chunks=-1, decode_coords="all")
    except (OSError, ValueError) as error:
        raise damage_refusal(file, error if is_in_use(error) else "it cannot be opened as NetCDF") from error
    with layers:
        require("model_sha256" in layers.attrs, f"{file} names no model. {_NEEDED} {_RESAVED}")
        described = _of_dataset(layers, file.label)
        names = [*described.layers, "flags"]
        require(
            all(name in layers and _is_as_written(layers[name]) for name in names),
            f"{file} has been packed or rearranged since lvraster wrote it. Open it with xarray and give the Dataset, "
            "or save that with write_map.",
        )
    arrays = NamedArrays(file, container_of(file), tuple((name, "yx") for name in names), (1, 1))
    return replace(described, pixels=partial(_read_netcdf, arrays), files=(file.label,), is_lazy=False)


def _read_netcdf(arrays: NamedArrays, rows: slice, columns: slice) -> np.ndarray:
    return without_fill(arrays.read(rows, columns))


def _is_as_written(layer: xr.DataArray) -> bool:
    fill = layer.encoding.get("_FillValue", np.nan)
    return layer.dims == ("y", "x") and np.isnan(fill) and not {"scale_factor", "add_offset"} & layer.encoding.keys()


@dataclass(frozen=True)
class _Raster:
    """What one GeoTIFF says of itself."""

    location: Location
    grid: Grid
    tags: dict[str, Any]
    names: tuple[str | None, ...]
    nodata: float | None
    has_mask: bool

    @classmethod
    def of(cls, location: Location) -> "_Raster":
        with open_gdal(location) as file:
            require(
                set(file.scales) <= {1} and not any(file.offsets),
                f"{location} holds scaled numbers, which lvraster's maps do not. {_NEEDED}",
            )
            tags, names = own_attributes(file.tags()), file.descriptions
            has_mask = MaskFlags.per_dataset in file.mask_flag_enums[0] or file.colorinterp[-1] == ColorInterp.alpha
            if not any(names) and "model_sha256" in tags and file.count >= len(LAYERS):
                warn(f"Another program has saved {location.name} without its bands' names, so their order is assumed.")
                names = (*_layers_by_tags(tags), *names)[: file.count]
            return cls(location, grid_of_dataset(file), tags, names, file.nodata, has_mask)

    @property
    def is_companion(self) -> bool:
        first, *others = self.names
        return not others and first != LAYERS[0] and (first == "flags" or is_layer(first))

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        """A window, with NaN for what another program has masked or filled. Zero may be a value, as of a bound."""
        with open_gdal(self.location) as file:
            fetch_tiles(self.location, file, (slice(None), rows, columns))
            window = ((rows.start, rows.stop), (columns.start, columns.stop))
            values = file.read(window=window, out_dtype=np.float32)
            if self.has_mask:
                is_alpha = file.colorinterp[-1] == ColorInterp.alpha
                is_masked = (values[-1] if is_alpha else file.read_masks(1, window=window)) == 0
                # A mask that only repeats where the prediction is zero knows no more than the zeros do.
                if values[0, is_masked].any():
                    values[:, is_masked] = np.nan
        if self.nodata:
            with np.errstate(over="ignore"):
                values[values == np.float32(self.nodata)] = np.nan
        return values

    def companion(self, layer: str) -> "_Raster | None":
        """The file of one of its layers, unless an earlier map left it."""
        file = self.location.neighbour(layer_path(self.location.path, layer).name)
        other = _Raster.of(file) if file else None
        return other if other and (other.grid, other.tags, other.names) == (self.grid, self.tags, (layer,)) else None


def _layers_by_tags(tags: dict[str, Any]) -> list[str]:
    return [*LAYERS, *[SOURCE] * ("sources" in tags), *tags.get("chance_layers", "").split()]


def _of_geotiff(main: _Raster) -> FinishedMap:
    file, is_separate = main.location, main.names == LAYERS[:1]
    rasters = [main, *filter(None, map(main.companion, _layers_by_tags(main.tags)[1:] if is_separate else ()))]
    found = [name for raster in rasters for name in raster.names]
    names = _layers_to_read(file.label, found, main.tags)
    if not (flags := main.companion("flags")):
        warn(NO_FLAGS.format(file.name))
    bands = [found.index(name) for name in names]
    read = partial(_read_geotiffs, rasters, bands, flags)
    files = tuple(raster.location.label for raster in (*rasters, flags) if raster)
    return FinishedMap(file.label, main.grid, main.tags, read, files, names)


def _read_geotiffs(
    files: list[_Raster], bands: list[int], flags: _Raster | None, rows: slice, columns: slice
) -> np.ndarray:
    stored = [layer for file in files for layer in file.read(rows, columns)]
    layers = [stored[band] for band in bands]
    told = flags.read(rows, columns)[0] if flags else flags_told_from(layers[0], layers[LAYERS.index("novelty")])
    is_emptied = np.isnan(layers[0]) & ~(np.nan_to_num(told).astype(np.uint8) & EMPTY).astype(bool)
    return without_fill(np.stack([*layers, np.where(is_emptied, int(Flag.NO_DATA), told)], dtype=np.float32))
