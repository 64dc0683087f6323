"""AVIRIS-NG, AVIRIS-3 and AVIRIS-5 L2A in NetCDF form."""

import h5py
import numpy as np
from affine import Affine

from lvraster.errors import LVRasterError
from lvraster.scenes.georeference import parse_transform
from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.scene import Scene, radiance_refusal
from lvraster.spectra.bands import Bands
from lvraster.storage.hdf5 import cf_encoding, cube_pixels, scalar
from lvraster.storage.zips import Location


def is_aviris_netcdf(file: h5py.File) -> bool:
    return any(isinstance(file.get(name), h5py.Group) for name in ("reflectance", "radiance", "uncertainty"))


def read_aviris_netcdf(location: Location, file: h5py.File) -> Scene:
    if "radiance" in file:
        raise radiance_refusal(location, "AVIRIS L1B", "the scene's L2A file, ending in _RFL_ORT.nc")
    if "reflectance/reflectance" not in file:
        raise LVRasterError(f"{location} holds no reflectance. Use the file that ends in _RFL_ORT.nc.")
    group = file["reflectance"]
    cube = group["reflectance"]
    pixels = cube_pixels(location, cube, "byx")
    bands = Bands.of(cube.shape[0], group["wavelength"][()], group["fwhm"][()] if "fwhm" in group else None)
    mapping = file["transverse_mercator" if "transverse_mercator" in file else "projection"].attrs
    crs = parse_crs(scalar(mapping["spatial_ref" if "spatial_ref" in mapping else "crs_wkt"]))
    transform = parse_transform(scalar(mapping["GeoTransform"]))
    grid = Grid(cube.shape[1:], _follow_coordinates(transform, file), crs)
    return Scene(str(location.path), "AVIRIS NetCDF", (location.path,), bands, grid, pixels, **cf_encoding(cube))


def _follow_coordinates(transform: Affine, file: h5py.File) -> Affine:
    """Subsetting tools cut the coordinates but leave the stored transform at the whole scene's corner."""
    if transform.b or transform.d or "easting" not in file or "northing" not in file:
        return transform
    column, row = ~transform @ (file["easting"][:2].astype(float), file["northing"][:2].astype(float))
    # The quarter makes this right whether the coordinates mark centres or corners.
    left, top = np.floor(column[0] + 0.25), np.floor(row[0] + 0.25)
    if row.size > 1 and row[1] < row[0]:
        return transform @ Affine(1, 0, left, 0, -1, top + 1)
    return transform @ Affine.translation(left, top)
