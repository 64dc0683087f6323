"""Pixels from the named arrays of NetCDF-3, HDF5 or Zarr, in any shape: one cube, or one array for each band."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import h5py
import numpy as np

from lvraster.scenes.scene import damage_refusal
from lvraster.storage.hdf5 import open_hdf5
from lvraster.storage.raw import as_band_row_column
from lvraster.storage.zips import Location

# By the names of xarray's engines.
Container = Literal["scipy", "h5netcdf", "zarr"]


def container_of(location: Location) -> Container:
    return "zarr" if location.path.is_dir() else "h5netcdf" if h5py.is_hdf5(location.on_disk()) else "scipy"


@dataclass(frozen=True)
class NamedArrays:
    """`axes` gives each array's name with the letters of its axes, as in `RawCube`, and 1 for those of length one."""

    location: Location
    container: Container
    axes: tuple[tuple[str, str], ...]
    tile: tuple[int, int]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        wanted = {"y": rows, "x": columns}
        with _opened(self.location, self.container) as array:
            blocks = [
                as_band_row_column(np.array(array(name)[tuple(wanted.get(axis, slice(None)) for axis in axes)]), axes)
                for name, axes in self.axes
            ]
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


@contextmanager
def _opened(location: Location, container: Container) -> Iterator[Callable[[str], Any]]:
    try:
        if container == "h5netcdf":
            with open_hdf5(location) as file:
                yield file.__getitem__
        elif container == "zarr":
            import zarr

            yield lambda name: zarr.open_array(location.path / name.lstrip("/"), mode="r")
        else:
            from scipy.io import netcdf_file

            with netcdf_file(location.on_disk()) as classic:
                yield lambda name: classic.variables[name.lstrip("/")].data
    except (OSError, RuntimeError) as error:
        raise damage_refusal(location, error) from error
