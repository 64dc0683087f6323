"""The one set of rules by which a labelled array is a cube, in memory, in NetCDF or in Zarr."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lvraster.errors import brief_list, require
from lvraster.scenes.dimensions import CENTRE_NAMES, in_standard_form, is_on_grid, roles_of
from lvraster.scenes.quantities import quantity_named, refuse_by_metadata, refuse_by_name
from lvraster.spectra.band_names import are_wavelengths, bands_of_labels
from lvraster.spectra.bands import Bands
from lvraster.spectra.offsets import tagged_shift

FILL_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals", "data_ignore_value")
_COORDINATES = ("xc", "yc", "x", "y", "lat", "lon", "latitude", "longitude", "masked")
_NUMBERED_BAND = r"band_?(\d+)"


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Wavelengths, grid mappings and the like as coordinates, however the file was opened."""
    dataset = dataset.rename_vars({name: str(name) for name in dataset.data_vars if not isinstance(name, str)})
    return dataset.set_coords(
        [name for name, data in dataset.data_vars.items() if data.ndim < 2 or name in _COORDINATES]
    )


def cube_variables(dataset: xr.Dataset, source: str, how_to_choose: str) -> list[str]:
    """The variable that holds the cube, or those that each hold a band."""
    rasters = {str(name): data for name, data in dataset.data_vars.items() if data.ndim > 2 or is_on_grid(data)}
    require(rasters, f"{source} has dimensions {dict(dataset.sizes)}, and no variable along y and x. Give a cube.")
    cubes = [name for name, data in rasters.items() if _has_bands(data)]
    if not cubes:
        bands = [name for name, data in rasters.items() if len(rasters) == 1 or "flag_masks" not in data.attrs]
        numbers = [re.fullmatch(_NUMBERED_BAND, name, re.I) for name in bands]
        # Zarr keeps no order among its variables.
        return [found[0] for found in sorted(filter(None, numbers), key=lambda found: int(found[1]))] or bands
    for wanted in ("reflectance", None):
        if likely := [name for name in cubes if quantity_named(name) == wanted]:
            cubes = likely
            break
    require(len(cubes) == 1, f"{source} holds several cubes: {brief_list(cubes)}. {how_to_choose}")
    return cubes


def _has_bands(data: xr.DataArray) -> bool:
    return bool({"b", "t"} & set(roles_of(data).values()))


def cube_array(dataset: xr.Dataset, variables: list[str]) -> xr.DataArray:
    """The cube that these variables make, in standard form."""
    arrays = [in_standard_form(dataset[name]) for name in variables]
    array = arrays[0] if len(arrays) == 1 else _stacked(arrays)
    inherited = {"crs", "wavelength_units", "lvraster_version"} & dataset.attrs.keys()
    array.attrs = {key: dataset.attrs[key] for key in inherited} | array.attrs
    return array


def _stacked(bands: list[xr.DataArray]) -> xr.DataArray:
    """Each band's own attributes become lists, as rioxarray has them."""
    values = xr.Variable.concat([band.variable.chunk() for band in bands], "band")
    coordinates = {name: along for name, along in bands[0].coords.items() if "band" not in along.dims}
    names = [
        band.attrs.get("long_name") if re.fullmatch(_NUMBERED_BAND, str(band.name), re.I) else band.name
        for band in bands
    ]
    packings = [Packing.of(band) for band in bands]
    lists = {
        key: [band.attrs[key] for band in bands]
        for key in ("wavelength", "fwhm", "bbl")
        if all(key in band.attrs for band in bands)
    }
    lists |= {
        "long_name": names,
        "scales": [packing.gain.item() for packing in packings],
        "offsets": [packing.offset.item() for packing in packings],
        "nodatavals": [value for packing in packings for value in packing.nodata],
    }
    stack = xr.DataArray(values.data, coordinates, values.dims, attrs=bands[0].attrs | lists)
    stack.encoding = bands[0].encoding
    return stack


def refuse_other_quantities(array: xr.DataArray, source: str, file_name: str) -> None:
    """A variable's own name outranks its file's. A mask, which has one band, or a map may bear any name."""
    refuse_by_metadata(source, array.attrs.get("units") or array.attrs.get("data_units"), array.attrs.get("long_name"))
    if array.sizes["band"] > 1 and "lvraster_version" not in array.attrs:
        refuse_by_name(source, str(array.name) if quantity_named(str(array.name)) else file_name)


