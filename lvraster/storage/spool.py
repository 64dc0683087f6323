"""Inflated chunks that will be wanted again, kept in a scratch file."""

import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from lvraster.errors import LVRasterError, require
from lvraster.storage.pieces import Box, Inflate, Piece, corner_of, overlap, size_of

_ADVICE = "Make space there, or point TMPDIR at a larger disk."


class _Kept(NamedTuple):
    """A piece in the file, row after row. `order` gives the axes of (band, row, column) as they lie there."""

    box: Box
    byte: int | None
    dtype: np.dtype
    order: tuple[int, int, int]
    offset: int


class Spool:
    """One scene's chunks, in one process. The file has no name, so it goes with this object or with the process."""

    def __init__(self, name: str | None = None) -> None:
        self._name = name or uuid.uuid4().hex
        self._start_empty()
        _spools[self._name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _spool_named, (self._name,)

    def _start_empty(self) -> None:
        self._file: IO[bytes] | None = None
        self._file_lock = threading.Lock()
        self._tiles: set[tuple[int, ...]] = set()
        self._chunks: dict[tuple[int, ...], list[_Kept]] = {}
        self._chunk_locks: dict[tuple[int, ...], threading.Lock] = {}

    @property
    def n_tiles(self) -> int:
        return len(self._tiles)

    def holds(self, tile: Box) -> bool:
        return corner_of(tile) in self._tiles

    def admit(self, tile: Box, n_bytes: int, *, must: bool) -> bool:
        """Take a tile on, if there is room for it."""
        folder = tempfile.gettempdir()
        free = shutil.disk_usage(folder).free
        require(
            n_bytes <= free or not must,
            f"The scene's chunks are too large to unpack in memory, and need {n_bytes / 1e9:.2g} GB more of the "
            f"temporary folder {folder}, which has {free / 1e9:.2g} GB free. {_ADVICE}",
        )
        # What only saves time leaves most of the room to others.
        if must or 20 * n_bytes <= free:
            self._tiles.add(corner_of(tile))
        return self.holds(tile)

    def pieces(self, chunks: Sequence[Box], rows: slice, inflate: Inflate, upcoming: Iterable[Box]) -> Iterator[Piece]:
        """These rows of the chunks. Threads that want the same chunks share the work of inflating them.

        A thread that would only wait for another inflates one of the `upcoming` chunks meanwhile.
        """
        for chunk in chunks:
            self._keep(chunk, inflate, wait=False)
        if any(corner_of(chunk) not in self._chunks for chunk in chunks):
            any(self._keep(chunk, inflate, wait=False) for chunk in upcoming)
        for chunk in chunks:
            self._keep(chunk, inflate, wait=True)
            for kept in self._chunks[corner_of(chunk)]:
                box = overlap(kept.box, (chunk[0], rows, kept.box[2]))
                if all(size_of(box)):
                    yield self._read(kept, box[1])

    def _keep(self, chunk: Box, inflate: Inflate, *, wait: bool) -> bool:
        """Whether this thread was the one to inflate it."""
        corner = corner_of(chunk)
        if corner in self._chunks or not self._chunk_locks.setdefault(corner, threading.Lock()).acquire(wait):
            return False
        try:
            if is_new := corner not in self._chunks:
                self._chunks[corner] = [self._write(piece) for piece in inflate(chunk)]
            return is_new
        finally:
            self._chunk_locks[corner].release()

    def _write(self, piece: Piece) -> _Kept:
        values = piece.values
        order = (1, 2, 0) if values.strides[0] < values.strides[2] else (1, 0, 2)
        lines = np.ascontiguousarray(values.transpose(order))
        try:
            with self._file_lock:
                file = self._opened()
                offset = file.seek(0, os.SEEK_END)
                file.write(lines.data)
                file.flush()
        except OSError as error:
            raise LVRasterError(
                f"Cannot unpack the scene's chunks into {tempfile.gettempdir()}: {error.strerror}. {_ADVICE}"
            ) from error
        return _Kept(piece.box, piece.byte, values.dtype, order, offset)

    def _read(self, kept: _Kept, rows: slice) -> Piece:
        box = (kept.box[0], rows, kept.box[2])
        lines = np.empty([size_of(box)[axis] for axis in kept.order], kept.dtype)
        with self._file_lock:
            file: Any = self._opened()
            file.seek(kept.offset + (rows.start - kept.box[1].start) * lines[0].nbytes)
            file.readinto(lines.view(np.uint8).data)
        return Piece(corner_of(box), lines.transpose([kept.order.index(axis) for axis in range(3)]), kept.byte)

    def _opened(self) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="lvraster-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file


_spools: "weakref.WeakValueDictionary[str, Spool]" = weakref.WeakValueDictionary()
# A worker's tasks come and go; this keeps their scene's chunks between them.
_recent: deque[Spool] = deque(maxlen=2)


def _spool_named(name: str) -> Spool:
    spool = _spools.get(name)
    if spool is None:
        _recent.append(spool := Spool(name))
    return spool


def _leave_files_to_parent() -> None:
    for spool in _spools.values():
        spool._start_empty()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_files_to_parent)
