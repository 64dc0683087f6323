"""A map's layers as `predict_scene` gave them, from whatever xarray or rioxarray has made of its file."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lvraster.errors import require, warn
from lvraster.intervals.chances import limit_of
from lvraster.mapping.predict import NO_UNIT, layer_attributes
from lvraster.model.prediction import LAYERS, SOURCE, Flag
from lvraster.scenes.dimensions import in_standard_form, is_on_grid
from lvraster.scenes.georeference import GRID_MAPPING, grid_coordinates, grid_of
from lvraster.scenes.grid import Grid, look_up
from lvraster.scenes.labelled import FILL_KEYS, bands_of, with_coordinates
from lvraster.scenes.rotated import ROTATED_MARK
from lvraster.scenes.scene import Layer
from lvraster.sensors.recognition import Reading, find_file, read_format, read_layer
from lvraster.writers.geotiff import layer_path

NO_FLAGS = "The flags file was not found for {}, so the new flags mark only empty and novel pixels."
# What a container, or its reader, says about one file, and would be stale in the next.
_OF_THE_FILE = (
    "scale_factor|add_offset|scales|offsets|grid_mapping|coordinates|ancillary_variables|Conventions|history|crs"
    f"|AREA_OR_POINT|OVR_RESAMPLING_ALG|STATISTICS_.*|NETCDF_.*|.*#.*|{ROTATED_MARK}|{'|'.join(FILL_KEYS)}"
)
_NEEDED = "A map needs predict_scene's Dataset, with `flags` and another layer, or a map that lvraster wrote."


def own_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if not re.fullmatch(_OF_THE_FILE, str(key))}


def attributes_of_layers(provenance: Mapping[str, Any], layers: Iterable[str]) -> dict[str, dict[str, Any]]:
    """What these layers hold, from a map's metadata."""
    unit = None if provenance["unit"] == NO_UNIT else str(provenance["unit"])
    return layer_attributes(provenance["target"], unit, float(provenance["level"]), layers)


def is_layer(name: object) -> bool:
    return name in (*LAYERS, SOURCE) or limit_of(name) is not None


def as_predicted(given: xr.Dataset | xr.DataArray) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """The (y, x) layers by name, with the flags, and the map's metadata."""
    require(isinstance(given, xr.Dataset | xr.DataArray), _NEEDED)
    variables = {"": given} if isinstance(given, xr.DataArray) else with_coordinates(_placed_anew(given)).data_vars
    rasters = {str(name): data for name, data in variables.items() if is_on_grid(data)}
    if "flags" not in rasters:
        return _from_geotiff(given, list(rasters.values()))
    require(len(rasters) > 1, _NEEDED)
    return {name: _plane(data) for name, data in rasters.items()}, own_attributes(given.attrs)


def _from_geotiff(
    given: xr.Dataset | xr.DataArray, rasters: list[xr.DataArray]
) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """A GeoTIFF's layers and metadata. Its flags lie in another file, and rioxarray mixes up its tags."""
    layers = {name: layer for data in rasters for name, layer in _bands_by_name(data).items()}
    require(layers, _NEEDED)
    tags = own_attributes(rasters[0].attrs | given.attrs)
    require({"lvraster_version", "target", "level", "unit"} <= tags.keys(), _NEEDED)
    for name, attributes in attributes_of_layers(tags, layers).items():
        layers[name].attrs = attributes
    layers["flags"] = _flags_for(layers, rasters[0].encoding.get("source") or given.encoding.get("source"))
    return layers, {key: value for key, value in tags.items() if key not in ("long_name", "units")}


def _placed_anew(layers: xr.Dataset) -> xr.Dataset:
    """rioxarray gives a rotated NetCDF map axes that only count its pixels, and turns its coordinates upside down."""
    if "lat" not in layers.data_vars or "rasterio_dtype" not in layers["lat"].encoding:
        return layers
    file, _ = find_file(layers["lat"].encoding["source"]) or (None, "")
    require(file, "The file that this map was opened from is gone, and with it the map's place. Open it with xarray.")
    grid = read_format(str(file), Reading()).grid
    coordinates = {GRID_MAPPING: grid_coordinates(grid, [(side,) for side in grid.shape])[GRID_MAPPING]}
    numbers = {dim: layers[dim].values.astype(int) for dim in "yx"}
    return layers.drop_vars(["lat", "lon", "xc", "yc"], errors="ignore").assign_coords(coordinates | numbers)


def _plane(data: xr.DataArray) -> xr.DataArray:
    standard = in_standard_form(data)
    steps = [str(dim) for dim, size in data.sizes.items() if size > 1]
    require(
        standard.size == standard.sizes["y"] * standard.sizes["x"],
        f"The layers run along {', '.join(steps)}, but a map has only y and x. Write each step on its own, as "
        f"write_map(layers.isel({steps[0] if steps else ''}=0), ...), or all of them with layers.to_netcdf.",
    )
    return standard.isel(band=0)


def _bands_by_name(data: xr.DataArray) -> dict[str, xr.DataArray]:
    """The bands of a GeoTIFF that are layers, known by their descriptions."""
    standard = in_standard_form(data)
    names = bands_of(standard).names or (standard.attrs.get("long_name"),)
    return {str(name): _plane(standard.isel(band=[band])) for band, name in enumerate(names) if is_layer(name)}


def _flags_for(layers: dict[str, xr.DataArray], source: str | None) -> xr.DataArray:
    """The flags, from their file beside a GeoTIFF, or as far as they can be told from the layers."""
    first = next(iter(layers.values())).chunk()
    path = layer_path(Path(source), "flags") if source else None
    if path and path.is_file():
        flags = da.map_blocks(
            _flags_under, first.data, read_layer(str(path)), grid_of(first), meta=np.empty((0, 0), np.float32)
        )
    else:
        warn(NO_FLAGS.format(Path(source).name if source else "the map"))
        flags = flags_told_from(first.data, layers["novelty"].data if "novelty" in layers else 0)
    return first.copy(data=flags)


def without_fill(block: np.ndarray) -> np.ndarray:
    """Blank, in a (layers and flags, y, x) block, what a GIS has clipped and filled with a number such as 0 or -9999.

    No pixel has one number in all its layers, nor a negative half-width or novelty.
    """
    if len(block) > len(LAYERS):
        layers = block[: len(LAYERS)]
        is_fill = (layers == layers[0]).all(axis=0)
        block[:-1, is_fill], block[-1, is_fill] = np.nan, int(Flag.NO_DATA)
        layers[1:4, layers[3] < 0], layers[4, layers[4] < 0] = np.nan, np.nan
    return block


def flags_told_from(prediction: Any, novelty: Any) -> Any:
    return np.where(np.isnan(prediction), int(Flag.NO_DATA), (novelty > 1) * int(Flag.NOVEL_SPECTRUM))


def _flags_under(values: np.ndarray, stored: Layer, grid: Grid, block_info: Any = None) -> np.ndarray:
    centres = grid.centres(*(slice(*span) for span in block_info[0]["array-location"]))
    flags = look_up(stored.pixels.read, *stored.grid.pixels_at(*centres, grid.crs), 1)[0]
    # The user may have blanked more.
    return np.where(np.isnan(values) & (flags % Flag.NOVEL_SPECTRUM.value == 0), Flag.MASKED.value, flags)
