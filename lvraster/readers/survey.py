"""A first look at a cube: its bands, and a sample of its spectra, from reading very little of it."""

from dataclasses import dataclass

import dask
import dask.array as da
import numpy as np
import xarray as xr

from lvraster.errors import LVRasterError, require
from lvraster.spectra.bands import Bands
from lvraster.spectra.fill import blank_fill

_SAMPLE_PIXELS = 2000
_ENOUGH_PIXELS = 50
_SMALL_CUBE_VALUES = 2**23
_PATCH = (4, 100)
# Centres of the patches, as shares of the height and width. A swath may cross its grid at any angle.
_PATCHES_AT = ((0.1, 0.5), (0.3, 0.3), (0.5, 0.5), (0.7, 0.7), (0.9, 0.5))
_SPATIAL_DIMS = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("northing", "easting"))


def standard_cube(cube: xr.DataArray) -> xr.DataArray:
    """Any user's cube as a lazy (band, y, x) array with whole spectra in each block and NaN for its nodata."""
    if not isinstance(cube, xr.DataArray):
        raise LVRasterError(
            f"Found {type(cube).__name__}, but need an xarray DataArray, as open_scene returns."
        )
    y, x = next((pair for pair in _SPATIAL_DIMS if set(pair) <= set(cube.dims)), (None, None))
    require(
        cube.ndim == 3 and y and cube.size and cube.dtype.kind in "iuf",
        f"The cube has dimensions {dict(cube.sizes)} and type {cube.dtype}, but needs y, x and one of bands, none "
        "empty, and numbers. Select or rename the dimensions.",
    )
    (band,) = set(cube.dims) - {y, x}
    cube = cube.transpose(band, y, x).rename({old: new for old, new in ((y, "y"), (x, "x")) if old != new})
    values = (
        cube.data.rechunk({0: -1}) if cube.chunks else cube.chunk({band: -1, "y": _rows_per_block(cube)}).data
    )
    values = values.astype(np.float64 if values.dtype == np.float64 else np.float32)
    for key in ("_FillValue", "nodata", "missing_value"):
        if cube.attrs.get(key) is not None and not np.isnan(cube.attrs[key]):
            values = da.where(values == values.dtype.type(cube.attrs[key]), np.nan, values)
    return cube.copy(deep=False, data=values)


def _rows_per_block(cube: xr.DataArray) -> int:
    return max(2**22 // (cube.shape[0] * cube.shape[2]), 1)


def bands_of(cube: xr.DataArray) -> Bands:
    def along_bands(*names: str) -> xr.DataArray | None:
        return next(
            (cube[name] for name in names if name in cube.coords and cube[name].dims == cube.dims[:1]), None
        )

    centres = along_bands("wavelength", "wavelengths")
    unit = None if centres is None else centres.attrs.get("units")
    widths, good = along_bands("fwhm"), along_bands("good", "bbl", "good_wavelengths")
    return Bands.of(cube.shape[0], centres, widths, good=good, unit=unit)


@dataclass(frozen=True, eq=False)
class Survey:
    """`sample` is (bands, pixels), all with some data. `highest` and `lowest` are each band's, of all seen."""

    sample: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    is_complete: bool

    @property
    def empty_bands(self) -> np.ndarray:
        """Bands with no value, or with just one value of zero or less, as EMIT's -0.01 in water vapour."""
        if not self.sample.size:
            return np.zeros(self.lowest.size, bool)
        stuck = (self.lowest == self.highest) & (self.highest <= 0)
        is_telling = self.sample.shape[1] >= _ENOUGH_PIXELS and np.any(self.lowest < self.highest)
        return np.isnan(self.highest) | (stuck & is_telling)


def survey(cube: xr.DataArray, good: np.ndarray, scheduler: str | None, *, whole: bool = False) -> Survey:
    """Look at a few patches of a standard cube; at all of it if asked, or if they hold next to nothing."""
    values = cube.data
    if not whole and values.size > _SMALL_CUBE_VALUES:
        patches = [
            values[:, _around(row, values.shape[1], _PATCH[0]), _around(column, values.shape[2], _PATCH[1])]
            for row, column in _PATCHES_AT
        ]
        found = _combine(
            [_look(patch, good, _SAMPLE_PIXELS) for patch in dask.compute(*patches, scheduler=scheduler)],
            False,
        )
        if found.sample.shape[1] >= _ENOUGH_PIXELS:
            return found
    if values.size <= _SMALL_CUBE_VALUES:
        # Looked at in one piece, so that the sample does not depend on the chunks.
        values = values.rechunk(-1)
    share = _SAMPLE_PIXELS // values.npartitions + 1
    looks = [dask.delayed(_look)(block, good, share) for block in values.to_delayed().ravel()]
    return _combine(list(dask.compute(*looks, scheduler=scheduler)), True)


def _around(share: float, length: int, size: int) -> slice:
    start = max(int(share * length) - size // 2, 0)
    return slice(start, start + size)


def _look(block: np.ndarray, good: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    spectra = block.copy(order="C").reshape(len(block), -1)
    blank_fill(spectra, good, ())
    with_data = np.flatnonzero(np.isfinite(spectra).any(axis=0))
    sample = spectra[:, with_data[:: with_data.size // count + 1]]
    return sample, np.fmin.reduce(spectra, axis=1), np.fmax.reduce(spectra, axis=1)


def _combine(looks: list[tuple[np.ndarray, np.ndarray, np.ndarray]], is_complete: bool) -> Survey:
    samples, lows, highs = zip(*looks, strict=True)
    return Survey(np.hstack(samples), np.fmin.reduce(lows), np.fmax.reduce(highs), is_complete)
