"""Cubes as xarray DataArrays, ours and the user's own."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from lvraster.errors import LVRasterError, require, warn
from lvraster.scenes.cube import Cube
from lvraster.scenes.dimensions import in_standard_form
from lvraster.scenes.georeference import GRID_MAPPING, grid_coordinates, grid_of
from lvraster.scenes.labelled import (
    Packing,
    as_unsigned,
    bands_of,
    cube_array,
    cube_variables,
    refuse_other_quantities,
    with_coordinates,
)
from lvraster.scenes.rotated import for_rioxarray, warn_if_mishandled
from lvraster.scenes.scene import unpack
from lvraster.scenes.survey import survey
from lvraster.spectra.reflectance_scale import brightness
from lvraster.version import __version__

# Not a name that other libraries know, or they would apply it again.
APPLIED_OFFSET, MASKED_BY_VALUES = "applied_offset", "masked_by_values"
_BLOCK_VALUES = 2**22
_BRIGHTEST_REFLECTANCE = 2.0


def to_dataarray(cube: Cube) -> xr.DataArray:
    bands, values = cube.bands, cube.values
    coordinates = grid_coordinates(cube.grid, cube.values.chunks[1:]) | {
        "band": np.arange(1, len(bands) + 1),
        "good": ("band", bands.good),
    }
    for name, column in (("wavelength", bands.wavelengths), ("fwhm", bands.fwhm)):
        if column is not None:
            coordinates[name] = ("band", column, {"units": "nm"})
    if bands.names is not None:
        coordinates["band_name"] = ("band", list(bands.names))
    if cube.masked is not None:
        coordinates["masked"] = (("y", "x"), cube.masked)
        # Operations such as reprojection drop the coordinate, but must not bring the pixels back.
        values = da.where(cube.masked, np.float32(np.nan), values)
    attributes: dict[str, object] = {"source": cube.source, "files": list(cube.files)}
    if cube.reader and np.any(offset := cube.reader.scene.offset) and not np.ptp(offset):
        attributes[APPLIED_OFFSET] = float(np.ravel(offset)[0])
    if cube.reader and any(mask.bands for mask in cube.reader.scene.masks):
        attributes[MASKED_BY_VALUES] = 1
    if cube.is_map:
        attributes["lvraster_version"] = __version__
    array = xr.DataArray(values, coordinates, ("band", "y", "x"), "reflectance", attributes)
    array.encoding["grid_mapping"] = GRID_MAPPING
    return for_rioxarray(array, cube.grid)


def standard_array(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """The cube, or a Dataset's only cube, with dimensions (..., band, y, x)."""
    if isinstance(data, xr.DataArray):
        return in_standard_form(data)
    if not isinstance(data, xr.Dataset):
        raise LVRasterError(f"Found {type(data).__name__}, but need an xarray DataArray, as open_scene returns.")
    dataset = with_coordinates(data)
    advice = "Give one as dataset[name], or if they are bands, dataset.to_array('band')."
    return cube_array(dataset, cube_variables(dataset, "The Dataset", advice))


def from_dataarray(data: xr.DataArray | xr.Dataset) -> Cube:
    """Take any dimension order, chunking, packing and type of number."""
    array = standard_array(data)
    require(array.ndim == 3, f"The cube has several steps of {array.dims[0]}, but one is needed. Select it with isel.")
    source = str(array.attrs.get("source") or array.encoding.get("source") or "an array in memory")
    refuse_other_quantities(array, source, Path(array.encoding.get("source", "")).name)
    grid, packing = grid_of(array), Packing.of(array)
    warn_if_mishandled(array, grid)
    if not array.chunks:
        array = array.chunk(y=max(_BLOCK_VALUES // (array.shape[0] * array.shape[2]), 1))
    values = (as_unsigned(array.data) if packing.is_unsigned else array.data).rechunk({0: -1})
    values, masked = values.astype(np.float64 if array.dtype == np.float64 else np.float32), None
    if "masked" in array.coords:
        masked = da.asarray(array["masked"].transpose("y", "x").data).astype(bool).rechunk(values.chunks[1:])
    # NetCDF gives a list of one file back as text.
    files = tuple(map(str, np.ravel(array.attrs.get("files", ()))))
    cube = Cube(values, masked, bands_of(array), grid, source, files, "lvraster_version" in array.attrs)
    return _unpacked(cube, packing, array)


def is_zero_to_one(cube: Cube) -> bool:
    return 0 < brightness(survey(cube, None).sample) <= _BRIGHTEST_REFLECTANCE


def _unpacked(cube: Cube, packing: Packing, array: xr.DataArray) -> Cube:
    if array.dtype.kind == "f" and np.all(packing.gain < 0.1) and is_zero_to_one(cube):
        # xarray's arithmetic keeps attributes.
        warn("The cube's attributes give a scale, but its values lie in 0-1 already, so they are used as they are.")
        packing = replace(packing, gain=np.ones(1), offset=np.zeros(1))
    if "files" in array.attrs and np.all(packing.gain == 1) and not packing.offset.any() and not packing.nodata:
        # It is from `open_scene`, and needs no second pass.
        return cube
    unpack_block = partial(_unpack_copy, good=cube.bands.good, packing=packing)
    return replace(cube, values=cube.values.map_blocks(unpack_block, meta=np.empty((0, 0, 0), cube.values.dtype)))


def _unpack_copy(block: np.ndarray, good: np.ndarray, packing: Packing) -> np.ndarray:
    return unpack(block.copy(order="K"), good, packing.gain, packing.offset, packing.nodata)
