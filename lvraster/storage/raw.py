"""Uncompressed cubes, read straight from the file in their own interleave."""

import math
import mmap
import sys
from dataclasses import dataclass
from io import FileIO

import numpy as np

from lvraster.scenes.scene import damage_refusal
from lvraster.storage.zips import Location

# Linux maps cached pages many at a time. Asking for all at once is slower: it holds a lock that other threads need.
_CAN_VIEW = sys.platform == "linux"


@dataclass(frozen=True)
class RawCube:
    """`axes` names the file's axes, slowest first, by the letters b, y and x: BIL is ``"ybx"``."""

    location: Location
    offset: int
    dtype: str
    axes: str
    shape: tuple[int, ...]

    @property
    def tile(self) -> tuple[int, int]:
        return 1, self.shape[self.axes.index("x")]

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def read(self, rows: slice, columns: slice, wanted: np.ndarray | None = None) -> np.ndarray:
        spans = {"b": slice(0, self.shape[self.axes.index("b")]), "y": rows, "x": columns}
        outer, middle, inner = (spans[axis] for axis in self.axes)
        # One read for each short line would cost more than the bytes that it spares.
        block = np.empty((outer.stop - outer.start, middle.stop - middle.start, self.shape[2]), self.dtype)
        line_bytes = self.shape[2] * block.itemsize
        planes = block[None] if block.shape[1] == self.shape[1] else block
        parts = [
            (self.offset + (index * self.shape[1] + middle.start) * line_bytes, plane)
            for index, plane in enumerate(planes, outer.start)
            if wanted is None or self.axes[0] != "b" or planes is not block or wanted[index]
        ]
        try:
            with FileIO(self.location.holding((start, start + plane.nbytes) for start, plane in parts)) as file:
                for start, plane in parts:
                    file.seek(start)
                    _fill(file, plane)
        except (OSError, EOFError) as error:
            raise damage_refusal(self.location, error) from error
        return as_band_row_column(np.ascontiguousarray(block[:, :, inner]), self.axes)

    @property
    def is_viewable(self) -> bool:
        return _CAN_VIEW and self.axes[0] == "y" and np.dtype(self.dtype) == np.float32 and not self.offset % 4

    def view(self, rows: slice, columns: slice) -> np.ndarray | None:
        """Float32 lines as they lie in the system's cache of the file, which spares copying them."""
        if not self.is_viewable:
            return None
        line_bytes, n_lines = 4 * math.prod(self.shape[1:]), rows.stop - rows.start
        start = self.offset + rows.start * line_bytes
        lead = start % mmap.ALLOCATIONGRANULARITY
        path = self.location.holding([(start, start + n_lines * line_bytes)])
        try:
            with FileIO(path) as file:
                size = lead + n_lines * line_bytes
                mapped = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=start - lead)
        except (OSError, ValueError):
            # Not every file system can do this. If the file has become too short, reading it will say so.
            return None
        lines = np.frombuffer(mapped, np.float32, offset=lead).reshape(n_lines, *self.shape[1:])
        return as_band_row_column(lines, self.axes)[:, :, columns]


def as_band_row_column(block: np.ndarray, axes: str) -> np.ndarray:
    """Drops the axes marked 1, and gives a block without bands one band."""
    block, axes = block[tuple(0 if axis == "1" else slice(None) for axis in axes)], axes.replace("1", "")
    if "b" not in axes:
        block, axes = block[None], f"b{axes}"
    return block.transpose([axes.index(axis) for axis in "byx"])


def _fill(file: FileIO, target: np.ndarray) -> None:
    unfilled = target.reshape(-1).view(np.uint8)
    while unfilled.size:
        count = file.readinto(unfilled.data)
        if not count:
            raise EOFError("it ends before its last pixel")
        unfilled = unfilled[count:]
