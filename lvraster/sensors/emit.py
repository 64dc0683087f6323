"""EMIT L2A reflectance and its mask file."""

import re
from dataclasses import dataclass
from functools import partial

import h5py
import numpy as np
from affine import Affine

from lvraster.errors import LVRasterError, require
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.quantities import quantity_refusal
from lvraster.scenes.scene import AlteredPixels, Layer, Pixels, Scene
from lvraster.scenes.swath import Regridded
from lvraster.spectra.bands import Bands
from lvraster.storage.hdf5 import cf_encoding, open_hdf5, scalar
from lvraster.storage.hdf5_cubes import cube_pixels
from lvraster.storage.zips import Location


@dataclass(frozen=True)
class _GeometryLookupTable:
    location: Location
    sensor_shape: tuple[int, int]

    def table(self) -> np.ndarray:
        with open_hdf5(self.location) as file:
            table = np.stack([file["location/glt_y"][()], file["location/glt_x"][()]]).astype(np.int32) - 1
        # The file counts from 1, and has marked empty cells with both 0 and -9999.
        table[:, (table < 0).any(axis=0)] = -1
        require(
            np.all(table.max(axis=(1, 2)) < self.sensor_shape),
            f"The lookup table of {self.location} points outside its cube. Use the product as delivered.",
        )
        return table


@dataclass(frozen=True)
class _ChosenBands(AlteredPixels):
    indices: tuple[int, ...]

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        return self.pixels.read(rows, columns)[list(self.indices)]


def is_emit(file: h5py.File) -> bool:
    return "location/glt_x" in file


def read_emit(location: Location, file: h5py.File) -> Scene:
    if "radiance" in file:
        raise quantity_refusal(location, "radiance", "EMIT L1B", "the scene's L2A_RFL file")
    if "reflectance" not in file:
        kind = "mask" if "mask" in file else "companion"
        raise LVRasterError(
            f"{location} is an EMIT {kind} file and holds no reflectance. Give the scene's L2A_RFL file; "
            "its mask file then serves with --mask or --mask-clouds."
        )
    cube, parameters = file["reflectance"], file["sensor_band_parameters"]
    good = parameters["good_wavelengths"][()] == 1 if "good_wavelengths" in parameters else None
    bands = Bands.of(cube.shape[2], parameters["wavelengths"][()], parameters["fwhm"][()], good=good)
    pixels, grid = _on_map(location, file, cube_pixels(location, cube, "yxb"), len(bands), cube.shape)
    clouds = partial(_clouds_beside, location)
    return Scene(location.label, "EMIT L2A", (location.path,), bands, grid, pixels, clouds=clouds, **cf_encoding(cube))


def _clouds_beside(location: Location) -> list[Layer]:
    """Masks are versioned apart from reflectance, so the time of acquisition pairs them."""
    namesake, time = location.name.replace("_RFL_", "_MASK_"), re.search(r"\d{8}T\d{6}", location.name)
    any_version = rf".*_MASK_(\d+_)?{time[0]}.*\.nc" if time else re.escape(namesake)
    masks = [file for file in location.siblings(any_version, [namesake]) if file != location]
    if not masks:
        return []
    mask = next((file for file in masks if file.name == namesake), masks[-1])
    with open_hdf5(mask) as file:
        return [read_emit_clouds(mask, file)]


def read_emit_clouds(location: Location, file: h5py.File) -> Layer:
    """Cloud, cirrus and dilated cloud, chosen by name: two of the file's bands are not flags at all."""
    require("mask" in file, f"{location} holds no EMIT mask. Give the scene's L2A_MASK file.")
    names = [str(scalar(name)).lower() for name in file["sensor_band_parameters/mask_bands"][()]]
    flags = tuple(i for i, name in enumerate(names) if "flag" in name and ("cloud" in name or "cirrus" in name))
    require(flags, f"{location} has no cloud flags among its bands: {', '.join(names)}.")
    sensor = _ChosenBands(cube_pixels(location, file["mask"], "yxb"), flags)
    return Layer(location.label, *_on_map(location, file, sensor, len(flags), file["mask"].shape), (location.path,))


def _on_map(
    location: Location, file: h5py.File, sensor: Pixels, n_bands: int, shape: tuple[int, ...]
) -> tuple[Pixels, Grid]:
    transform = Affine.from_gdal(*np.ravel(file.attrs["geotransform"]).astype(float).tolist())
    grid = Grid(file["location/glt_x"].shape, transform, parse_crs(scalar(file.attrs["spatial_ref"])))
    lookup = _GeometryLookupTable(location, (shape[0], shape[1]))
    return Regridded(sensor, n_bands, lookup, location.path.stat().st_mtime_ns), grid
