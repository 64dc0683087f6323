"""AVIRIS-NG, AVIRIS-3 and AVIRIS-5 L2A in NetCDF form."""

import h5py
import numpy as np
from affine import Affine

from lvraster.errors import LVRasterError
from lvraster.scenes.georeference import parse_transform, transform_of_subset
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.quantities import quantity_refusal
from lvraster.scenes.scene import Scene
from lvraster.spectra.bands import Bands
from lvraster.storage.hdf5 import cf_encoding, scalar
from lvraster.storage.hdf5_cubes import cube_pixels
from lvraster.storage.zips import Location


def is_aviris_netcdf(file: h5py.File) -> bool:
    return any(isinstance(file.get(name), h5py.Group) for name in ("reflectance", "radiance", "uncertainty"))


def read_aviris_netcdf(location: Location, file: h5py.File) -> Scene:
    if "radiance" in file:
        raise quantity_refusal(location, "radiance", "AVIRIS L1B", "the scene's L2A file, ending in _RFL_ORT.nc")
    if "reflectance/reflectance" not in file:
        raise LVRasterError(f"{location} holds no reflectance. Use the file that ends in _RFL_ORT.nc.")
    group = file["reflectance"]
    cube = group["reflectance"]
    axes = _axes(cube)
    pixels, sizes = cube_pixels(location, cube, axes), dict(zip(axes, cube.shape, strict=True))
    bands = Bands.of(sizes["b"], group["wavelength"][()], group["fwhm"][()] if "fwhm" in group else None)
    mapping = file["transverse_mercator" if "transverse_mercator" in file else "projection"].attrs
    crs = parse_crs(scalar(mapping["spatial_ref" if "spatial_ref" in mapping else "crs_wkt"]))
    transform = parse_transform(scalar(mapping["GeoTransform"]))
    grid = Grid((sizes["y"], sizes["x"]), _follow_coordinates(transform, file), crs)
    return Scene(location.label, "AVIRIS NetCDF", (location.path,), bands, grid, pixels, **cf_encoding(cube))


def _axes(cube: h5py.Dataset) -> str:
    """The letters of the cube's axes, by the dimensions' names, since a tool may have reordered them."""
    letters = {"northing": "y", "easting": "x"}
    axes = "".join(letters.get(dim[0].name.rpartition("/")[2], "b") if len(dim) else "b" for dim in cube.dims)
    return axes if sorted(axes) == ["b", "x", "y"] else "byx"


def _follow_coordinates(transform: Affine, file: h5py.File) -> Affine:
    """Subsetting tools cut the coordinates but leave the stored transform at the whole scene's corner."""
    if transform.b or transform.d or "easting" not in file or "northing" not in file:
        return transform
    columns = (file["easting"][()].astype(float) - transform.c) / transform.a
    rows = (file["northing"][()].astype(float) - transform.f) / transform.e
    # The quarter makes this right whether the coordinates mark centres or corners.
    return transform_of_subset(transform, np.floor(rows + 0.25), np.floor(columns + 0.25))
