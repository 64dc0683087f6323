"""Undoing deflate: a chunk at once, or a large one part by part."""

import zlib
from collections.abc import Iterable, Iterator
from typing import IO

import deflate
import numpy as np

# A chunk above this size is never held whole.
LARGEST_WHOLE_BYTES = 32 * 2**20
PART_BYTES = 4 * 2**20


def inflate(packed: bytes, size: int) -> np.ndarray:
    """Up to `size` bytes. libdeflate is about twice as fast as zlib, but cannot stop halfway."""
    try:
        return np.frombuffer(deflate.zlib_decompress(packed, size), np.uint8)
    except deflate.DeflateError as error:
        raise zlib.error("a compressed chunk cannot be unpacked") from error


def inflate_in_parts(file: IO[bytes], sizes: Iterable[int]) -> Iterator[np.ndarray]:
    """Parts of these sizes from the stream at the file's position. Its checksum is tested after the last of them."""
    stream = zlib.decompressobj()

    def more(most: int) -> bytes:
        packed = stream.unconsumed_tail or file.read(2**17)
        found = stream.decompress(packed, most)
        if not found and not packed and not stream.eof:
            raise zlib.error("it ends within a compressed chunk")
        return found

    for size in sizes:
        part = bytearray()
        while len(part) < size:
            if stream.eof:
                raise zlib.error("a compressed chunk is too short")
            part += more(size - len(part))
        yield np.frombuffer(part, np.uint8)
    while not stream.eof:
        more(PART_BYTES)
