"""PACE OCI level 2 swaths of surface or remote-sensing reflectance."""

import h5py

from lvraster.errors import LVRasterError
from lvraster.scenes.scene import Scene
from lvraster.spectra.bands import Bands
from lvraster.storage.hdf5 import cf_encoding, scalar
from lvraster.storage.hdf5_cubes import cube_pixels
from lvraster.storage.hdfeos import Swath
from lvraster.storage.zips import Location

_PIXEL_SIZE = 1200.0
_CUBES = ("geophysical_data/rhos", "geophysical_data/Rrs")


def is_pace(file: h5py.File) -> bool:
    return scalar(file.attrs.get("instrument", "")) == "OCI" and "sensor_band_parameters" in file


def read_pace(location: Location, file: h5py.File) -> Scene:
    cube = next((file[name] for name in _CUBES if name in file), None)
    if cube is None or "navigation_data" not in file:
        raise LVRasterError(f"{location} is a PACE OCI product without reflectance. Use level 2 SFREFL or AOP.")
    bands = Bands.of(cube.shape[2], file["sensor_band_parameters/wavelength_3d"][()], unit="nm")
    swath = Swath.of(location, file["navigation_data"], cube.shape[:2], _PIXEL_SIZE)
    pixels = swath.on_map(cube_pixels(location, cube, "yxb"), len(bands))
    return Scene(location.label, "PACE OCI", (location.path,), bands, swath.grid, pixels, **cf_encoding(cube))
