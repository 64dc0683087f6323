"""Unpacking chunks: undoing deflate, at once or part by part, and HDF5's shuffle."""

import zlib
from collections.abc import Iterable, Iterator
from typing import IO

import deflate
import numpy as np
from isal import igzip_lib

from lvraster.loops.library import address, compiled

# A chunk above this size is never held whole.
LARGEST_WHOLE_BYTES = 32 * 2**20
# Most parts lie within one read, which spares joining them.
PART_BYTES, _PACKED_BYTES = 2**22, 3 * 2**22


def inflate(packed: bytes, size: int) -> np.ndarray:
    """A chunk's bytes, up to `size`. libdeflate is the quickest, but cannot stop halfway."""
    try:
        return np.frombuffer(deflate.zlib_decompress(packed, size), np.uint8)
    except deflate.DeflateError as error:
        raise zlib.error("a compressed chunk cannot be unpacked") from error


def inflate_in_parts(file: IO[bytes], end: int, sizes: Iterable[int]) -> Iterator[np.ndarray]:
    """Read-only parts of these sizes from the stream that runs from here to `end`. Its checksum is tested last.

    ISA-L is nearly as quick as libdeflate, and half again as quick as zlib.
    """
    stream = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_ZLIB)

    def more(most: int) -> bytes:
        packed = file.read(min(_PACKED_BYTES, end - file.tell())) if (is_hungry := stream.needs_input) else b""
        try:
            found = stream.decompress(packed, most)
        except igzip_lib.IsalError as error:  # type: ignore[misc]
            raise zlib.error("a compressed chunk cannot be unpacked") from error
        if is_hungry and not packed and not found and not stream.eof:
            raise zlib.error("it ends within a compressed chunk")
        return found

    for size in sizes:
        part = b""
        while len(part) < size:
            if stream.eof:
                raise zlib.error("a compressed chunk is too short")
            part += more(size - len(part))
        yield np.frombuffer(part, np.uint8)
    while not stream.eof:
        more(PART_BYTES)


def unshuffled(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The numbers in a flat array that holds the first byte of every number, then the second, and so on."""
    planes = stored.reshape(dtype.itemsize, -1)
    numbers = np.empty(planes.shape[1], dtype)
    if dtype.itemsize in (2, 4) and (library := compiled()):
        library.unshuffle(address(planes), *planes.shape, address(numbers))
    else:
        np.stack(list(planes), axis=1, out=numbers.view(np.uint8).reshape(-1, dtype.itemsize))
    return numbers
