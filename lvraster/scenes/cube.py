"""A scene as a lazy dask array with its bands and grid. xarray is only the face of this; see dataarray.py."""

import uuid
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from lvraster.scenes.grid import Grid
from lvraster.scenes.scene import Scene
from lvraster.spectra.bands import Bands
from lvraster.spectra.fill import FEWEST_BANDS_TO_BE_FLAT


@dataclass(frozen=True, eq=False)
class Cube:
    """`values` is (band, y, x), in blocks of whole spectra with, unless viewed, NaN for no data. `masked` is (y, x)."""

    values: da.Array
    masked: da.Array | None
    bands: Bands
    grid: Grid
    source: str
    files: tuple[str, ...]
    is_map: bool = False

    @classmethod
    def of(cls, scene: Scene, *, viewed: bool = False) -> "Cube":
        """A scene's cube. With `viewed`, the blocks are those of `Scene.view`."""
        values = da.from_array(
            _SceneArray(scene, viewed),
            chunks=((len(scene.bands),), *scene.chunks()),
            name=f"read-{uuid.uuid4().hex}",
            fancy=False,
            asarray=False,
            meta=np.empty((0, 0, 0), np.float32),
        )
        masked = None
        if scene.masks:
            masked = da.map_blocks(_excluded, values, shared(scene), drop_axis=0, meta=np.empty((0, 0), bool))
        return cls(values, masked, scene.bands, scene.grid, scene.name, tuple(map(str, scene.files)), scene.is_map)

    @property
    def reader(self) -> "_SceneArray | None":
        """The file's reader, while the values are just what that holds: any operation on them renames the array."""
        key = f"original-{self.values.name}"
        source = self.values.dask.layers.get(key, {}).get(key)
        return source if isinstance(source, _SceneArray) else None

    @property
    def is_as_stored(self) -> bool:
        return self.reader is not None

    def needing(self, bands: np.ndarray) -> "Cube":
        """The cube for work on these bands alone. Others may count as bad, and blocks may be those of `Scene.view`."""
        if self.reader is None:
            return self
        # With fewer bands, only the reader can tell flat fill.
        few = Cube.of(self.reader.scene.needing(bands), viewed=len(bands) >= FEWEST_BANDS_TO_BE_FLAT)
        masked = self.masked if few.masked is None else few.masked
        return replace(self, values=few.values, masked=masked, bands=self.bands.without(~few.bands.good))

    def patch(self, rows: slice, columns: slice) -> Any:
        """Lazy values. A slice of the array would read its whole block."""
        if self.reader is None:
            return self.values[:, rows, columns]
        return dask.delayed(self.reader.__getitem__)((slice(None), rows, columns))

    def thinned(self, step: int) -> "Cube":
        """Every `step`-th pixel, for a picture."""
        masked = None if self.masked is None else self.masked[::step, ::step]
        return replace(self, values=self.values[:, ::step, ::step], grid=self.grid.thinned(step), masked=masked)


def shared(value: object) -> Any:
    """A value as a node of its own in a graph, so that it travels to each worker once, and not within every task."""
    return dask.delayed(value, name=f"{type(value).__name__.lower()}-{uuid.uuid4().hex}", traverse=False)


class _SceneArray:
    """The array protocol that dask slices. Reading goes to the file each time."""

    ndim = 3
    dtype = np.dtype(np.float32)

    def __init__(self, scene: Scene, viewed: bool) -> None:
        self.scene = scene
        self.read = scene.view if viewed else scene.read
        self.shape = (len(scene.bands), *scene.grid.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        bands, *spatial = key + (slice(None),) * (3 - len(key))
        (rows, within_rows), (columns, within_columns) = map(_span, spatial, self.shape[1:])
        return self.read(rows, columns)[:, :, within_columns][:, within_rows][bands]


def _span(key: slice | int, length: int) -> tuple[slice, slice | int]:
    """A plain forward slice to read, and the key that picks the wanted pixels from it."""
    wanted = range(length)[key]
    if isinstance(wanted, int):
        return slice(wanted, wanted + 1), 0
    if not wanted:
        return slice(0, 1), slice(0)
    first, last = sorted((wanted[0], wanted[-1]))
    return slice(first, last + 1), slice(None, None, wanted.step)


def _excluded(block: np.ndarray, scene: Scene, block_info: Any = None) -> np.ndarray:
    rows, columns = (slice(*span) for span in block_info[0]["array-location"][1:])
    return scene.excluded((rows, columns), block)
