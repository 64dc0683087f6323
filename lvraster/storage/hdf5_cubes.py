"""The cubes of HDF5 and NetCDF-4, read so that threads do not queue for the library's global lock."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import h5py
import numpy as np

from lvraster.errors import brief_list, require
from lvraster.files.names import identity
from lvraster.scenes.scene import Pixels
from lvraster.storage import inflating
from lvraster.storage.arrays import NamedArrays
from lvraster.storage.chunks import ChunkedCube
from lvraster.storage.hdf5 import open_hdf5
from lvraster.storage.pieces import Box, Inflate, Piece, corner_of
from lvraster.storage.raw import RawCube
from lvraster.storage.zips import Location

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE


def cube_pixels(location: Location, dataset: h5py.Dataset, axes: str) -> Pixels:
    """A reader for a three-dimensional dataset whose axes are named as in `RawCube`."""
    require(
        dataset.ndim == 3 and dataset.dtype.kind in "iuf",
        f"{dataset.name} has shape {dataset.shape} and type {dataset.dtype}, but must be a cube of numbers.",
    )
    holder = location.path if location.is_remote else Path(dataset.file.filename)
    require(
        not (location.is_remote and (dataset.is_virtual or dataset.external)),
        f"{location} keeps its pixels in other files. Download them all into one folder.",
    )
    if not location.is_remote and identity(holder) != identity(location.on_disk()):
        # An external link leads to another file, in which the dataset has another name and place.
        location = Location(holder.absolute())
    _require_sources(dataset, holder)
    # HDF5 converts numbers of an odd precision or layout as it reads them.
    is_plain, offset = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype), dataset.id.get_offset()
    if is_plain and offset is not None and dataset.chunks is None and dataset.id.get_storage_size() == dataset.nbytes:
        return RawCube(location, offset, dataset.dtype.str, axes, dataset.shape)
    shape, chunk = (
        tuple(sizes[axes.index(axis)] for axis in "byx") for sizes in (dataset.shape, dataset.chunks or (1, 1, 1))
    )
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    if not is_plain or filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]):
        return NamedArrays(location, "h5netcdf", ((dataset.name, axes),), (chunk[1], chunk[2])).chunked(shape, chunk[0])
    chunks = _DeflatedChunks(location, dataset.name, axes, _SHUFFLE in filters)
    return ChunkedCube(chunks, shape, chunk, dataset.dtype, by_pixel=axes[-1] == "b" and chunk[0] >= shape[0])


def _require_sources(dataset: h5py.Dataset, holder: Path) -> None:
    """HDF5 would give the fill value for a virtual dataset's missing parts, without a word."""
    names = {source.file_name for source in dataset.virtual_sources()} - {"."} if dataset.is_virtual else ()
    missing = [
        name
        for name in names
        if not any(path.exists() for path in (holder.parent / name, Path(name), holder.with_name(Path(name).name)))
    ]
    require(
        not missing, f"{holder} takes its pixels from {brief_list(missing, 3)}, which is missing. Put it beside it."
    )


@dataclass(frozen=True)
class _DeflatedChunks:
    location: Location
    name: str
    axes: str
    is_shuffled: bool

    @contextmanager
    def opened(self) -> Iterator[Inflate]:
        with open_hdf5(self.location) as file:
            yield _Inflater(self.location, file[self.name], self.axes, self.is_shuffled)


class _Inflater:
    def __init__(self, location: Location, dataset: h5py.Dataset, axes: str, is_shuffled: bool) -> None:
        self._location = location
        self._dataset, self._shape = dataset, dataset.chunks
        self._to_file, self._to_cube = ["byx".index(axis) for axis in axes], [axes.index(axis) for axis in "byx"]
        self._dtype, self._is_shuffled = dataset.dtype, is_shuffled
        self._size = math.prod(self._shape) * dataset.dtype.itemsize
        # Versions of HDF5 disagree on where a chunk lies behind a user block.
        self._is_huge = self._size > inflating.LARGEST_WHOLE_BYTES and not dataset.file.userblock_size

    def announce(self, chunks: list[Box]) -> None:
        """Fetch remote chunks together. h5py would fetch one at a time, and hold up every other thread meanwhile."""
        if self._location.is_remote:
            corners = (corner_of(tuple(chunk[axis] for axis in self._to_file)) for chunk in chunks)
            places = map(self._dataset.id.get_chunk_info_by_coord, corners)
            self._location.holding([(info.byte_offset, info.byte_offset + info.size) for info in places if info.size])

    def __call__(self, chunk: Box) -> Iterator[Piece]:
        stored = tuple(chunk[axis] for axis in self._to_file)
        corner = corner_of(stored)
        if self._is_huge:
            info = self._dataset.id.get_chunk_info_by_coord(corner)
            if info.size and not info.filter_mask:
                return self._in_parts(corner, info.byte_offset, info.byte_offset + info.size)
        elif packed := self._packed(corner):
            stored_bytes, dtype = inflating.inflate(packed, self._size), self._dtype
            values = inflating.unshuffled(stored_bytes, dtype) if self._is_shuffled else stored_bytes.view(dtype)
            return iter([self._piece(corner, values.reshape(self._shape), None)])
        # A chunk that was never written, and stands for the fill value, or that its writer left unfiltered.
        return iter([self._piece(corner, self._dataset[stored], None)])

    def _packed(self, corner: tuple[int, ...]) -> bytes | None:
        try:
            skipped_filters, packed = self._dataset.id.read_direct_chunk(corner)
        except (RuntimeError, OSError):
            return None
        return None if skipped_filters else packed

    def _in_parts(self, corner: tuple[int, ...], offset: int, end: int) -> Iterator[Piece]:
        """A shuffled chunk holds the first byte of every number, then the second, and so comes byte by byte."""
        planes = list(range(self._dtype.itemsize)) if self._is_shuffled else [None]
        dtype = np.dtype(np.uint8) if self._is_shuffled else self._dtype
        axis = next(axis for axis, side in enumerate(self._shape) if side > 1)
        length, layer = self._shape[axis], self._shape[axis + 1 :]
        layer_bytes = math.prod(layer) * dtype.itemsize
        step = max(inflating.PART_BYTES // layer_bytes, 1)
        places = list(product(planes, range(0, length, step)))
        with self._location.open() as file:
            file.seek(offset)
            sizes = (min(step, length - start) * layer_bytes for _, start in places)
            for (byte, start), part in zip(places, inflating.inflate_in_parts(file, end, sizes), strict=True):
                moved = (*corner[:axis], corner[axis] + start, *corner[axis + 1 :])
                yield self._piece(moved, part.view(dtype).reshape(*self._shape[:axis], -1, *layer), byte)

    def _piece(self, corner: tuple[int, ...], values: np.ndarray, byte: int | None) -> Piece:
        return Piece(tuple(corner[axis] for axis in self._to_cube), values.transpose(self._to_cube), byte)
