"""Which dimension of a labelled array is which. They go by name, never by order."""

import re
from collections.abc import Hashable

import xarray as xr

from lvraster.errors import require

CENTRE_NAMES = r"(cent(ral|er|re)_)?(wavelength|wavenumber)s?|wl|wvl|lambda|band_cent(er|re)s?"
_BAND_NAMES = rf"bands?|channels?|spectral|{CENTRE_NAMES}"
_AXIS_NAMES = {
    "y": r"y|lat|latitude|northing|rows?|lines?|downtrack|projection_y_coordinate",
    "x": r"x|lon|longitude|easting|cols?|columns?|samples?|crosstrack|projection_x_coordinate",
}


def roles_of(array: xr.DataArray) -> dict[Hashable, str]:
    """A letter for each dimension, in order: y, x, b for bands, 1 if it has length one, and t for any other."""
    spatial = {array[label].dims[0]: letter for letter in "yx" if (label := _axis_label(array, letter)) is not None}
    others = [dim for dim in array.dims if dim not in spatial and array.sizes[dim] != 1]
    spectral = {
        dim for label in (*array.dims, *array.coords) if _is_named(label, _BAND_NAMES) for dim in array[label].dims
    }
    bands = others if len(others) == 1 else [dim for dim in others if dim in spectral]
    letters = dict.fromkeys(others, "t") | dict.fromkeys(bands, "b") | spatial
    return {dim: letters.get(dim, "1") for dim in array.dims}


def is_on_grid(array: xr.DataArray) -> bool:
    return {"y", "x"} <= set(roles_of(array).values())


def in_standard_form(array: xr.DataArray) -> xr.DataArray:
    """The array with dimensions (..., band, y, x), and none of length one before those."""
    roles = roles_of(array)
    letters = list(roles.values())
    # Without bands it is a single band, but then a further dimension could be either bands or steps.
    are_bands_known = letters.count("b") == 1 or not {"b", "t"} & set(letters)
    require(
        is_on_grid(array) and are_bands_known and array.size and array.dtype.kind in "iufb",
        f"The cube has dimensions {dict(array.sizes)} and type {array.dtype}, but needs y, x and band, none empty, "
        "and numbers. Select or rename the dimensions.",
    )
    labels = {letter: _axis_label(array, letter) for letter in "yx"}
    attributes = {"crs": "EPSG:4326"} if _is_latitude(array[labels["y"]]) else {}
    cells = {name: f"{name}c" for name in "yx" if name in array.coords and array[name].ndim == 2}
    standard = array.rename(cells).squeeze([dim for dim, role in roles.items() if role == "1"])
    standard = standard.swap_dims({array[label].dims[0]: label for label in labels.values() if label not in array.dims})
    standard = standard.rename({label: letter for letter, label in labels.items() if label != letter})
    band = next((dim for dim, role in roles.items() if role == "b"), None)
    if band is None:
        standard = standard.expand_dims("band")
    elif band != "band":
        # A coordinate whose name says what it holds keeps that name.
        keeps_name = _is_named(band, CENTRE_NAMES) or "band" in standard.coords
        standard = standard.swap_dims({band: "band"}) if keeps_name else standard.rename({band: "band"})
    standard = standard.transpose(..., "band", "y", "x")
    standard.attrs, standard.encoding = attributes | array.attrs, array.encoding
    return standard


def _axis_label(array: xr.DataArray, letter: str) -> Hashable | None:
    """The coordinate that gives positions along an axis, or failing that, the bare dimension."""
    lines = [name for name, coordinate in array.coords.items() if coordinate.ndim == 1]
    for label in (*sorted(lines, key=lambda name: name not in array.dims), *array.dims):
        names = (label, *map(array[label].attrs.get, ("axis", "standard_name")))
        if any(_is_named(name, _AXIS_NAMES[letter]) for name in names):
            return label
    return None


def _is_latitude(axis: xr.DataArray) -> bool:
    is_named = _is_named(axis.name, "lat|latitude") or axis.attrs.get("units") == "degrees_north"
    return is_named and axis.dtype.kind == "f" and bool(abs(axis).max() <= 90)


def _is_named(name: object, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, str(name), re.I))
