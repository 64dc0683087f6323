"""Large GeoTIFF tiles that hold all bands, read a few rows at a time. GDAL would hold each three times over."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np
import rasterio
from rasterio.io import DatasetReader

from lvraster.scenes.scene import damage_refusal
from lvraster.storage import inflating
from lvraster.storage.pieces import Box, Inflate, Piece, corner_of
from lvraster.storage.zips import Location

_DIFFERENCES, _FLOAT_DIFFERENCES = "2", "3"


@dataclass(frozen=True, eq=False)
class TiffTiles:
    """`spans` holds where each tile starts and ends, by row and column. A strip is a tile as wide as the raster."""

    location: Location
    shape: tuple[int, int]
    spans: np.ndarray
    dtype: np.dtype
    is_deflated: bool
    predictor: str

    @classmethod
    def of(cls, location: Location, dataset: DatasetReader) -> "TiffTiles | None":
        """A file's tiles, or None for GDAL to read: other codecs, big-endian or sparse files, and bytes (colours)."""
        structure = dataset.tags(ns="IMAGE_STRUCTURE") | dataset.tags(1, ns="IMAGE_STRUCTURE")
        dtype, shape, codec = np.dtype(dataset.dtypes[0]), dataset.block_shapes[0], structure.get("COMPRESSION")
        is_plain = dataset.driver == "GTiff" and structure.get("INTERLEAVE") == "PIXEL" and "NBITS" not in structure
        if not is_plain or codec not in (None, "DEFLATE") or dtype.itemsize == 1:
            return None
        down, across = (range(-(-side // step)) for side, step in zip(dataset.shape, shape, strict=True))
        spans = np.array([[block_span(dataset, y, x, 1) for x in across] for y in down])
        with location.open() as file:
            if file.read(2) != b"II" or not spans.all():
                return None
        predictor = structure.get("PREDICTOR", "") if codec else ""
        return cls(location, shape, spans, dtype.newbyteorder("<"), bool(codec), predictor)

    @contextmanager
    def opened(self) -> Iterator[Inflate]:
        try:
            with self.location.open() as file:
                yield partial(self._pieces, file)
        except (OSError, EOFError, zlib.error) as error:
            raise damage_refusal(self.location, error) from error

    def _pieces(self, file: IO[bytes], tile: Box) -> Iterator[Piece]:
        (_, top, left), n_bands, bottom = corner_of(tile), tile[0].stop, tile[1].stop
        line_bytes = self.shape[1] * n_bands * self.dtype.itemsize
        step = max(inflating.PART_BYTES // line_bytes, 1)
        starts = range(top, bottom, step)
        sizes = (min(step, bottom - start) * line_bytes for start in starts)
        first, end = self.spans[top // self.shape[0], left // self.shape[1]].tolist()
        # A remote tile is fetched in one go, and not read by read.
        self.location.holding([(first, end)])
        file.seek(first)
        parts = inflating.inflate_in_parts(file, end, sizes) if self.is_deflated else map(partial(_read, file), sizes)
        for start, part in zip(starts, parts, strict=True):
            yield Piece((0, start, left), self._numbers(part.reshape(-1, line_bytes), n_bands).transpose(2, 0, 1))

    def _numbers(self, lines: np.ndarray, n_bands: int) -> np.ndarray:
        """(rows, columns, bands), with the predictor undone."""
        lines = lines.copy() if self.predictor in (_DIFFERENCES, _FLOAT_DIFFERENCES) else lines
        if self.predictor == _DIFFERENCES:
            _add_up(lines.view(f"<u{self.dtype.itemsize}"), n_bands)
        elif self.predictor == _FLOAT_DIFFERENCES:
            _add_up(lines, n_bands)
            # Each line holds the highest byte of all its numbers first.
            planes = lines.reshape(len(lines), self.dtype.itemsize, -1).transpose(1, 0, 2)
            lines = np.stack(list(planes[::-1]), axis=-1).reshape(lines.shape)
        return lines.view(self.dtype).reshape(len(lines), -1, n_bands)


def block_span(dataset: DatasetReader, row: int, column: int, band: int) -> tuple[int, int]:
    """Where a GeoTIFF's tile starts and ends in its file. Both are 0 for one that was never written."""
    tags = (dataset.get_tag_item(f"BLOCK_{fact}_{column}_{row}", "TIFF", band) for fact in ("OFFSET", "SIZE"))
    start, size = (int(tag or 0) for tag in tags)
    return start, start + size


def require_whole(path: Path) -> None:
    """Test every tile of a GeoTIFF just written, overviews too. GDAL does not report every write that fails."""
    with rasterio.open(path) as dataset:
        levels, file_size = range(len(dataset.overviews(1))), path.stat().st_size
    for level in (None, *levels):
        with rasterio.open(path, overview_level=level) as dataset, path.open("rb") as file:
            size = math.prod(dataset.block_shapes[0]) * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
            for (row, column), _ in dataset.block_windows(1):
                first, end = block_span(dataset, row, column, 1)
                file.seek(first)
                found = len(inflating.inflate(file.read(end - first), size)) if dataset.compression else end - first
                if found != size or end > file_size:
                    raise OSError("some of its pixels did not reach the disk")


def _add_up(lines: np.ndarray, stride: int) -> None:
    """Undo, in place, differences to the number `stride` places before. `cumsum` would take one number at a time."""
    for before, step in pairwise(lines.reshape(len(lines), -1, stride).transpose(1, 0, 2)):
        step += before


def _read(file: IO[bytes], size: int) -> np.ndarray:
    content = file.read(size)
    if len(content) < size:
        raise EOFError("it ends before its last pixel")
    return np.frombuffer(content, np.uint8)
