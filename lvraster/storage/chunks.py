"""Cubes that are stored in compressed chunks, read so that each chunk is inflated about once.

A tile is all the chunks that lie over the same pixels. As a rule, a block is whole tiles and nothing need be kept.
A tile goes through a `Spool` if it is too large for a block, or if it is large and only a patch of it is asked for,
as by the survey that comes before a map.
"""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from itertools import product
from typing import Protocol

import numpy as np

from lvraster.scenes.scene import LARGEST_BLOCK_BYTES
from lvraster.storage.pieces import Box, Inflate, overlap, size_of
from lvraster.storage.spool import Spool

# Smaller tiles are quickly inflated again.
_LARGE_TILE_BYTES = 8 * 2**20
# Enough for a survey. Scattered plots also ask for patches, but never come back for the rest.
_MOST_PATCHED_TILES = 6


class Chunks(Protocol):
    def opened(self) -> AbstractContextManager[Inflate]:
        """Within this, damage becomes a refusal."""


def is_large(n_bands: int, tile: tuple[int, ...]) -> bool:
    return 4 * n_bands * math.prod(tile) >= _LARGE_TILE_BYTES


@dataclass(frozen=True)
class ChunkedCube:
    """`shape` and `chunk` are (bands, rows, columns). `by_pixel` says that a chunk holds whole spectra side by side.

    `reads_ahead` suits few and huge chunks, for which threads would queue, on a disk, where a wasted one costs little.
    """

    chunks: Chunks
    shape: tuple[int, ...]
    chunk: tuple[int, ...]
    dtype: np.dtype
    by_pixel: bool = False
    reads_ahead: bool = False
    spool: Spool = field(default_factory=Spool, compare=False)

    @property
    def tile(self) -> tuple[int, int]:
        _, height, width = map(min, self.chunk, self.shape)
        return height if self._fits_a_block else 1, width

    @property
    def _fits_a_block(self) -> bool:
        with_float_copy = 4 if self.dtype == np.float32 else 4 + self.dtype.itemsize
        n_pixels = math.prod(map(min, self.chunk[1:], self.shape[1:]))
        return self.shape[0] * n_pixels * with_float_copy <= LARGEST_BLOCK_BYTES

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        window = (slice(0, self.shape[0]), rows, columns)
        depths, *across = map(_chunks_along, window, self.chunk, self.shape)
        depths = [bands for bands in depths if wanted is None or wanted[bands].any()]
        direct: list[Box] = []
        spooled: list[Box] = []
        for tile in product(*across):
            (spooled if self._is_spooled(tile, (rows, columns)) else direct).extend((bands, *tile) for bands in depths)
        n_bands, height, width = size_of(window)
        if self.by_pixel:
            block = np.empty((height, width, n_bands), self.dtype).transpose(2, 0, 1)
        else:
            block = np.empty((n_bands, height, width), self.dtype)
        with self.chunks.opened() as inflate:
            if hasattr(inflate, "announce"):
                inflate.announce(direct + spooled)
            for chunk in direct:
                for piece in inflate(chunk):
                    piece.paste(block, window)
            for piece in self.spool.pieces(spooled, rows, inflate, self._neighbours(spooled)):
                piece.paste(block, window)
        return block

    def _neighbours(self, chunks: list[Box]) -> Iterator[Box]:
        """The chunks below and above these, which the next blocks will want, if each would be spooled whole anyway."""
        if self.reads_ahead and not self._fits_a_block:
            for step, (bands, rows, columns) in product((self.chunk[1], -self.chunk[1]), chunks):
                top = rows.start + step
                tile = (slice(top, min(top + self.chunk[1], self.shape[1])), columns)
                if 0 <= top < self.shape[1] and self._is_spooled(tile, tile):
                    yield bands, *tile

    def _is_spooled(self, tile: Box, window: Box) -> bool:
        if not is_large(self.shape[0], self.chunk[1:]):
            return False
        if self.spool.holds(tile):
            return True
        n_pixels = math.prod(size_of(tile))
        n_bytes = self.shape[0] * n_pixels * self.dtype.itemsize
        if not self._fits_a_block:
            return self.spool.admit(tile, n_bytes, must=True)
        is_patch = 2 * math.prod(size_of(overlap(tile, window))) < n_pixels
        return is_patch and self.spool.n_tiles < _MOST_PATCHED_TILES and self.spool.admit(tile, n_bytes, must=False)


def _chunks_along(span: slice, step: int, length: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(span.start // step * step, span.stop, step)]
