"""Cubes as xarray DataArrays, ours and the user's own."""

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr

from lvraster.errors import LVRasterError, require
from lvraster.scenes.cube import Cube
from lvraster.scenes.georeference import GRID_MAPPING, grid_coordinates, grid_of
from lvraster.spectra.band_names import are_wavelengths
from lvraster.spectra.bands import Bands

_SPATIAL_DIMS = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("northing", "easting"))
_BLOCK_VALUES = 2**22


def to_dataarray(cube: Cube) -> xr.DataArray:
    bands, values = cube.bands, cube.values
    coordinates = grid_coordinates(cube.grid, cube.values.chunks[1:]) | {
        "band": np.arange(1, len(bands) + 1),
        "good": ("band", bands.good),
    }
    for name, column in (("wavelength", bands.wavelengths), ("fwhm", bands.fwhm)):
        if column is not None:
            coordinates[name] = ("band", column, {"units": "nm"})
    if cube.masked is not None:
        coordinates["masked"] = (("y", "x"), cube.masked)
        # Operations such as reprojection drop the coordinate, but must not bring the pixels back.
        values = da.where(cube.masked, np.float32(np.nan), values)
    attributes = {"source": cube.source, "files": list(cube.files)}
    array = xr.DataArray(values, coordinates, ("band", "y", "x"), "reflectance", attributes)
    array.encoding["grid_mapping"] = GRID_MAPPING
    return array


def from_dataarray(array: xr.DataArray) -> Cube:
    """Take any dimension order, chunking and type of number."""
    if not isinstance(array, xr.DataArray):
        raise LVRasterError(f"Found {type(array).__name__}, but need an xarray DataArray, as open_scene returns.")
    y, x = _spatial_dims(array)
    require(
        array.ndim == 3 and y and array.size and array.dtype.kind in "iuf",
        f"The cube has dimensions {dict(array.sizes)} and type {array.dtype}, but needs y, x and one of bands, "
        "none empty, and numbers. Select or rename the dimensions.",
    )
    source = str(array.attrs.get("source") or array.encoding.get("source") or "an array in memory")
    (band,) = set(array.dims) - {y, x}
    array = array.transpose(band, y, x).rename({old: new for old, new in ((y, "y"), (x, "x")) if old != new})
    values, masked = _values(array), None
    if "masked" in array.coords:
        masked = da.asarray(array["masked"].transpose("y", "x").data).astype(bool).rechunk(values.chunks[1:])
    return Cube(values, masked, _bands(array), grid_of(array), source, tuple(array.attrs.get("files", ())))


def axes_of(array: xr.DataArray) -> str:
    """The order of the dimensions, by the letters b, y and x."""
    letters: dict[object, str] = dict(zip(_spatial_dims(array), "yx", strict=True))
    return "".join(letters.get(dim, "b") for dim in array.dims)


def _spatial_dims(array: xr.DataArray) -> tuple[str | None, str | None]:
    return next((pair for pair in _SPATIAL_DIMS if set(pair) <= set(array.dims)), (None, None))


def _values(array: xr.DataArray) -> da.Array:
    if not array.chunks:
        array = array.chunk(y=max(_BLOCK_VALUES // (array.shape[0] * array.shape[2]), 1))
    values = array.data.rechunk({0: -1}).astype(np.float64 if array.dtype == np.float64 else np.float32)
    for key in ("_FillValue", "nodata", "missing_value"):
        if array.attrs.get(key) is not None and not np.isnan(array.attrs[key]):
            values = da.where(values == values.dtype.type(array.attrs[key]), np.nan, values)
    return values


def _bands(array: xr.DataArray) -> Bands:
    def along_bands(*names: str) -> xr.DataArray | None:
        return next(
            (array[name] for name in names if name in array.coords and array[name].dims == array.dims[:1]), None
        )

    centres = along_bands("wavelength", "wavelengths")
    labels = along_bands(str(array.dims[0]))
    if centres is None and labels is not None and labels.dtype.kind in "iuf" and _are_centres(labels.values):
        centres = labels
    unit = None if centres is None else centres.attrs.get("units")
    widths, good = along_bands("fwhm"), along_bands("good", "bbl", "good_wavelengths")
    return Bands.of(array.shape[0], centres, widths, good=good, unit=unit)


def _are_centres(labels: np.ndarray) -> bool:
    """Consecutive whole numbers may be the numbers of a scene's later bands."""
    return are_wavelengths(labels) and not (labels.dtype.kind != "f" and np.all(np.diff(labels) == 1))
