"""HDF5 and NetCDF-4 cubes, read so that threads do not queue for the library's global lock."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

import h5py
import numpy as np

from lvraster.errors import LVRasterError, require
from lvraster.scenes.scene import Pixels, damage_refusal
from lvraster.storage.raw import RawCube, as_band_row_column
from lvraster.storage.zips import Location

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


@contextmanager
def open_hdf5(location: Location) -> Iterator[h5py.File]:
    """Open for reading. Anything missing or malformed inside becomes one clear refusal."""
    try:
        with h5py.File(location.on_disk(), "r") as file:
            yield file
    except LVRasterError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError, zlib.error) as error:
        raise damage_refusal(location, error) from error


def scalar(value: Any) -> Any:
    """A plain number or text from an attribute or a small dataset, however its writer wrapped it."""
    item = np.asarray(value[()] if isinstance(value, h5py.Dataset) else value).ravel()[0]
    item = item.item() if isinstance(item, np.generic) else item
    return item.decode(errors="replace").strip("\0 ") if isinstance(item, bytes) else item


def cf_encoding(dataset: h5py.Dataset) -> dict[str, Any]:
    """A `Scene`'s gain, offset and nodata from a NetCDF variable's attributes."""
    attributes = dataset.attrs
    return {
        "gain": float(scalar(attributes.get("scale_factor", 1.0))),
        "offset": float(scalar(attributes.get("add_offset", 0.0))),
        "nodata": tuple(float(scalar(attributes[key])) for key in ("_FillValue", "missing_value") if key in attributes),
    }


def cube_pixels(location: Location, dataset: h5py.Dataset, axes: str) -> Pixels:
    """A reader for a three-dimensional dataset whose axes are named as in `RawCube`."""
    require(
        dataset.ndim == 3 and dataset.dtype.kind in "iuf",
        f"{dataset.name} has shape {dataset.shape} and type {dataset.dtype}, but must be a cube of numbers.",
    )
    offset = dataset.id.get_offset()
    if offset is not None and dataset.chunks is None:
        return RawCube(location, offset, dataset.dtype.str, axes, dataset.shape)
    tile = dict(zip(axes, dataset.chunks or (1, 1, 1), strict=True))
    return _ChunkedCube(location, dataset.name, axes, (tile["y"], tile["x"]))


@dataclass(frozen=True)
class _ChunkedCube:
    location: Location
    name: str
    axes: str
    tile: tuple[int, int]

    def read(self, rows: slice, columns: slice) -> np.ndarray:
        with open_hdf5(self.location) as file:
            dataset = file[self.name]
            wanted = {"b": slice(0, dataset.shape[self.axes.index("b")]), "y": rows, "x": columns}
            window = tuple(wanted[axis] for axis in self.axes)
            block = _inflate_window(dataset, window)
            return as_band_row_column(dataset[window] if block is None else block, self.axes)


def _inflate_window(dataset: h5py.Dataset, window: tuple[slice, ...]) -> np.ndarray | None:
    """Decompress deflated chunks outside the lock. None if the storage is of a kind best left to HDF5."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    if filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]):
        return None
    shape, dtype = dataset.chunks, dataset.dtype
    block = np.empty([part.stop - part.start for part in window], dtype)
    corners = (range(part.start // size * size, part.stop, size) for part, size in zip(window, shape, strict=True))
    for corner in product(*corners):
        try:
            skipped_filters, packed = dataset.id.read_direct_chunk(corner)
        except RuntimeError:
            # A chunk that was never written stands for the fill value.
            return None
        if skipped_filters:
            return None
        content = np.frombuffer(zlib.decompress(packed), np.uint8)
        if _SHUFFLE in filters:
            content = np.stack(list(content.reshape(dtype.itemsize, -1)), axis=1)
        spans = [(max(w.start, c), min(w.stop, c + size)) for w, c, size in zip(window, corner, shape, strict=True)]
        inside_block = tuple(slice(a - w.start, b - w.start) for (a, b), w in zip(spans, window, strict=True))
        inside_chunk = tuple(slice(a - c, b - c) for (a, b), c in zip(spans, corner, strict=True))
        block[inside_block] = content.view(dtype).reshape(shape)[inside_chunk]
    return block


def netcdf_groups(file: h5py.File) -> list[str]:
    """The groups that hold rasters with named dimensions, as NetCDF's are. The root is ``"/"``."""
    groups: dict[str, None] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.ndim > 1 and "DIMENSION_LIST" in item.attrs:
            groups[item.name.rpartition("/")[0] + "/"] = None

    file.visititems(note)
    return sorted(groups)
