"""Pixels from the named arrays of NetCDF-3, HDF5 or Zarr, in any shape: one cube, or one array for each band."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np

from lvraster.scenes.scene import Pixels, damage_refusal
from lvraster.storage.chunks import ChunkedCube, is_large
from lvraster.storage.hdf5 import open_hdf5
from lvraster.storage.pieces import Box, Inflate, Piece, corner_of
from lvraster.storage.raw import as_band_row_column
from lvraster.storage.zips import Location

# By the names of xarray's engines.
Container = Literal["scipy", "h5netcdf", "zarr"]


def container_of(location: Location) -> Container:
    if location.zarr_store() is not None:
        return "zarr"
    with location.open() as file:
        return "scipy" if file.read(3) == b"CDF" else "h5netcdf"


@dataclass(frozen=True)
class NamedArrays:
    """`axes` gives each array's name with the letters of its axes, as in `RawCube`, and 1 for those of length one."""

    location: Location
    container: Container
    axes: tuple[tuple[str, str], ...]
    tile: tuple[int, int]

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        with _opened(self.location, self.container) as array:
            return self._read(array, (slice(None), rows, columns))

    def chunked(self, shape: tuple[int, ...], depth: int) -> Pixels:
        """A reader by chunks, if tiles are large. `shape` is (bands, rows, columns), and `depth` a chunk's bands."""
        if not is_large(shape[0], self.tile):
            return self
        with _opened(self.location, self.container) as array:
            dtype = np.result_type(*(array(name).dtype for name, _ in self.axes))
        return ChunkedCube(self, shape, (depth, *self.tile), dtype)

    @contextmanager
    def opened(self) -> Iterator[Inflate]:
        with _opened(self.location, self.container) as array:
            array = cache(array)
            yield lambda chunk: [Piece(corner_of(chunk), self._read(array, chunk))]

    def _read(self, array: Callable[[str], Any], box: Box) -> np.ndarray:
        spans = dict(zip("byx", box, strict=True))
        blocks = [
            as_band_row_column(np.array(array(name)[tuple(spans.get(axis, slice(None)) for axis in axes)]), axes)
            for name, axes in (self.axes if len(self.axes) == 1 else self.axes[spans["b"]])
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

            yield lambda name: zarr.open_array(location.zarr_store(), path=name.lstrip("/"), mode="r")
        else:
            from scipy.io import netcdf_file

            with netcdf_file(location.on_disk()) as classic:
                yield lambda name: classic.variables[name.lstrip("/")].data
    except (OSError, RuntimeError) as error:
        raise damage_refusal(location, error) from error