@dataclass(frozen=True, eq=False)
class Packing:
    """What an array's attributes say of its numbers: reflectance is ``stored * gain + offset``."""

    gain: np.ndarray
    offset: np.ndarray
    nodata: tuple[float, ...]
    is_unsigned: bool

    @classmethod
    def of(cls, array: xr.DataArray) -> "Packing":
        attributes = array.attrs
        gain, offset = (
            np.asarray(attributes.get(one, usual) if (each := _listed(array, many)) is None else each, float)
            for one, many, usual in (("scale_factor", "scales", 1), ("add_offset", "offsets", 0))
        )
        if np.all(gain == 1):
            gain = gain / float(attributes.get("reflectance_scale_factor", 1))
        if array.dtype.kind in "iu" and not offset.any():
            offset = tagged_shift(attributes) * gain
        # NetCDF-3 has no unsigned types, and marks the signed ones that stand in for them.
        is_unsigned = str(attributes.get("_Unsigned")).lower() == "true"
        fills = [np.ravel(attributes[key]) for key in FILL_KEYS if key in attributes]
        # None, for a band without a fill value, becomes NaN.
        nodata = np.concatenate(
            [[], *(map(as_unsigned, fills) if is_unsigned else fills)], dtype=float, casting="unsafe"
        )
        return cls(gain, offset, tuple(np.unique(nodata[~np.isnan(nodata)]).tolist()), is_unsigned)


def as_unsigned(values: Any) -> Any:
    return values.astype(f"u{values.dtype.itemsize}") if values.dtype.kind == "i" else values


def bands_of(array: xr.DataArray, *, with_wavelengths: bool = True) -> Bands:
    """An array's bands, from coordinates along them, or else from lists among its attributes."""
    count = array.sizes["band"]
    along = {str(name).lower(): data for name, data in array.coords.items() if data.dims == ("band",)}

    def column(pattern: str) -> Any:
        found = [
            data.values for name, data in along.items() if re.fullmatch(pattern, name) and data.dtype.kind in "iufb"
        ]
        found += [_listed(array, key) for key in array.attrs if re.fullmatch(pattern, str(key).lower())]
        return next((values for values in found if values is not None), None)

    texts = [data.values.astype(str) for data in along.values() if data.dtype.kind in "OSUT"]
    names = texts[0] if texts else _listed(array, "long_name")
    good = Bands.of(count, good=column("good|bbl|good_wavelengths")).good
    axis = next((data for name, data in along.items() if re.fullmatch(CENTRE_NAMES, name)), None)
    centres = column(CENTRE_NAMES)
    if centres is None and "band" in along and _are_centres(along["band"].values):
        axis, centres = along["band"], along["band"].values
    if centres is None or not with_wavelengths:
        bands = Bands.of(count, good=good) if names is None else bands_of_labels(names, good)
        return bands if with_wavelengths else replace(bands, wavelengths=None)
    unit = array.attrs.get("wavelength_units")
    if axis is not None:
        unit = axis.attrs.get("units") or ("wavenumber" if "wavenumber" in str(axis.name).lower() else unit)
    return Bands.of(count, centres, column("fwhm"), good=good, unit=unit, names=names)


def _listed(array: xr.DataArray, key: Any) -> np.ndarray | None:
    """An attribute with a value for each band. Attributes are not sliced along, but the bands' numbers are."""
    values = array.attrs.get(key)
    if not isinstance(values, list | tuple | np.ndarray):
        return None
    numbers = array["band"].values if "band" in array.coords else np.zeros(1, int)
    if numbers.dtype.kind in "iu" and numbers.min() >= 1 and numbers.max() <= len(values):
        return np.asarray(values)[numbers - 1]
    return np.asarray(values) if len(values) == array.sizes["band"] else None


def _are_centres(labels: np.ndarray) -> bool:
    """Consecutive whole numbers may be the numbers of a scene's later bands."""
    kind = labels.dtype.kind
    return kind in "iuf" and are_wavelengths(labels) and (kind == "f" or not np.all(np.diff(labels) == 1))
