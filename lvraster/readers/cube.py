"""A `Scene` as a lazy, chunked DataArray."""

import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from lvraster.georeference import GRID_MAPPING, grid_coordinates
from lvraster.readers.scene import Scene


class _SceneArray:
    """The array protocol that dask slices. Reading goes to the file each time."""

    ndim = 3
    dtype = np.dtype(np.float32)

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.shape = (len(scene.bands), *scene.grid.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        bands, *spatial = key + (slice(None),) * (3 - len(key))
        (rows, within_rows), (columns, within_columns) = map(_span, spatial, self.shape[1:])
        return self.scene.read(rows, columns)[:, :, within_columns][:, within_rows][bands]


def _span(key: slice | int, length: int) -> tuple[slice, slice | int]:
    """A plain forward slice to read, and the key that picks the wanted pixels from it."""
    wanted = range(length)[key]
    if isinstance(wanted, int):
        return slice(wanted, wanted + 1), 0
    if not wanted:
        return slice(0, 1), slice(0)
    first, last = sorted((wanted[0], wanted[-1]))
    return slice(first, last + 1), slice(None, None, wanted.step)


def as_cube(scene: Scene) -> xr.DataArray:
    bands = scene.bands
    values = da.from_array(
        _SceneArray(scene),
        chunks=((len(bands),), *scene.chunks()),
        name=f"read-{uuid.uuid4().hex}",
        fancy=False,
        asarray=False,
        meta=np.empty((0, 0, 0), np.float32),
    )
    coordinates = grid_coordinates(scene.grid) | {
        "band": np.arange(1, len(bands) + 1),
        "good": ("band", bands.good),
    }
    for name, column in (("wavelength", bands.wavelengths), ("fwhm", bands.fwhm)):
        if column is not None:
            coordinates[name] = ("band", column, {"units": "nm"})
    if scene.masks:
        shared = dask.delayed(scene, name=f"masks-{uuid.uuid4().hex}", traverse=False)
        excluded = da.map_blocks(_excluded, values, shared, drop_axis=0, meta=np.empty((0, 0), bool))
        coordinates["masked"] = (("y", "x"), excluded)
    cube = xr.DataArray(values, coordinates, ("band", "y", "x"), name="reflectance")
    cube.attrs = {"source": scene.name, "format": scene.format, "files": [str(file) for file in scene.files]}
    cube.encoding["grid_mapping"] = GRID_MAPPING
    return cube


def _excluded(block: np.ndarray, scene: Scene, block_info: Any = None) -> np.ndarray:
    rows, columns = (slice(*span) for span in block_info[0]["array-location"][1:])
    return scene.excluded((rows, columns), block)
