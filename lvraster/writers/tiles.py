"""Filling an empty Cloud Optimized GeoTIFF with its pixels.

GDAL writes the header, which holds everything that needs knowledge. It would take twice as long over the tiles,
which only need laying end to end, as its COG driver lays them.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import deflate
import numpy as np

# The (bands, rows, columns) values where these ascending rows and columns cross.
Sample = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Small tiles waste little on padding, in flight lines a few hundred pixels wide.
TILE = 128
_COLUMNS_AT_ONCE = 8 * TILE
_WIDTH, _HEIGHT, _COMPRESSION, _PREDICTOR, _OFFSETS, _SIZES = 256, 257, 259, 317, 324, 325
_DEFLATE, _OF_FLOATS = 8, 3
_INTEGERS = {3: "H", 4: "I", 16: "Q"}


@dataclass(frozen=True)
class _Field:
    """A TIFF tag's integers: their place in the file, their `struct` format, and the first of them."""

    position: int
    layout: str
    value: int


def fill_tiles(path: Path, sample: Sample) -> None:
    """Overviews take the nearest pixel. Averaged, they would show bounds of no pixel, and flags that mean nothing."""
    try:
        images = list(_images(path.read_bytes()))
    except struct.error as error:
        raise OSError("its header was cut short") from error
    with path.open("r+b") as file:
        # The smallest overview comes first.
        for image in reversed(images):
            rows, columns = (_nearest(images[0][tag].value, image[tag].value) for tag in (_HEIGHT, _WIDTH))
            end, offsets, sizes = file.seek(0, 2), [], []
            for tile in _tiles(sample, rows, columns):
                content = _encoded(tile, image)
                # Each lies between its size and a copy of its last bytes.
                file.writelines([struct.pack("<I", len(content)), content, content[-4:]])
                offsets.append(end + 4)
                sizes.append(len(content))
                end += len(content) + 8
            for field, numbers in ((image[_OFFSETS], offsets), (image[_SIZES], sizes)):
                file.seek(field.position)
                file.write(struct.pack(field.layout, *numbers))


def _images(header: bytes) -> Iterator[dict[int, _Field]]:
    """The tags of the full image and then of each overview, in a little-endian TIFF or BigTIFF."""
    is_big = struct.unpack_from("<H", header, 2) == (43,)
    count, pointer = (struct.Struct(f"<{code}") for code in ("QQ" if is_big else "HI"))
    entry = struct.Struct("<HHQQ" if is_big else "<HHII")
    link = pointer.size
    while start := pointer.unpack_from(header, link)[0]:
        link, fields = start + count.size + count.unpack_from(header, start)[0] * entry.size, {}
        for at in range(start + count.size, link, entry.size):
            tag, kind, length, elsewhere = entry.unpack_from(header, at)
            if kind in _INTEGERS:
                layout = f"<{length}{_INTEGERS[kind]}"
                position = elsewhere if struct.calcsize(layout) > pointer.size else at + entry.size - pointer.size
                fields[tag] = _Field(position, layout, struct.unpack_from(layout, header, position)[0])
        yield fields


def _nearest(full: int, reduced: int) -> np.ndarray:
    return (2 * np.arange(reduced) + 1) * full // (2 * reduced)


def _tiles(sample: Sample, rows: np.ndarray, columns: np.ndarray) -> Iterator[np.ndarray]:
    """Each as (rows, columns, bands), row by row."""
    for top in range(0, rows.size, TILE):
        for start in range(0, columns.size, _COLUMNS_AT_ONCE):
            bands = sample(rows[top : top + TILE], columns[start : start + _COLUMNS_AT_ONCE])
            for left in range(0, bands[0].shape[1], TILE):
                tile = np.zeros((TILE, TILE, len(bands)), bands.dtype)
                for index, part in enumerate(bands[:, :, left : left + TILE]):
                    tile[: part.shape[0], : part.shape[1], index] = part
                yield tile


def _encoded(tile: np.ndarray, image: dict[int, _Field]) -> bytes | memoryview:
    if image[_COMPRESSION].value != _DEFLATE:
        return tile.data.cast("B")
    if _PREDICTOR in image and image[_PREDICTOR].value == _OF_FLOATS:
        # A row's bytes go in order of significance, each as its difference from the pixel before.
        step, planes = tile.shape[2], tile.view(np.uint8).reshape(TILE, -1, tile.itemsize)
        tile = np.concatenate([planes[:, :, byte] for byte in reversed(range(tile.itemsize))], axis=1)
        tile[:, step:] -= tile[:, :-step].copy()
    return bytes(deflate.zlib_compress(tile.data, 1))
