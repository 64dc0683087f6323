"""The pixels of a GeoTIFF, or of whatever else GDAL opens."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import product

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.enums import Interleaving, MaskFlags
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from lvraster.errors import LVRasterError
from lvraster.files.urls import shown
from lvraster.scenes.grid import Grid
from lvraster.scenes.scene import Pixels, damage_refusal, is_in_use
from lvraster.storage.chunks import ChunkedCube, is_large
from lvraster.storage.pieces import Box, Inflate, Piece, corner_of
from lvraster.storage.tiff import TiffTiles, block_span
from lvraster.storage.zips import Location

GDAL_ERRORS = (RasterioError, CPLE_BaseError)
Source = Location | str

_VALUES_AT_ONCE = 2**21
_cache_lock, _sizes_before = threading.Lock(), list[int]()

# lvraster says so itself, once. A temporary filter would not be safe among threads.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)


@contextmanager
def open_gdal(source: Source) -> Iterator[DatasetReader]:
    """`source` may be one of GDAL's own dataset names, such as ``NETCDF:file.nc:variable``."""
    try:
        with (
            source.for_gdal() if isinstance(source, Location) else nullcontext({"fp": source}) as keywords,
            rasterio.open(**keywords) as dataset,
        ):
            yield dataset
    except (*GDAL_ERRORS, UnicodeError, rasterio.errors.CRSError) as error:
        if is_in_use(error):
            raise damage_refusal(source, error) from error
        cause = shown(f"{source} as a raster: {str(error.__cause__ or error).rstrip('.')}")
        raise LVRasterError(
            f"Cannot read {cause}. It may be damaged, or be ENVI data without its .hdr file."
        ) from error


@contextmanager
def cache_held_to(size: int) -> Iterator[None]:
    """GDAL's cache would grow to 5 % of the machine's memory. Threads share it, so the last to leave restores it."""
    with _cache_lock:
        _sizes_before.append(get_gdal_config("GDAL_CACHEMAX"))
        set_gdal_config("GDAL_CACHEMAX", size)
    try:
        yield
    finally:
        with _cache_lock:
            set_gdal_config("GDAL_CACHEMAX", _sizes_before.pop())


@dataclass(frozen=True)
class GdalPixels:
    source: Source
    tile: tuple[int, int]
    masked: bool

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        with open_gdal(self.source) as dataset:
            return self._read(dataset, (slice(None), rows, columns))

    def opened(self) -> AbstractContextManager[Inflate]:
        return nullcontext(self._pieces)

    def _pieces(self, chunk: Box) -> Iterator[Piece]:
        """The file is opened for each chunk, since only closing it empties GDAL's cache."""
        bands, rows, columns = chunk
        with open_gdal(self.source) as dataset:
            step = _bands_at_once(dataset)
            for first in range(bands.start, bands.stop, step):
                box = (slice(first, min(first + step, bands.stop)), rows, columns)
                yield Piece(corner_of(box), self._read(dataset, box))

    def _read(self, dataset: DatasetReader, box: Box) -> np.ndarray:
        indexes, window = dataset.indexes[box[0]], tuple((span.start, span.stop) for span in box[1:])
        fetch_tiles(self.source, dataset, box)
        if not self.masked:
            return dataset.read(indexes, window=window)
        return dataset.read(indexes, window=window, masked=True, out_dtype=np.float32).filled(np.nan)


def fetch_tiles(source: Source, dataset: DatasetReader, box: Box) -> None:
    """Fetch all the tiles under a box of a remote GeoTIFF together, where GDAL would ask for each in turn."""
    if isinstance(source, Location) and source.is_remote and dataset.driver == "GTiff":
        steps = zip(box[1:], dataset.block_shapes[0], strict=True)
        down, across = (range(span.start // step, -(-span.stop // step)) for span, step in steps)
        bands = dataset.indexes[box[0]] if dataset.interleaving == Interleaving.band else [1]
        source.holding(block_span(dataset, y, x, band) for band, y, x in product(bands, down, across))


def pixels_of_dataset(source: Source, dataset: DatasetReader) -> Pixels:
    pixels = GdalPixels(source, dataset.block_shapes[0], needs_masks(dataset))
    if not is_large(dataset.count, pixels.tile):
        return pixels
    shape, dtype = (dataset.count, *dataset.shape), np.dtype(np.float32 if pixels.masked else dataset.dtypes[0])
    if isinstance(source, Location) and not pixels.masked and (tiles := TiffTiles.of(source, dataset)):
        return ChunkedCube(
            tiles, shape, (dataset.count, *pixels.tile), dtype, by_pixel=True, reads_ahead=not source.is_remote
        )
    depth = _bands_at_once(dataset) if dataset.interleaving == Interleaving.band else dataset.count
    return ChunkedCube(pixels, shape, (depth, *pixels.tile), dtype)


def needs_masks(dataset: DatasetReader) -> bool:
    """GDAL's masks are slow, so they are read only where one nodata value cannot stand for them."""
    return MaskFlags.per_dataset in dataset.mask_flag_enums[0] or len(set(map(str, dataset.nodatavals))) > 1


def _bands_at_once(dataset: DatasetReader) -> int:
    return max(_VALUES_AT_ONCE // math.prod(dataset.block_shapes[0]), 1)


def grid_of_dataset(dataset: DatasetReader) -> Grid:
    return Grid(dataset.shape, dataset.transform, dataset.crs.to_wkt() if dataset.crs else None)
