"""NetCDF with one cube in it, as xarray saves one. GDAL takes its axes by order, and trusts a stale transform."""

import h5py

from lvraster.scenes.scene import Scene, refuse_radiance
from lvraster.storage.hdf5 import cf_encoding, cube_pixels
from lvraster.storage.zips import Location


def is_cf_cube(file: h5py.File) -> bool:
    cubes = _cubes(file)
    return len(cubes) == 1 and "DIMENSION_LIST" in cubes[0].attrs


def read_cf_cube(location: Location, file: h5py.File) -> Scene:
    # Imported late, since the other HDF5 formats do without xarray.
    import xarray as xr

    from lvraster.scenes.dataarray import axes_of, from_dataarray

    (stored,) = _cubes(file)
    with xr.open_dataset(location.on_disk(), engine="h5netcdf", decode_coords="all", chunks={}) as dataset:
        small = [name for name, variable in dataset.data_vars.items() if variable.ndim < 2]
        array = dataset.set_coords(small)[stored.name.lstrip("/")]
        refuse_radiance(location, array.attrs.get("units"))
        cube, axes = from_dataarray(array), axes_of(array)
    pixels = cube_pixels(location, stored, axes)
    return Scene(str(location.path), "NetCDF", (location.path,), cube.bands, cube.grid, pixels, **cf_encoding(stored))


def _cubes(file: h5py.File) -> list[h5py.Dataset]:
    return [item for item in file.values() if isinstance(item, h5py.Dataset) and item.ndim == 3]
