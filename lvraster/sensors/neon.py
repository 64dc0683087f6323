"""NEON airborne reflectance, as HDF5."""

import h5py
import numpy as np

from lvraster.scenes.grid import Grid, parse_crs
from lvraster.scenes.quantities import quantity_refusal
from lvraster.scenes.scene import Scene
from lvraster.spectra.bands import Bands
from lvraster.storage.envi_grid import MapInfo
from lvraster.storage.hdf5 import scalar
from lvraster.storage.hdf5_cubes import cube_pixels
from lvraster.storage.zips import Location

_BAD_WINDOWS_NM = ((1340, 1445), (1790, 1955))


def is_neon(file: h5py.File) -> bool:
    return any(f"{site}/{kind}/Metadata" in file for site in file for kind in ("Reflectance", "Radiance"))


def read_neon(location: Location, file: h5py.File) -> Scene:
    group = next((file[f"{site}/Reflectance"] for site in file if f"{site}/Reflectance" in file), None)
    if group is None:
        raise quantity_refusal(location, "radiance", "a NEON radiance product", "the site's reflectance product")
    cube, spectral = group["Reflectance_Data"], group["Metadata/Spectral_Data"]
    # Its Interleave attribute says BSQ, whatever the truth.
    pixels = cube_pixels(location, cube, "yxb")
    bands = Bands.of(cube.shape[2], spectral["Wavelength"][()], spectral["FWHM"][()] if "FWHM" in spectral else None)
    # Rewritten files lose the windows, but the bands in them are noise all the same.
    windows = [
        np.ravel(group.attrs.get(f"Band_Window_{n}_Nanometers", usual)) for n, usual in enumerate(_BAD_WINDOWS_NM, 1)
    ]
    bands = bands.without(bands.within([(float(low), float(high)) for low, high in windows]))
    system = group["Metadata/Coordinate_System"]
    transform = MapInfo.parse(scalar(system["Map_Info"])).transform
    return Scene(
        name=location.label,
        format="NEON HDF5",
        files=(location.path,),
        bands=bands,
        grid=Grid(cube.shape[:2], transform, parse_crs(int(scalar(system["EPSG Code"])))),
        pixels=pixels,
        gain=1 / float(scalar(cube.attrs["Scale_Factor"])),
        nodata=(float(scalar(cube.attrs.get("Data_Ignore_Value", -9999))),),
    )
